"""The one rollout loop. `Rollouts` drives it."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.draws import skip, uniform
from sojourn.envs.engine.dynamics import (
    IN_PARTS,
    REWARD_RATE,
    TIME,
    TOTAL,
    Dynamics,
    absorbs,
    copy_state,
    differ,
    is_terminal,
)
from sojourn.envs.engine.dynamics import REWARD as LUMP
from sojourn.envs.engine.indexing import ABSENT, Lookup, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.memo import CREDIT, MISSES, Memo, next_draw, note_miss, place_of, recall
from sojourn.envs.engine.moves import (
    OTHER_STREAM,
    OUTCOME_STREAM,
    move_by_clocks,
    move_by_outcome,
    move_uniformized,
)
from sojourn.envs.engine.policy import Compiled, call_policy
from sojourn.envs.engine.stepping import nearest_legal, prepare, restart
from sojourn.envs.support.arrays import Floats, Ints, Streams

UNKNOWN = -1
# Columns of the totals. LENGTH is time in the long run, and otherwise episodes. CUT counts those
# that were stopped for their length, and CUT_EARNING those of them that paid in their later half.
COLUMNS = 6
REWARD, LENGTH, CONTROL, AT_LIMIT, CUT, CUT_EARNING = range(COLUMNS)
# Below this weight a discounted episode plays Russian roulette. It then ends in finite time, and
# its expected return is still exact.
LEAST_WEIGHT = 0.01
_PROBATION = 5000  # steps in which a policy shows that it acts alike in like states


class Replications(NamedTuple):
    """One row per independent run."""

    states: Ints
    streams: Streams
    clocks: Floats
    weights: Floats  # of the present episode; 0 between episodes
    ages: Ints  # the steps taken in the present episode
    last_paid: Ints  # for total reward, its age at its last reward other than 0
    previous: Ints  # for total reward, the state before the last step
    answers: Ints  # from Python, for the present state
    answered_parts: Ints  # where the answer is IN_PARTS
    steps_left: Ints
    totals: Floats
    visited: Ints  # (replications, records, R)
    records: Ints


class RunSettings(NamedTuple):
    decay: float
    start_states: Ints
    start_thresholds: Floats  # cumulative probabilities
    finishes: bool  # whether an episode that has begun goes on after the last step
    restarts: bool  # whether another episode follows one that has ended
    longest_episode: int  # for total reward
    least_weight: float  # under discounting
    explore: float  # the chance of a random action
    record_every: int
    limits: Ints  # of each coordinate, where those stand in for none; otherwise empty
    in_expectation: bool  # whether to add up each pair's expected reward and time, not a draw
    reads_mask: bool


class Lanes(NamedTuple):
    """One thread's replications, side by side as in SIMD, while they go by its memo."""

    numbers: Ints  # of their states in the memo
    steps_left: Ints
    stops: Ints  # the steps left at which the model must be asked, so as to record or to end
    missed: Ints  # the lanes that the memo could not move
    places: Ints  # of their pairs in the memo
    streams: Streams
    draws: Floats
    rewards: Floats
    lengths: Floats

    @classmethod
    def with_room(cls, count: int) -> "Lanes":
        ints = np.zeros((9, count + 8), np.int64)  # the spare room keeps threads' caches apart
        return cls._make([*ints[:5], ints[5].view(np.uint64), *ints[6:].view(np.float64)])


class Worker(NamedTuple):
    """What each thread has of its own."""

    dynamics: Dynamics
    policy: Compiled  # with address 0, Python is asked
    control: Compiled
    seen: Lookup
    seen_actions: Ints  # those that have been found. It is empty unless they are to be kept
    memo: Memo
    lanes: Lanes


@kernel
def advance(
    worker: Worker, settings: RunSettings, runs: Replications, span: tuple[int, int], most: int
) -> None:
    """Step each replication in `span` until it is done, needs Python, or has taken `most` steps.

    With a memo they take turns, so that their waits for memory overlap.
    """
    memo, lanes, (first, last) = worker.memo, worker.lanes, span
    if memo.tally[CREDIT] < 0:
        for run in range(first, last):
            _advance_one(worker, settings, runs, run, most)
        return
    for run in range(first, last):
        _enter(settings, runs, run, memo, lanes, run - first)
    for _ in range(most):
        misses, busy = _step_by_memo(memo, lanes, last - first)
        for lane in lanes.missed[:misses]:
            run = first + lane
            _leave(runs, run, memo, lanes, lane)
            action = _advance_one(worker, settings, runs, run, 1)
            may_list = memo.tally[MISSES] > _PROBATION
            note_miss(memo, worker.dynamics, lanes.numbers[lane], 0, action, may_list)
            _enter(settings, runs, run, memo, lanes, lane)
        memo.tally[CREDIT] += busy - misses
        if not busy or memo.tally[CREDIT] < 0:
            break
    for run in range(first, last):
        _leave(runs, run, memo, lanes, run - first)


@kernel
def _step_by_memo(memo: Memo, lanes: Lanes, count: int) -> tuple[int, int]:
    """Move each lane once. Return how many are `missed` instead, and how many have steps left.

    A step is one long chain of loads. In short passes, the processor overlaps many such chains.
    """
    every, misses, busy = range(np.uint64(count)), 0, count
    for lane in every:
        lanes.places[lane] = place_of(memo, lanes.numbers[lane], 0)
    for lane in every:
        lanes.draws[lane] = next_draw(memo, lanes.places[lane], lanes.streams, lane)
    for lane in every:
        is_due = lanes.steps_left[lane] > lanes.stops[lane]
        target, row = recall(memo, lanes.places[lane] if is_due else 0, lanes.draws[lane])
        if target != ABSENT:
            skip(lanes.streams, lane)
            lanes.numbers[lane], law = target, memo.rows[row]
            lanes.rewards[lane] += law[LUMP] + law[REWARD_RATE] * law[TIME]
            lanes.lengths[lane] += law[TIME]
            lanes.steps_left[lane] -= 1
        elif lanes.steps_left[lane] > 0:
            lanes.missed[misses] = lane
            misses += 1
        else:
            busy -= 1
    return misses, busy


@inline
def _enter(
    settings: RunSettings, runs: Replications, run: int, memo: Memo, lanes: Lanes, lane: int
) -> None:
    lanes.numbers[lane] = number_of(memo.seen, runs.states[run], True)
    lanes.steps_left[lane] = left = runs.steps_left[run]
    lanes.stops[lane] = left - left % settings.record_every if settings.record_every else 0
    lanes.streams[lane] = runs.streams[run, OUTCOME_STREAM]
    lanes.rewards[lane], lanes.lengths[lane] = runs.totals[run, REWARD], runs.totals[run, LENGTH]


@inline
def _leave(runs: Replications, run: int, memo: Memo, lanes: Lanes, lane: int) -> None:
    if lanes.steps_left[lane] < runs.steps_left[run]:
        copy_state(memo.seen.states[lanes.numbers[lane]], runs.states[run])
        runs.ages[run] += runs.steps_left[run] - lanes.steps_left[lane]
        runs.steps_left[run] = lanes.steps_left[lane]
        runs.streams[run, OUTCOME_STREAM] = lanes.streams[lane]
        runs.totals[run, REWARD] = lanes.rewards[lane]
        runs.totals[run, LENGTH] = lanes.lengths[lane]


@kernel
def _advance_one(
    worker: Worker, settings: RunSettings, runs: Replications, run: int, most_steps: int
) -> int:
    """Return the last action."""
    dynamics, control, decay = worker.dynamics, worker.control, settings.decay
    has_events, explore, action = dynamics.events_address != 0, settings.explore, UNKNOWN
    state, streams, clocks = runs.states[run], runs.streams[run], runs.clocks[run]
    weight, steps_left, answer = runs.weights[run], runs.steps_left[run], runs.answers[run]
    # Going on from the totals makes their last bits the same however a run is cut into calls.
    totals = runs.totals[run]
    reward, length, increments = totals[REWARD], totals[LENGTH], totals[CONTROL]
    for _ in range(most_steps):
        if steps_left <= 0 and (weight == 0.0 or not settings.finishes):
            break
        if weight == 0.0:
            if not settings.restarts:
                steps_left = 0
                break
            _begin_episode(settings, runs, run)
            weight = 1.0
        events = prepare(dynamics, state, settings.reads_mask)
        if answer == IN_PARTS:
            copy_state(runs.answered_parts[run], dynamics.parts)
        if answer != UNKNOWN and runs.ages[run] == 0:  # it may not be the policy's: see `branch`
            action = answer
        elif explore > 0.0 and answer < 0 and uniform(streams, OTHER_STREAM) < explore:
            action = _random_action(dynamics, streams)
        else:
            action = _choose(worker, state, events, answer)
        answer = UNKNOWN
        if action == UNKNOWN:
            break
        if settings.record_every and steps_left % settings.record_every == 0:
            _record(runs, run)
        if decay == TOTAL:
            copy_state(state, runs.previous[run])
        if has_events and settings.in_expectation:
            earned, lasted, kept, increment = move_uniformized(
                dynamics, state, action, events, decay, streams, control
            )
        elif has_events and decay == 0.0:
            earned, lasted, kept, increment = move_by_clocks(
                dynamics, state, action, events, streams, clocks, control
            )
        else:
            earned, lasted, kept, increment = move_by_outcome(
                dynamics, state, action, events, decay, streams, control, settings.in_expectation
            )
        runs.ages[run] += 1
        if is_terminal(dynamics, state) or (
            decay == TOTAL and _stops(dynamics, settings, runs, run, earned)
        ):
            kept = 0.0
        steps_left -= 1
        reward += weight * earned
        increments += weight * increment
        if decay == 0.0:
            length += lasted
            if kept == 0.0:
                _begin_episode(settings, runs, run)
        elif weight * kept >= settings.least_weight:
            weight *= kept
        elif uniform(streams, OTHER_STREAM) * settings.least_weight < weight * kept:
            weight = settings.least_weight
        else:
            weight, length = 0.0, length + 1
        for coordinate in range(len(settings.limits)):
            if state[coordinate] == settings.limits[coordinate]:
                totals[AT_LIMIT] = 1.0
    runs.weights[run], runs.steps_left[run], runs.answers[run] = weight, steps_left, answer
    totals[REWARD], totals[LENGTH], totals[CONTROL] = reward, length, increments
    return action


@inline
def _begin_episode(settings: RunSettings, runs: Replications, run: int) -> None:
    streams = runs.streams[run]
    draw = uniform(streams, OTHER_STREAM)
    restart(settings.start_states, settings.start_thresholds, draw, runs.states[run])
    runs.ages[run] = runs.last_paid[run] = 0
    if settings.decay == TOTAL:
        # The nth episodes of two policies stay paired, however long the earlier ones were.
        streams[OUTCOME_STREAM] = np.uint64(uniform(streams, OTHER_STREAM) * 2.0**63)


@inline
def _stops(
    dynamics: Dynamics, settings: RunSettings, runs: Replications, run: int, earned: float
) -> bool:
    """Whether an undiscounted episode has come to rest, or has lasted too long to wait for."""
    state, age = runs.states[run], runs.ages[run]
    if earned != 0.0:
        runs.last_paid[run] = age
    elif not differ(state, runs.previous[run]) and absorbs(dynamics, state):
        return True
    if age < settings.longest_episode:
        return False
    runs.totals[run, CUT] += 1
    runs.totals[run, CUT_EARNING] += 2 * runs.last_paid[run] > age
    return True


@inline
def _choose(worker: Worker, state: Ints, events: int, answer: int) -> int:
    """The action as remembered, or as compiled, or else Python's `answer`."""
    number = number_of(worker.seen, state, True) if len(worker.seen_actions) else ABSENT
    if number != ABSENT and worker.seen_actions[number] != UNKNOWN:
        return int(worker.seen_actions[number])
    if worker.policy.address != 0:
        answer = call_policy(worker.policy.address, (worker.policy.parameters, state, events))
    if number != ABSENT and answer != IN_PARTS:
        worker.seen_actions[number] = answer
    return answer


@inline
def _random_action(dynamics: Dynamics, streams: Streams) -> int:
    for station in range(len(dynamics.parts)):
        first, last = dynamics.first_slots[station], dynamics.first_slots[station + 1]
        if dynamics.strides[station] > 1:  # all its choices are offered
            dynamics.parts[station] = int(uniform(streams, OTHER_STREAM) * (last - first - 0.5))
            continue
        dynamics.parts[station] = legal = 0
        for slot in range(first, last):
            if dynamics.mask[slot] != 0:
                legal += 1
                if legal * uniform(streams, OTHER_STREAM) < 1.0:
                    dynamics.parts[station] = slot - first
    return nearest_legal(dynamics, IN_PARTS)


@inline
def _record(runs: Replications, run: int) -> None:
    if runs.records[run] < runs.visited.shape[1]:
        copy_state(runs.states[run], runs.visited[run, runs.records[run]])
        runs.records[run] += 1
