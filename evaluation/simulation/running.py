"""Running the replications, and telling whether they were long enough for the criterion.

A run that happens to miss a queue's long excursions looks both cheap and well mixed. If it were
judged on itself alone, the intervals left without a warning would be just those that are too low.
So where the warm-up shows a long memory, a pilot as long as the run comes first, on random numbers
of its own. It is the judge, and it warms the run up further.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from sojourn.agents.racing.statistics import (
    half_width,
    is_flat,
    less_control,
    ratio_batches,
    rests_on_few,
)
from sojourn.envs.engine.rollout_loop import (
    AT_LIMIT,
    COLUMNS,
    CONTROL,
    CUT,
    CUT_EARNING,
    LENGTH,
    REWARD,
)
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import Advance, track
from sojourn.evaluation.simulation.measures import batches_of
from sojourn.evaluation.simulation.modelled import ModelRuns
from sojourn.evaluation.simulation.plan import SEGMENTS, Plan
from sojourn.evaluation.simulation.played import PlayedRuns
from sojourn.evaluation.simulation.result import Simulation, summarize_batches

Runs: TypeAlias = ModelRuns | PlayedRuns

# Correlations of neighbouring segments. benchmarks/interval_coverage.py measures their effect.
_TOO_ALIKE = 0.5
_TOO_ALIKE_IF_WARM = 0.65  # a run shorter than its warm-up has less bias from the start
_UNSETTLED = 0.7  # a queue at load 1 gives about 0.85, however long the run
_AMPLE = 6  # times the memory that the warm-up shows; with segments this long no pilot is needed
_CLEARLY = 0.9999  # a quantile
# A queue at load 1 wanders: it grows by 0.7 of the spread between replications, and to about the
# square root of its steps. An unstable one leaves both behind.
_RUNAWAY_GROWTH, _RUNAWAY_BACKLOG = 1.5, 3.0
# How many times more the time of a replication may vary between them than within them. Chance
# alone gives about 1.
_OWN_PACE = 5

_UNSTABLE = (
    "The policy looks unstable: its cost was still growing at the end. It gets no estimate. If it "
    "is only slow to settle, raise steps."
)
_AT_LIMIT = (
    "The policy looks unstable: a queue reached the limit of its buffer. It gets no estimate. If "
    "that limit is only too low, raise it."
)
_TOO_RARE = (
    "The result depends on an event that is too rare for a run of this length, so its interval may "
    "miss the true value. Raise steps, or use evaluate() if the problem has a table."
)
_DRIFTS = "The simulated reward drifts slowly for runs of this length, so {}. Raise steps."


class Measurement(NamedTuple):
    """`totals` is (replications, segments, columns), or None if there is no finite figure."""

    totals: Floats | None
    warning: str | None = None
    stable: bool | None = True


class _AtLimitError(Exception):
    pass


def estimate(
    runs: Runs, plan: Plan, warm_ups: Ints, generator: np.random.Generator, report: Advance
) -> Simulation:
    if plan.discount is None:
        totals, warning, stable = _long_run(runs, plan, warm_ups, generator.spawn(1)[0], report)
    else:
        totals, warning, stable = _episodes(runs, plan, report)
    illegal = runs.illegal_share() if isinstance(runs, ModelRuns) else 0.0
    about = plan.steps, plan.seed, plan.discount
    result = Simulation(math.nan, math.nan, *about, stable=False)
    if totals is not None:
        sums = totals.sum(axis=1)
        rewards, lengths = sums[:, REWARD], sums[:, LENGTH]
        own_pace = _keep_their_own_pace(totals[:, :, LENGTH])
        batches = rewards / lengths if own_pace else ratio_batches(rewards, lengths)
        if warning is None and (rests_on_few(batches) or runs.overlooks(batches, lengths.sum())):
            warning = _TOO_RARE
        control = sums[:, CONTROL] / (lengths if own_pace else lengths.mean())
        batches = less_control(batches, control)
        pairs = zip(plan.measures, sums.T[COLUMNS::2], sums.T[COLUMNS + 1 :: 2], strict=True)
        measures = {each[0]: summarize_batches(batches_of(*each), *about, stable) for each in pairs}
        result = replace(summarize_batches(batches, *about, stable), measures=measures)
    if said := " ".join(each for each in (runs.doubt_about_policy(), warning) if each):
        warn(said)
    return replace(result, illegal_share=illegal)


def _episodes(runs: Runs, plan: Plan, report: Advance) -> Measurement:
    totals = runs.run(np.full(plan.replications, plan.length), report=report)
    cut = f"The policy may never end: an episode was cut after {plan.longest_episode:,} steps"
    remedy = (
        "If episodes are only long, raise steps. To end them, use FiniteHorizon(env, steps), or "
        "score it with a discount below 1."
    )
    warning = None
    if totals[:, CUT_EARNING].any():
        return Measurement(None, f"{cut}, with rewards still coming. It gets no estimate. {remedy}")
    if totals[:, CUT].any():
        warning = f"{cut}. It had stopped earning, and counts as if it never would again. {remedy}"
    elif totals[:, AT_LIMIT].any():
        warning = (
            "A queue reached the limit that stands in for an unlimited buffer, so this is the "
            "value with that limit. Give the model a larger buffer, or a smaller discount."
        )
    return Measurement(totals[:, None], warning)


def _long_run(
    runs: Runs, plan: Plan, warm_ups: Ints, spare: np.random.Generator, report: Advance
) -> Measurement:
    lengths = np.full(plan.replications, SEGMENTS * plan.length)
    pilot = None
    try:
        early = _in_segments(runs, warm_ups, report)
        if plan.may_extend and plan.length < _AMPLE * _memory(early, warm_ups.min() // SEGMENTS):
            # The run itself keeps its random numbers, and so stays paired with any other.
            with runs.drawing_from(spare), track("Warming up", int(lengths.sum())) as advance:
                pilot = _in_segments(runs, lengths, advance)
        totals = _in_segments(runs, lengths, report)
    except _AtLimitError:
        return Measurement(None, _AT_LIMIT)
    if not totals[:, :, LENGTH].sum() > 0:
        raise SojournError(f"No time passed in {plan.steps} steps. Simulate more of them.")
    whole = totals if pilot is None else np.concatenate([pilot, totals], axis=1)
    has_trend, alike = _has_trend(totals), _autocorrelation(totals if pilot is None else pilot)
    unsettled = has_trend or max(alike, _autocorrelation(totals)) > _UNSETTLED
    if isinstance(runs, ModelRuns) and runs.is_unlimited:
        wandering = math.sqrt(plan.warm_up + whole.shape[1] * plan.length)
        if has_trend and _runs_away(whole) and runs.backlog() > _RUNAWAY_BACKLOG * wandering:
            return Measurement(None, _UNSTABLE)
        if unsettled:
            unknown = "they are too short to tell whether the policy is stable, or what it costs"
            return Measurement(totals, _DRIFTS.format(unknown), stable=None)
    is_warm = plan.warm_up > SEGMENTS * plan.length
    if unsettled or alike > (_TOO_ALIKE_IF_WARM if is_warm else _TOO_ALIKE):
        return Measurement(totals, _DRIFTS.format("its interval may miss the long-run gain"))
    return Measurement(totals)


def _in_segments(runs: Runs, steps: Ints, report: Advance) -> Floats:
    """(replications, segments, columns). The first takes all the steps by which the runs differ."""
    each = int(steps.min()) // SEGMENTS
    parts = []
    for length in [steps - (SEGMENTS - 1) * each, *[np.full(len(steps), each)] * (SEGMENTS - 1)]:
        parts.append(runs.run(length, report=report))
        if parts[-1][:, AT_LIMIT].any():
            raise _AtLimitError
    return np.stack(parts[1:] if np.ptp(steps) else parts, axis=1)


def _keep_their_own_pace(times: Floats) -> bool:
    """Whether steps take longer in some replications all along, as in different closed classes.

    The gain from the start is then the mean of their gains. The ratio of their sums, which
    otherwise has less bias, would count the slow ones too much.
    """
    if times.shape[1] == 1 or not times.sum(axis=1).all():
        return False
    between = times.shape[1] * times.mean(axis=1).var(ddof=1)
    return bool(between > _OWN_PACE * times.var(axis=1, ddof=1).mean())


def _autocorrelation(totals: Floats) -> float:
    """Of the segments' errors at lag 1, by von Neumann's ratio. 0 if segments repeat exactly."""
    rewards, lengths = totals[:, :, REWARD], totals[:, :, LENGTH]
    if not lengths.any():
        return 0.0
    errors = rewards - lengths * rewards.sum() / lengths.sum()
    jumps = np.square(np.diff(errors)).mean()
    if jumps <= 1e-20 * np.square(rewards).mean():
        return 0.0
    return float(1 - jumps / (2 * np.square(errors).mean()))


def _memory(totals: Floats, length: int) -> float:
    """The rewards' autocorrelation time in steps, from segments of `length`."""
    alike = _autocorrelation(totals)
    return length * alike / max(1 - alike, 1e-9)


def _has_trend(totals: Floats) -> bool:
    """Whether the second halves of the runs differ from the first, clearly and enough to matter."""
    before, after = (_gains(half) for half in np.split(totals, 2, axis=1))
    least = max(half_width(after - before, _CLEARLY), half_width(_gains(totals)))
    return not is_flat(np.r_[before, after]) and bool(abs(np.mean(after - before)) > least)


def _runs_away(totals: Floats) -> bool:
    first, *_, last = (np.abs(_gains(quarter)) for quarter in np.split(totals, 4, axis=1))
    return bool(np.mean(last - first) > _RUNAWAY_GROWTH * np.std(last - first))


def _gains(totals: Floats) -> Floats:
    sums = totals.sum(axis=1)
    if not sums[:, LENGTH].any():
        return np.zeros(len(sums))
    return ratio_batches(sums[:, REWARD], sums[:, LENGTH])
