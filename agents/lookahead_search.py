"""Choosing a lookahead's base policy and depth by a race, within a limit on a decision's time."""

from collections.abc import Sequence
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
_DEPTHS = (2, 4, 8, 16, 32)
_RACED_DECISIONS = 2000  # of each entrant; their scenarios are cut to afford these
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 2, 512
_SECONDS_PER_STEP = 1e-6  # assumed under a budget of steps, so that the seed fixes the result


def best_lookahead(
    arena: ModelArena,
    bases: Sequence[StatePolicy],
    gain: float,
    budget: Budget,
    generator: np.random.Generator,
) -> Lookahead | None:
    """On one of `bases`, or on the lowest action. None if the model is too slow for any."""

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
    for base in bases:
        if isinstance(base, Lookahead):  # its w ends the lookahead
            kinds += [base]
        elif compile_policy(base, dynamics_of(arena.model)) is not None:
            kinds += [Lookahead(arena.codec, arena.discount, base)]
    whole = budget.seconds or _SECONDS_PER_STEP * budget.steps
    trial = min(whole / len(kinds) / _RACED_DECISIONS, LONGEST_DECISION / 2)
    with suppress(OutOfTimeError), budget.enforced():
        entrants = []
        for like in kinds:
            affordable = trial / seconds(made(like, 2, 1)) * 2  # depth times scenarios
            depths = [1] * bool(like.parameters[GAIN + 1 :].any()) + list(_DEPTHS)
            depths = [each for each in depths if affordable / each >= _FEWEST_SCENARIOS]
            entrants += [made(like, depth, affordable / depth) for depth in depths]
        if entrants:
            best = entrants[Race(arena, entrants, budget.portion(0.9), generator).ranking()[0]]
            return made(
                best, best.depth, best.scenarios * max(LONGEST_DECISION / 2 / seconds(best), 1)
            )
    return None
