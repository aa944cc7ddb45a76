"""The user's own models and environments on the command line."""

import json
import sys

import pytest
from old_gym_env import OldNewsvendor
from own_files import edit

from sojourn.agents import DirectSearchAgent
from sojourn.evaluation.comparison.opening import is_model_file, is_own_code


def parsed(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("project/machine.py:Machine", 1),
        ("project/machine.py:Machine --set slip=0.125", 5 / 9),
        ("project/machine.py:sturdy --set by=2", 5 / 9),
    ],
)
def test_a_class_or_a_function_in_a_file_is_solved(sojourn, project, name, cost):
    assert parsed(sojourn(f"solve {name} --agent exact --json"))["gain"] == pytest.approx(-cost)


@pytest.mark.parametrize(
    ("name", "arguments", "optimum"),
    [
        ("project/machine.py:Machine --set slip=0.125", {"slip": 0.125}, -5 / 9),
        ("FrozenLake-v1 --set is_slippery=false --discount 0.5", {"is_slippery": False}, 0.5**5),
    ],
)
def test_a_comparison_records_the_arguments_that_were_set(
    sojourn, project, name, arguments, optimum
):
    found = parsed(sojourn(f"compare {name} --agents exact --steps 500 --json"))["problem"]
    assert (found["arguments"], found["optimum"]) == (arguments, pytest.approx(optimum))


def test_a_module_of_a_package_keeps_its_relative_imports(sojourn, project):
    (project / "__init__.py").touch()
    edit(project / "machine.py", "import prices", "from . import prices")
    edit(project / "machine.py", "from late", "from .late")
    for name in ("project.machine:Machine", "project/machine.py:Machine"):
        assert parsed(sojourn(f"solve {name} --agent exact --json"))["gain"] == pytest.approx(-1)


@pytest.mark.parametrize("name", ["queue.py", "my-machine.v2.py"])
def test_a_file_may_have_any_name(sojourn, project, name):
    (project / "machine.py").rename(project / name)
    queue = sys.modules["queue"]
    assert "slip=0.25" in sojourn(f"solve project/{name}:Machine --set slip=0.25").stdout
    assert sys.modules["queue"] is queue


@pytest.mark.parametrize("folder", ["C:\\data\\", "C:/data/"])
def test_a_drive_letter_is_no_module(folder):
    assert is_model_file(f"{folder}machine.csv") and not is_own_code(f"{folder}machine.csv")
    assert is_own_code(f"{folder}machine.py:Machine")


def test_rollout_runs_code_only_if_the_command_names_it(sojourn, project):
    sojourn("solve project/machine.py:Machine --agent exact --horizon 2 --save a.json")
    assert "sojourn rollout a.json FILE.py:Machine" in sojourn("rollout a.json", 2).stderr
    found = parsed(sojourn("rollout a.json project/machine.py:Machine --steps 2e4 --json"))
    assert found["mean"] == pytest.approx(-3 / 4, 0.1) and found["arguments"] == {"horizon": 2}


def test_a_plain_environment_gets_exact_gaps_and_its_prints_stay_out_of_the_json(sojourn, project):
    line = "project/gamble.py:Gamble --discount 1 --json"
    result = sojourn(f"compare {line} --agents exact,q-learning --train-steps 2e4 --steps 1e4")
    assert "loading" in result.stderr
    assert [each["exact"] for each in parsed(result)["policies"]] == pytest.approx([3.5, 3.5])
    assert parsed(sojourn(f"solve {line} --set luck=0.1 --agent exact"))["value"] == pytest.approx(
        0.4 + 0.9 * (0.4 + 0.9)
    )


def test_an_environment_with_no_table_is_compared_by_simulation(sojourn):
    found = parsed(sojourn("compare CartPole-v1 --discount 1 --agents random --steps 5000 --json"))
    (policy,) = found["policies"]
    assert found["problem"]["optimum"] is None and policy["exact"] is None
    assert 15 < policy["simulated"] < 30  # a random pole stands for about 22 steps


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("machine.py", "(Model):", "(Model)", "machine.py, line 5: SyntaxError"),
        ("machine.py", "import prices", "import prizes", "machine.py, line 2: ModuleNotFound"),
        ("machine.py", "import prices", "raise SystemExit", "machine.py, line 2: it exits"),
        ("machine.py", "n_actions=2", "n_actions=0", "machine.py, line 7: n_actions must"),
        ("machine.py", "1 - self.slip", "1 - self.slp", "machine.py, line 17: AttributeError"),
        ("prices.py", "return PRICE", "return PRICE / 0", "prices.py, line 8: ZeroDivisionError"),
    ],
)
def test_an_error_in_the_users_code_names_its_line(sojourn, project, file, old, new, message):
    edit(project / file, old, new)
    (said,) = sojourn("solve project/machine.py:Machine", 2).stderr.splitlines()
    assert said.startswith(f"Error: {message}")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("project/machine.py", "as in project/machine.py:Machine"),
        ("project/machine.py:Machin", "Did you mean 'Machine'"),
        ("project/machine.py:Machine --set slipp=1", "Did you mean 'slip'"),
        ("project/machine.py:sturdy", "argument: 'by'. Give it with --set"),
        ("project/prices.py:price", "gives an object of type builtins.int"),
        ("project/absent.py:Machine", "There is no file"),
        ("absent.machine:Machine", "There is no module absent"),
    ],
)
def test_a_name_that_gives_no_problem_is_refused_with_a_remedy(sojourn, project, name, message):
    assert message in sojourn(f"solve {name}", 2).stderr


def test_an_agent_with_no_model_is_rolled_out_in_the_environment_named(sojourn, tmp_path):
    agent = DirectSearchAgent(OldNewsvendor(), discount=1, steps=20_000).learn()
    agent.save(tmp_path / "agent.json")
    assert "Name that again" in sojourn("rollout agent.json", code=2).stderr
    line = "rollout agent.json old_gym_env:OldNewsvendor --steps 2000 --out run.csv --json"
    assert parsed(sojourn(line))["mean"] == pytest.approx(OldNewsvendor.BEST, rel=0.12)
    header, *rows = (tmp_path / "run.csv").read_text("utf-8-sig").splitlines()
    assert "observation[0],action[0],reward" in header and len(rows) == 2000


def test_an_environment_with_no_model_is_solved_by_a_search(sojourn):
    line = "solve old_gym_env:OldNewsvendor --discount 1 --steps 500"
    assert "auto and direct" in sojourn(line, code=2).stderr
    text = sojourn(f"{line} --agent auto --seconds 0.5 --score-seconds 60").stdout
    assert "Its policy" in text and "no optimum to show" in text
