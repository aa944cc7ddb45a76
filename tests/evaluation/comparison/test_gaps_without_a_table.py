"""Gaps against an optimum that theory gives, and estimates where nothing gives one."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from counted_time import counted_time
from matplotlib.figure import Figure

from sojourn.envs import SojournWarning, make_model
from sojourn.evaluation import Comparison, compare
from sojourn.evaluation.gap import GapEstimate
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Reference, Run, from_json
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.statistics import simulated_gap

pytestmark = pytest.mark.filterwarnings("ignore:.*too short", "ignore:.*too rare")

# One server, and two classes with loads of 1/4. With preemption, the class that is served first
# has 1/3 of a job on average, and both together have 1, as in M/M/1.
QUEUE = {"arrival_rates": [0.25, 0.25], "service_rates": [1, 1], "stations": [0, 0]}
QUEUE |= {"holding_costs": [3, 1], "buffer": None}
BEST, WORST = 3 / 3 + 2 / 3, 1 / 3 + 3 * 2 / 3


@pytest.fixture(scope="module")
def queue():
    model = make_model("QueueingNetwork", **QUEUE)
    rules = {"best": model.priority_rule([0, 1]), "worst": model.priority_rule([1, 0])}
    return compare(model, rules, steps=400_000)


def test_gaps_from_theory_match_the_priority_formulas(queue):
    worst, best = queue["worst"], queue["best"]
    assert queue.optimum == pytest.approx(-BEST)
    assert worst.gap == pytest.approx(WORST / BEST - 1, abs=1.5 * worst.gap_half_width)
    assert worst.gap_half_width < 0.8 * worst.half_width / BEST
    assert (best.gap, best.gap_half_width) == pytest.approx((0, 0), abs=1e-12)
    assert worst.exact is worst.estimated_gap is None


def test_gaps_from_theory_are_shown_as_simulated_and_drawn(queue, tmp_path):
    queue.save(tmp_path)
    assert "Theory gives the optimum, 1.6667" in str(queue) and "~" in str(queue)
    bars = queue.plot_gaps(Figure().subplots()).patches
    assert [bar.get_width() for bar in bars] == pytest.approx([row.gap for row in queue], abs=1e-9)
    stored = json.loads((tmp_path / "comparison.json").read_text())
    reference = from_json(Reference, stored["problem"] | stored["figures"])
    assert reference.gap_of(None, queue["worst"].runs[0].batches)[0] == queue["worst"].gap


@pytest.fixture(scope="module")
def estimated():
    model = make_model("QueueingNetwork", **QUEUE)
    model.known_optimum = lambda discount: None
    rules = {"best": model.priority_rule([0, 1]), "worst": model.priority_rule([1, 0])}
    with counted_time(step=2e-7):
        return compare(model, [rules, "random"], steps=50_000, gap_seconds=1)


def test_without_an_optimum_a_gap_is_only_estimated_or_bounded(estimated, tmp_path):
    worst = estimated["worst"]
    assert 0.5 < worst.estimated_gap / (1 - BEST / WORST) < 2
    assert estimated.optimum is worst.gap is estimated["random"].estimated_gap is None
    assert "Estimated gap" in str(estimated) and "~" not in str(estimated)
    assert worst.gap_at_most > WORST / BEST - 1  # from the bound on networks
    ax = estimated.plot_gaps(Figure().subplots())
    assert "Estimated" in ax.get_xlabel() and ax.texts[-1].get_text() == " no estimate"
    estimated.save(tmp_path)
    assert worst.runs[0].estimate.losses[0].state in (tmp_path / "report.html").read_text()
    (stored,) = json.loads((tmp_path / "comparison.json").read_text())["policies"][1]["runs"]
    assert from_json(Run, stored).estimate == worst.runs[0].estimate


@pytest.mark.parametrize(
    ("estimate", "note"),
    [
        (GapEstimate(0.01, 0.01), "The estimate for worst is too low: best is"),
        (GapEstimate(0.01, 9), "up to 901%"),
        (GapEstimate(np.nan, np.nan, warning="It cannot be told."), "worst: It cannot be told."),
    ],
)
def test_an_estimate_that_is_contradicted_or_missing_gets_a_note(estimated, estimate, note):
    record = estimated._record
    runs = [record.runs[0], replace(record.runs[1], estimate=estimate)]
    changed = Comparison(ComparisonRecord(record.reference, record.scoring, runs))
    assert note in str(changed) and "nan" not in changed.to_markdown()
    assert ("too low" in str(changed)) == ("too low" in note)


def test_an_estimate_short_of_time_names_the_argument_of_compare(estimated):
    model = estimated.policies["worst"][0].model
    with pytest.warns(SojournWarning, match="aise gap_seconds"):
        found = compare(model, estimated.policies["worst"], steps=20_000, gap_seconds=1e-6)
    assert "aise gap_seconds" in " ".join(str(found).split())


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_interval_of_a_simulated_gap_covers_however_much_luck_is_shared(shared):
    luck, own = np.random.default_rng(0).normal(size=(2, 400, 32))
    found = [
        simulated_gap(9 + shared * a + b / 4, 10, 10 + a) for a, b in zip(luck, own, strict=True)
    ]
    assert np.mean([abs(gap.mean - 0.1) <= gap.half_width for gap in found]) > 0.91
    assert np.mean([gap.half_width for gap in found]) < 0.012  # 0.009 from its own noise alone


def test_study_does_not_sum_up_an_agent_with_an_unstable_seed(queue):
    record = queue._record
    best, worst = (replace(run, family="other") for run in record.runs)
    unstable = replace(worst, simulated=None, batches=[])
    seeds = ComparisonRecord(record.reference, record.scoring, [best, *[worst] * 3, unstable])
    study = StudyRecord("study", "", 0, {"queue": seeds}, {})
    assert [each.name for each in study.summaries] == ["best"]


def test_difference_from_a_run_that_was_too_short_is_in_doubt_too(queue):
    record = queue._record
    runs = [record.runs[0], replace(record.runs[1], too_short=True)]
    changed = ComparisonRecord(record.reference, record.scoring, runs)
    assert changed.difference("best", "worst").stable is None


def test_policy_that_fails_when_maps_are_redrawn_loses_no_result(estimated):
    rule, asked = estimated.policies["best"][0], []
    action_at = functools.cache(rule)

    def brittle(jobs):
        if len(asked) > 10:  # so only once the next policy has been scored
            raise KeyError("unknown state")
        return action_at(tuple(jobs))

    def counted(jobs):
        asked.append(jobs)
        return action_at(tuple(jobs))

    with pytest.warns(SojournWarning, match="unknown state"):
        found = compare(rule.model, [brittle, counted], steps=20_000, gap_seconds=0)
    assert found["brittle"].simulated == found["counted"].simulated == pytest.approx(-BEST, 0.2)
