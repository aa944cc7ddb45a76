"""The cell against an event-by-event simulation that uses nothing of the library."""

import math
import random

import gymnasium as gym
import numpy as np
import pytest

from sojourn.envs import TooLargeError, make_model
from sojourn.evaluation import evaluate

CELL = {
    "demand_rates": [0.7, 0.4],
    "processing_times": [0.9, 1.6],
    "processing_cv": [1.3, 0.4],
    "penalties": [10.0, 4.0],
    "buffer": [3, 2],
}
DISCOUNT = 0.6


def simulate_stay(cell, parts, action, draws):
    """The parts after one stay, its length, and the penalty that it really incurred."""
    parts, now, penalty, end = list(parts), 0.0, 0.0, math.inf
    if action:
        end, cv = cell["processing_times"][action - 1], cell["processing_cv"][action - 1]
        end = draws.gammavariate(cv**-2, end * cv**2) if cv else end
    requests = [draws.expovariate(rate) for rate in cell["demand_rates"]]
    while True:
        moment = min(end, *requests)
        starving = sum(
            rate for rate, left in zip(cell["penalties"], parts, strict=True) if not left
        )
        penalty, now = penalty + starving * (moment - now), moment
        if now == end:
            parts[action - 1] += 1
            return parts, now, penalty
        line = requests.index(now)
        requests[line] += draws.expovariate(cell["demand_rates"][line])
        if parts[line]:
            parts[line] -= 1
            if not action:
                return parts, now, penalty


def agrees(samples, expected):
    error = samples.std(axis=0) / math.sqrt(len(samples))
    return (np.abs(samples.mean(axis=0) - expected) <= 4 * error + 2e-4).all()


@pytest.mark.parametrize(
    ("state", "action", "cv"),
    [((2, 1), 1, 1.3), ((0, 2), 1, 1.0), ((1, 0), 2, 0.4), ((3, 1), 2, 0.0), ((0, 2), 0, 0.5)],
)
def test_a_pair_has_the_q_t_p_and_h_of_the_simulation(state, action, cv):
    cell, draws = {**CELL, "processing_cv": [cv, cv]}, random.Random(0)
    stays = [simulate_stay(cell, state, action, draws) for _ in range(30_000)]
    ends, times, penalties = map(np.array, zip(*stays, strict=True))
    table = make_model("ManufacturingCell", **cell).table
    (pair,) = np.flatnonzero(
        (table.pair_states == table.index_of(state)) & (table.pair_actions == action)
    )
    arrived = (ends[:, None] == table.state_vectors).all(axis=2)
    assert agrees(-penalties, table.rewards[pair])
    assert agrees(times, table.times[pair])
    moves = table.transitions[[pair]].toarray()[0]
    assert agrees(arrived, moves)
    rows, kept = table.rows(DISCOUNT), DISCOUNT**times
    assert agrees(arrived * kept[:, None], rows.transitions[[pair]].toarray()[0])
    spread_evenly = penalties / times * (1 - kept) / -math.log(DISCOUNT)
    assert agrees(-spread_evenly, rows.rewards[pair])
    # The simulation is sharp enough to reject an H that ignores how length and outcome are tied.
    assert agrees(arrived * kept[:, None], moves * kept.mean()) == (cv == 0 or action == 0)


def test_the_gain_of_a_heuristic_matches_a_long_simulation():
    draws, parts, totals = random.Random(1), CELL["buffer"], np.zeros((40, 2))
    for batch in totals:
        for _ in range(2000):
            with_room = [line for line in (0, 1) if parts[line] < CELL["buffer"][line]]
            action = 1 + min(with_room, key=parts.__getitem__, default=-1)
            parts, time, penalty = simulate_stay(CELL, parts, action, draws)
            batch += (penalty, time)
    model = make_model("ManufacturingCell", **CELL)
    gain = evaluate(model, model.heuristics()["fewest-parts"]).gain
    assert agrees(totals[:, 0] / totals[:, 1], -gain)


def test_one_line_with_exponential_times_starves_as_often_as_an_m_m_1_k_queue_is_full():
    model = make_model(
        "ManufacturingCell",
        demand_rates=0.8,
        processing_times=1,
        processing_cv=1,
        penalties=1,
        buffer=4,
    )
    full = 0.8**4 / sum(0.8**jobs for jobs in range(5))
    assert -evaluate(model, model.heuristics()["fewest-parts"]).gain == pytest.approx(
        full, abs=1e-6
    )


def test_tuned_levels_beat_the_rules_that_ignore_the_penalties():
    model = make_model("ManufacturingCell", **CELL)
    gains = {name: evaluate(model, rule).gain for name, rule in model.heuristics().items()}
    assert gains.pop("priority-levels") > max(gains.values())


def test_a_stay_of_twelve_lines_matches_the_simulation():
    cell = {key: values * 6 for key, values in CELL.items()} | {"demand_rates": [0.3, 0.1] * 6}
    parts, draws = (1, 2, 0) * 4, random.Random(0)
    stays = [simulate_stay(cell, parts, 3, draws) for _ in range(5000)]
    expected = np.array([[*ends, time, -penalty] for ends, time, penalty in stays])
    copies = gym.make_vec("sojourn/ManufacturingCell-v0", len(stays), **cell)
    copies.reset(seed=0, options={"state": parts})
    ends, rewards, _, _, info = copies.step(np.full(len(stays), 3))
    assert agrees(np.column_stack([ends, info["duration"], rewards]) - expected, 0)


def test_a_stay_with_too_many_requests_is_refused():
    with pytest.raises(TooLargeError, match="outcomes"):
        make_model("ManufacturingCell", demand_rates=[1e9], processing_times=1, penalties=1)
