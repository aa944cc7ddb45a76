"""Gaps under each criterion, and with no table. Expected values are closed forms."""

import csv
import io
import json
import math
import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from own_environments import Jobs, Seats, Sign

from sojourn.agents import ExactAgent
from sojourn.agents.result import Result, StopReason
from sojourn.envs import SojournError, SojournWarning, TransitionTable, make_model
from sojourn.evaluation import Comparison, compare, evaluate, exact
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Reference, Run, from_json, json_text
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.studies.run import StudyResult

pytestmark = pytest.mark.filterwarnings("ignore:.*too rare")
SAMPLES = Path(__file__).parent / "samples"


def every_format(result):
    return [str(result), result.to_markdown(), result.to_latex(), result._repr_html_()]


@pytest.mark.parametrize("discount", [None, 0.5])
@pytest.mark.parametrize("penalty", [1e3, 1e12, 1e15, 1e100])
def test_penalty_on_a_forbidden_action_changes_no_gap(penalty, discount):
    rewards = [[-penalty, 0.1, 0.8], [-penalty, 0.3, 1]]
    table = TransitionTable.from_arrays(np.full((3, 2, 2), 0.5), rewards)
    found = compare(table, ["exact", lambda _: 1], discount=discount, steps=500)
    best, value = (0.9, 0.2) if discount is None else (0.8 + 0.9, 0.1 + 0.2)
    assert (found.optimum, found["lambda"].gap) == pytest.approx((best, 1 - value / best))
    assert found["exact"].tight_upper == pytest.approx(best, rel=1e-5)


def test_with_several_closed_classes_gaps_and_bounds_are_from_the_start():
    # From the start, action 0 reaches a gain of 3 rather than 1 with chance 0.75, and 1 never.
    moves = [[0, 0.25, 0.75], [0, 1, 0], [0, 1, 0], [0, 0, 1]]
    table = TransitionTable.from_pairs([0, 0, 1, 2], [0, 1, 0, 0], [0, 0, 1, 3], moves)
    found = compare(table, ["exact", lambda _: 1], steps=2000)
    best, worse = found["exact"], found["lambda"]
    assert [found.optimum, best.tight_lower, best.tight_upper] == pytest.approx([2.5] * 3)
    assert (best.gap, worse.gap, worse.tight_lower) == pytest.approx((0, 0.6, 1))


def test_optimum_that_was_not_verified_is_not_shown(monkeypatch):
    monkeypatch.setattr(ExactAgent, "result", Result(StopReason.INACCURATE))
    found = compare(make_model("Maintenance"), ["control-limit"], steps=2000)
    assert found.optimum is found["control-limit"].gap is None
    assert "could not verify" in str(found) and "proved to be at least 0.4337" in str(found)


def test_value_that_was_not_verified_is_not_shown_as_exact(monkeypatch):
    def doubtful(*arguments):
        return solve(*arguments)._replace(result=Result(StopReason.INACCURATE))

    solve = exact.optimum
    monkeypatch.setattr(exact, "optimum", doubtful)
    with pytest.warns(SojournWarning, match="approximate"):
        found = compare(make_model("Maintenance"), ["control-limit"], steps=2000)
    assert found["control-limit"].exact is None and found["control-limit"].simulated < 0


def test_simulation_too_short_to_tell_is_shown_as_that():
    model = make_model("QueueingNetwork", arrival_rates=[0.995], service_rates=[1.0], buffer=None)
    with pytest.warns(SojournWarning, match="too short to tell"):
        found = compare(model, ["c-mu"], steps=20_000)
    assert found["c-mu"].stable is None and found["c-mu"].simulated < 0
    assert all("(too short)" in text for text in every_format(found))


class Alternating:
    def predict(self, observations, state=None, episode_start=None):
        actions = np.zeros(len(observations), int) if state is None else 1 - state
        return actions, actions


class Coin:
    def action_probabilities(self, observations):
        return np.tile([0.25, 0.75], (len(observations), 1))


def test_policies_are_scored_with_their_memory_and_their_probabilities():
    table = TransitionTable.from_arrays([[[1.0]], [[1.0]]], [[0, 1.0]])
    found = compare(table, [Alternating(), Coin()], steps=4096)
    assert (found["Alternating"].exact, found["Alternating"].gap) == (None, pytest.approx(0.5))
    assert (found["Coin"].exact, found["Coin"].gap) == pytest.approx((0.75, 0.25))


def test_model_trained_under_vec_normalize_is_scored_with_its_scaling():
    sb3 = pytest.importorskip("stable_baselines3")
    env = gym.make("sojourn/LostSales-v0")
    vectors = sb3.common.vec_env
    scaled = vectors.VecNormalize(vectors.DummyVecEnv([lambda: env]))
    model = sb3.PPO("MlpPolicy", scaled, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(64)
    meant, raw = (
        evaluate(env, lambda seen, to=to: model.predict(to(seen), deterministic=True)[0]).value
        for to in (scaled.normalize_obs, np.asarray)
    )
    assert compare(env, [model], steps=500)["PPO"].exact == pytest.approx(meant) != raw


@pytest.fixture(scope="module")
def endless():
    """Waiting costs 1 a step for ever, and leaving costs 2 once."""
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [-1, -2, 0], np.eye(2)[[0, 1, 1]])
    agents = {"exact": "exact", "wait": lambda _: 0, "both": [lambda _: 0, lambda _: 1]}
    with pytest.warns(SojournWarning, match="may never end"):
        return compare(table, agents, discount=1, steps=64)


def test_policy_that_never_ends_has_an_infinite_gap_in_every_format(endless, tmp_path):
    for name in ("wait", "both"):
        assert (endless[name].exact, endless[name].gap) == (-math.inf, math.inf)
    for text in every_format(endless):
        assert all(words in text for words in ("total reward", "-inf", "infinite", "may never end"))
        assert "nan" not in text
    assert float(list(csv.DictReader(io.StringIO(endless.to_csv())))[1]["gap"]) == math.inf
    endless.save(tmp_path)
    saved = json.loads((tmp_path / "comparison.json").read_text(), parse_constant=pytest.fail)
    assert (saved["policies"][1]["exact"], saved["problem"]["optimum"]) == ("-Infinity", -2)


def test_total_reward_shows_no_bounds_as_those_of_the_paper(endless, sojourn):
    best = endless["exact"]
    assert best.lower is None and (best.tight_lower, best.tight_upper) == pytest.approx((-2, -2))
    solved = sojourn("solve FrozenLake-v1 --discount 1 --agent exact").stdout
    for text in (str(endless), solved):
        assert "Tightened" in text and "(2.4, 2.6)" not in text


def test_infinite_figures_survive_the_records_of_a_study(endless, tmp_path):
    record = endless._record
    runs = [from_json(Run, json.loads(json_text(run))) for run in record.runs]
    assert runs == record.runs
    assert from_json(Reference, json.loads(json_text(record.reference))) == record.reference
    study = StudyResult(StudyRecord("s", "", 0, {"endless": record}, {}))
    assert [each.gap for each in study.summaries] == [0, math.inf, math.inf]
    study.save(tmp_path)
    assert "nan" not in str(study)


def test_infinite_optimum_is_shown_as_that(tmp_path):
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [1, 2, 0], np.eye(2)[[0, 1, 1]])
    with pytest.warns(SojournWarning):
        found = compare(table, ["exact", lambda _: 1], discount=1, steps=64)
    assert (found.optimum, found["exact"].gap, found["lambda"].gap) == (math.inf, 0, math.inf)
    found.save(tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_records_of_each_version_open_and_their_keys_stay(endless, version):
    sample = json.loads((SAMPLES / f"comparison-{version}.json").read_text())
    reference = from_json(Reference, sample["problem"] | sample["figures"])
    runs = [from_json(Run, run) for policy in sample["policies"] for run in policy["runs"]]
    opened = Comparison(ComparisonRecord(reference, endless._record.scoring, runs))
    gaps = [None if each["gap"] is None else float(each["gap"]) for each in sample["policies"]]
    assert [row.gap for row in opened] == pytest.approx(gaps)
    found = endless.to_json()
    assert found["version"] == 3 and found.keys() >= sample.keys()
    assert found["policies"][0].keys() >= sample["policies"][0].keys()


def test_chance_miss_of_an_interval_is_told_from_a_real_one():
    found = compare(make_model("Maintenance"), ["exact"], steps=20_000)
    record, row = found._record, found["exact"]
    for half_widths, cell in ((1.2, "within chance"), (3, '"no"')):
        shift = row.exact + half_widths * row.half_width - row.simulated
        run = replace(row.runs[0], batches=[each + shift for each in row.runs[0].batches])
        missed = Comparison(ComparisonRecord(record.reference, record.scoring, [run]))
        assert (
            missed["exact"].meets_bounds is False and cell in missed.to_markdown().splitlines()[-1]
        )


def test_plain_environment_gets_exact_gaps_from_the_table_that_is_found():
    agents = ["exact", "pia", "q-learning", {"low": lambda _: Seats.LOW}]
    found = compare(Seats(), agents, discount=1, steps=2000, train_steps=50_000)
    assert found.optimum == pytest.approx(Seats.OPTIMUM)
    assert [row.gap for row in found] == pytest.approx([0, 0, 0, 1 - 2 / Seats.OPTIMUM])
    assert found.policies["q-learning"][0].predict({"days": 3, "seats": 2})[0] == Seats.HIGH


def test_without_a_table_policies_are_paired_and_the_report_says_why(tmp_path):
    def sign(seen):
        return 0 if seen["draw"][0] > 0 else -1

    env = Sign()
    env.reset(seed=1)
    before = pickle.dumps(env)
    agents = [sign, "random", "q-learning", {"up": lambda _: 0, "up again": lambda _: 0}]
    found = compare(env, agents, discount=1, steps=1500, train_steps=2000, seeds=2)
    assert pickle.dumps(env) == before and not found.failures
    assert found["sign"].simulated == 3 and found["q-learning"].simulated > 2.5
    assert abs(found["random"].simulated - 1.5) < 2 * found["random"].half_width
    assert found.difference("up", "up again").half_width == 0 < found["up"].half_width
    assert found.optimum is found["sign"].gap is None
    found.save(tmp_path)
    for text in [*every_format(found), (tmp_path / "report.html").read_text()]:
        assert "no optimum to show" in text and "real-valued" in text
    with pytest.raises(SojournError, match="no states to draw"):
        found.plot_policy("sign", object())


def test_without_a_table_the_long_run_is_per_unit_of_time_and_planners_are_refused():
    found = compare(Jobs(), [{"short": lambda _: 0, "long": lambda _: 1}], steps=300)
    assert [row.simulated for row in found] == pytest.approx([1, 0.6])
    with pytest.raises(SojournError, match="pia needs a table or a model"):
        compare(Jobs(), ["q-learning", "pia"])


def test_warning_about_the_problem_comes_once_and_stays_in_the_report():
    with pytest.warns(SojournWarning, match="pass discount=1") as caught:
        found = compare(Seats(), ["exact", "q-learning"], steps=20_000, train_steps=100)
    assert len(caught) == 1 and f"% Warning: {caught[0].message}" in found.to_latex()
