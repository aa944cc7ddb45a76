"""Choosing a lookahead's base policy and depth by a race, within a limit on a decision's time."""

from contextlib import suppress

import numpy as np

from sojourn.agents.greedy.lookahead import GAIN, Lookahead
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.envs.engine.policy import compile_policy
from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.deadline import OutOfTimeError

LONGEST_DECISION = 5e-3  # seconds, for any policy that a search returns
_USUAL_DECISION = LONGEST_DECISION / 2
_DEPTHS = (2, 4, 8, 16, 32)
_RACED_DECISIONS = 2000  # of each entrant; their scenarios are cut to afford these
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 2, 512
_SECONDS_PER_STEP = 1e-6  # assumed under a budget of steps, so that the seed fixes the result


def decisions_in(budget: Budget) -> float:
    """Of the lookahead that `best_lookahead` would return."""
    return _seconds_of(budget) / _USUAL_DECISION


def _seconds_of(budget: Budget) -> float:
    return budget.seconds or _SECONDS_PER_STEP * budget.steps


def best_lookahead(
    arena: ModelArena,
    base: StatePolicy,
    gain: float,
    budget: Budget,
    generator: np.random.Generator,
) -> Lookahead | None:
    """On `base`, or on the lowest action. None if the model is too slow for any."""

    def seconds(policy: Lookahead) -> float:
        return (
            arena.seconds_per_decision(policy)
            if budget.seconds
            else _SECONDS_PER_STEP * policy.work
        )

    def made(like: Lookahead, depth: int, scenarios: float) -> Lookahead:
        parameters, count = like.parameters.copy(), int(min(scenarios, _MOST_SCENARIOS))
        parameters[GAIN] = gain
        return Lookahead(arena.codec, arena.discount, like.base, depth, count, parameters)

    kinds = [Lookahead(arena.codec, arena.discount)]
    if isinstance(base, Lookahead):  # its w ends the lookahead
        kinds += [base]
    elif compile_policy(base, dynamics_of(arena.model)) is not None:
        kinds += [Lookahead(arena.codec, arena.discount, base)]
    trial = min(_seconds_of(budget) / len(kinds) / _RACED_DECISIONS, _USUAL_DECISION)
    with suppress(OutOfTimeError), budget.enforced():
        entrants = []
        for like in kinds:
            affordable = trial / seconds(made(like, 2, 1)) * 2  # depth times scenarios
            depths = [1] * bool(like.parameters[GAIN + 1 :].any()) + list(_DEPTHS)
            depths = [each for each in depths if affordable / each >= _FEWEST_SCENARIOS]
            entrants += [made(like, depth, affordable / depth) for depth in depths]
        if entrants:
            best = entrants[Race(arena, entrants, budget.portion(0.9), generator).ranking()[0]]
            return made(best, best.depth, best.scenarios * max(_USUAL_DECISION / seconds(best), 1))
    return None
