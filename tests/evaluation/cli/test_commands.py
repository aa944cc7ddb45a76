import csv
import json
import runpy
import subprocess
import sys

import gymnasium as gym
import numba
import numpy as np
import pytest
import quantecon
from PIL import Image
from taxi import TAXI

from sojourn.agents import load_agent
from sojourn.envs.catalogue.registry import PROBLEMS
from sojourn.evaluation.cli import rolling_out, terminal
from sojourn.evaluation.cli.commands import count
from sojourn.evaluation.cli.posing import named_values

TIJMS = 95 / 219


def parsed(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def imported_by(*arguments):
    script = "import sys; from sojourn.evaluation.cli import main\n"
    script += "main(standalone_mode=False); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, check=True
    )
    return set(done.stderr.decode().split())


def test_help_imports_nothing_heavy():
    assert not imported_by("--help") & {"numba", "scipy", "matplotlib", "rich"}


def test_solve_imports_nothing_for_drawing_or_learning():
    found = imported_by("solve", "Maintenance")
    assert "numba" in found
    assert not found & {"matplotlib", "torch", "pandas", "openpyxl", "rich.console"}


def test_list_names_every_problem_within_80_columns(sojourn):
    lines = sojourn("list").stdout.splitlines()
    assert set(lines) >= set(PROBLEMS) and max(map(len, lines)) <= 80
    assert parsed(sojourn("list --json"))["problems"]["LostSales"]["arguments"]["lead_time"] == 2


@pytest.mark.parametrize("agent", ["exact", "lp", "pia", "ls"])
def test_solve_reports_rewards_in_json(sojourn, agent):
    found = parsed(sojourn(f"solve sojourn/Maintenance-v0 --agent {agent} --json"))
    assert found["lower"] <= found["gain"] <= found["upper"]
    assert [found["lower"], found["upper"]] == pytest.approx([-TIJMS] * 2, rel=1e-5)


def test_solve_prints_costs_and_the_files_own_labels(sojourn):
    lines = [line.split() for line in sojourn("solve machine.csv").stdout.splitlines()]
    assert ["Its", "policy", "1.0000,", "exactly"] in lines
    assert [line[:2] for line in lines[-2:]] == [["good", "run"], ["worn", "repair"]]


def test_solve_bounds_the_gap_of_a_poor_basis(sojourn):
    found = parsed(sojourn("solve LostSales --set lead-time=1 --degree 1 --json"))
    assert found["stored_numbers"] == 2
    assert found["upper"] == pytest.approx(-4.04, abs=0.005)  # Zipkin's optimum
    assert found["gap"] == pytest.approx(found["gain"] / found["upper"] - 1, abs=1e-5)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
def test_toy_text_values_match_quantecon(sojourn, name):
    table = gym.make(name).unwrapped.P
    end = len(table)
    rewards, moves = np.zeros((end + 1, 4)), np.zeros((end + 1, 4, end + 1))
    moves[end, :, end] = 1
    for state, action in np.ndindex(end, 4):
        for chance, target, reward, ended in table[state][action]:
            rewards[state, action] += chance * reward
            moves[state, action, end if ended else target] += chance
    expected = quantecon.markov.DiscreteDP(rewards, moves, 0.99).solve().v[:end]
    found = parsed(sojourn(f"solve {name} --discount 0.99 --json"))
    for key in ("values", "lower", "upper"):
        assert found[key] == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("agent", ["exact", "pia", "ls"])
def test_solve_gives_the_gap_from_the_start_among_closed_classes(sojourn, tmp_path, agent):
    rows = "start,go,one,0.25,0 start,go,three,0.75,0 one,go,one,1,1 three,go,three,1,3"
    (tmp_path / "m.csv").write_text("\n".join(["s,a,s',p,r", *rows.split()]))
    found = parsed(sojourn(f"solve m.csv --set start=start --agent {agent} --json"))
    assert [found["gain"], found["optimum"], found["gap"]] == pytest.approx([2.5, 2.5, 0])


@pytest.mark.parametrize("penalty", [1e3, 1e12, 1e15])
def test_a_penalty_on_a_forbidden_action_leaves_the_gap_alone(sojourn, tmp_path, penalty):
    # With no function of the state, a planner takes the 1 and forgoes 4 every other step.
    rows = f"0,take,0,1,1 0,wait,1,1,0 1,take,0,1,4 0,never,0,1,{-penalty}"
    (tmp_path / "m.csv").write_text("\n".join(["s,a,s',p,r", *rows.split()]))
    found = parsed(sojourn("solve m.csv --degree 0 --json"))
    assert [found["gain"], found["optimum"], found["gap"]] == pytest.approx([1, 2, 0.5])


def test_an_infinite_total_is_printed_and_is_strict_json(sojourn, tmp_path):
    (tmp_path / "m.csv").write_text("s,a,s',p,r,terminated\n0,stay,0,1,1,\n0,stop,end,1,5,yes")
    found = parsed(sojourn("solve m.csv --discount 1 --agent exact --json"))
    assert float(found["value"]) == float(found["optimum"]) == np.inf
    assert "inf, exactly" in sojourn("solve m.csv --discount 1 --agent exact").stdout


def test_frozen_lake_is_won_14_times_in_17(sojourn):
    found = parsed(sojourn("solve FrozenLake-v1 --discount 1 --agent exact --save a.json --json"))
    assert found["value"] == pytest.approx(14 / 17)
    played = parsed(sojourn("rollout a.json --steps 1e5 --json"))
    assert abs(played["mean"] - 14 / 17) < 2 * played["half_width"] < 0.1


def test_a_horizon_is_solved_compared_and_rolled_out(sojourn):
    # Within three days no repair pays, and the machine runs worn for 1/4 + 7/16 of them.
    cost = 3 * (1 / 4 + 7 / 16)
    found = parsed(sojourn("solve machine.csv --horizon 3 --agent exact --save a.json --json"))
    assert (found["discount"], found["value"]) == (1, pytest.approx(-cost))
    compared = parsed(sojourn("compare machine.csv --horizon 3 --agents exact --steps 1e4 --json"))
    assert compared["problem"]["optimum"] == pytest.approx(-cost)
    assert parsed(sojourn("rollout a.json --steps 1e5 --json"))["mean"] == pytest.approx(
        -cost, 0.05
    )
    assert "horizon of 3" in sojourn("rollout a.json --horizon 4", 2).stderr
    sojourn("solve machine.csv --agent exact --save a.json")  # in the long run, it repairs
    played = parsed(sojourn("rollout a.json --horizon 2 --steps 1e5 --json"))
    assert played["mean"] == pytest.approx(-6 / 4, 0.05)


def test_the_layout_of_a_file_is_settled_with_set(sojourn, tmp_path):
    (tmp_path / "m.csv").write_text("Von,Wie,Nach,P\na,go,b,1\nb,go,a,1")
    (tmp_path / "paid.csv").write_text("a,1\nb,2")
    line = "solve m.csv --set columns=Von:state,Wie:action,Nach:next_state --set costs=paid.csv"
    assert parsed(sojourn(f"{line} --json"))["gain"] == pytest.approx(-1.5)
    np.savez(tmp_path / "m.npz", P=[[[0, 1], [0, 1]], [[1, 0], [1, 0]]], R=[1, 2])
    assert parsed(sojourn("solve m.npz --set order=state-first --json"))["gain"] == pytest.approx(
        1.5
    )


def test_rollout_of_a_saved_agent_covers_its_gain(sojourn):
    sojourn("solve Maintenance --degree 4 --save agent.json")
    assert load_agent("agent.json").kind == "pia"
    found = parsed(sojourn("rollout agent.json --steps 2e5 --seed 3 --json"))
    assert (found["steps"], found["seed"]) == (200_000, 3)
    assert abs(found["mean"] + TIJMS) < 2 * found["half_width"] < 0.05
    assert f"{-found['mean']:.5f} ±" in sojourn("rollout agent.json --steps 2e5 --seed 3").stdout
    controlled = parsed(sojourn("rollout agent.json --steps 2e5 --control --json"))
    assert controlled["half_width"] < found["half_width"] / 10


def test_export_writes_a_policy_that_takes_the_files_labels(sojourn):
    sojourn("solve machine.csv --agent exact --save agent.json")
    assert "Wrote policy.py. It is a table" in sojourn("export agent.json").stdout
    assert runpy.run_path("policy.py")["act"]("worn") == "repair"


def test_rollout_writes_a_bounded_trajectory(sojourn, machine_file, monkeypatch):
    monkeypatch.setattr(rolling_out, "MOST_STEPS", {".csv": 300, ".gif": 5})
    machine_file.write_text(machine_file.read_text().replace("worn", "=1+1"))
    sojourn("solve machine.csv --agent exact --save agent.json")
    assert "300 steps" in sojourn("rollout agent.json --steps 20000 --out run.csv").stderr
    rows = list(csv.DictReader((machine_file.parent / "run.csv").read_text().splitlines()))
    stays = {tuple(row[key] for key in ("state", "action", "duration", "cost")) for row in rows}
    assert stays == {("good", "run", "1.0", "0.0"), ("'=1+1", "repair", "2.0", "6.0")}
    assert float(rows[-1]["time"]) == sum(float(row["duration"]) for row in rows[:299])
    sojourn("rollout agent.json --steps 20000 --out run.gif")
    with Image.open("run.gif") as animation:
        assert animation.n_frames == 5


def test_compare_prints_and_writes_the_same_results(sojourn, tmp_path):
    found = parsed(
        sojourn("compare machine.csv --agents exact,random --steps 2e4 --out out --json")
    )
    assert found["problem"]["optimum"] == pytest.approx(-1)
    assert json.loads((tmp_path / "out/comparison.json").read_text()) == found


def test_failed_run_gives_exit_code_1_and_the_others_go_on(sojourn, tmp_path):
    (tmp_path / "split.csv").write_text(
        "state,action,next_state,probability,reward\na,stay,a,1,1\nb,stay,b,1,2\n"
    )
    (tmp_path / "mine.toml").write_text(
        'steps = 1000\nproblems = ["split.csv"]\n'
        'agents = [{agent = "exact", name = "lp", settings = {method = "lp"}}, "exact"]'
    )
    assert "different closed classes" in sojourn("compare mine.toml --workers 1", 1).stderr
    found = json.loads((tmp_path / "results/mine/study.json").read_text())
    assert [each["exact"] for each in found["problems"]["split.csv"]["policies"]] == [None, 1]


def test_warning_is_one_clean_line(sojourn, tmp_path):
    rows = "".join(f"{state},go,{target},0.333,1\n" for state in "abc" for target in "abc")
    (tmp_path / "thirds.csv").write_text("state,action,next_state,probability,reward\n" + rows)
    (line,) = sojourn("solve thirds.csv").stderr.splitlines()
    assert line.startswith("Warning: thirds.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve CrisCross", "Did you mean 'CrissCross'"),
        ("solve Taxi-v2", f"Did you mean '{TAXI}'"),
        ("solve CartPole-v1", "table"),
        ("solve FrozenLake-v1 --set slipery=true", "slipery"),
        ("solve absent.csv", "Cannot read absent.csv"),
        ("solve machine.csv --set start=new", "new"),
        ("solve machine.csv --set buffer=3", "Unknown argument of a model file"),
        ("solve CrissCross --set buffer", "NAME=VALUE"),
        ("solve CrissCross --set buffer=__import__('os')", "buffer"),
        ("solve Maintenance --discount 1", "never end"),
        ("solve Maintenance --discount nan", "discount must be"),
        ("solve Maintenance --discount high", "not a valid float"),
        ("solve Maintenance --agent ppo", "Choose from: auto, direct, exact"),
        ("solve Maintenance --agent exact --degree 2", "--degree does not apply"),
        ("solve Maintenance --degree -1", "degree must be"),
        ("solve Maintenance --save machine.csv/agent.json", "Cannot write"),
        ("solve ReentrantLine --agent exact", "too many for a table"),
        ("solve", "Missing argument"),
        ("slove", "No such command"),
        ("rollout absent.json", "Cannot read"),
        ("rollout machine.csv", "damaged"),
        ("rollout agent.json --out run.mp4", ".csv or .gif"),
        ("rollout agent.json --steps 1.5", "not a whole number"),
        ("compare CrissCross --agents q-learning,pai --train-steps 1e12 --out new", "'pia'"),
        ("compare CrissCross --agents q-learning --train-steps 1e12 --out machine.csv/x", "Cannot"),
        ("compare CrissCross --workers 2", "is for a study"),
        ("compare standard-quick --seeds 2", "Put it in the study file"),
        ("compare standard", "standard-quick"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(sojourn, tmp_path, line, message):
    result = sojourn(line, 2)
    (said,) = result.stderr.splitlines()
    assert said.startswith("Error: ") and message in said
    assert result.stdout == "" and [path.name for path in tmp_path.iterdir()] == ["machine.csv"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("20", 20),
        ("1e-3", 0.001),
        ("BM", "BM"),
        ("8x8", "8x8"),
        ("False", False),
        ("None", None),
        ("70,30,70", [70, 30, 70]),
        ("(70, 30, 70)", [70, 30, 70]),
        ("[[0, 1], [0, 0]]", [[0, 1], [0, 0]]),
        ("['SF', 'HG']", ["SF", "HG"]),
        ("2**3", "2**3"),
    ],
)
def test_set_reads_plain_values_and_evaluates_nothing(text, value):
    assert named_values([f"x={text}"], as_text=False) == {"x": value}


def test_steps_may_be_written_as_a_power_of_ten():
    assert count("1e9") == count("1_000_000_000") == 10**9


@pytest.mark.parametrize(("patience", "count"), [(0, 1), (1e9, 0)])
def test_a_long_wait_for_the_compiler_is_explained_once(patience, count, monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_SECONDS_OF_COMPILING", patience)
    with terminal.compiling_announced():
        assert [numba.njit(lambda x: x + 1)(1), numba.njit(lambda x: x + 2)(1)] == [2, 3]
    assert capsys.readouterr().err.count("Compiling.") == count


def test_solve_without_a_table_gives_a_gap_from_theory_or_else_an_estimate(sojourn):
    line = "solve QueueingNetwork --set arrival_rates=0.25,0.25 --set service_rates=1,1 --degree 1"
    line += " --set holding_costs=3,1 --set buffer=none --steps 2e4 --gap-seconds 0.3"
    line += " --seconds 4 --set stations=0,"
    known = parsed(sojourn(f"{line}0 --json"))
    assert known["optimum"] == pytest.approx(-5 / 3)  # 1/3 of a job at cost 3, and 2/3 at cost 1
    assert abs(known["gap"]) < 0.01 and known["estimated_gap"] is None
    text = sojourn(f"{line}1").stdout
    assert "Estimated gap" in text and "Gap to the optimum    at most" in text


def test_auto_solves_a_small_problem_exactly_and_says_so(sojourn):
    found = parsed(sojourn("solve Maintenance --agent auto --seconds 50 --save auto.json --json"))
    assert found["gain"] == pytest.approx(-TIJMS) and "Solved its table" in found["summary"]
    assert load_agent("auto.json").settings["seconds"] == 50
    assert parsed(sojourn("rollout auto.json --steps 2e4 --json"))["agent"] == "auto"


@pytest.mark.parametrize("command", ["solve {} --agent exact", "compare {} --agents exact"])
def test_arguments_of_a_catalogue_problem_are_reported_beside_a_horizon(sojourn, command):
    found = parsed(
        sojourn(command.format("CrissCross --set buffer=1 --horizon 2 --steps 1e4 --json"))
    )
    arguments = found.get("arguments") or found["problem"]["arguments"]
    assert (arguments["buffer"], arguments["horizon"]) == ([1, 1, 1], 2)
