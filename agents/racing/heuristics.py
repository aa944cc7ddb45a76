"""Choosing among a model's heuristics."""

import numpy as np

from sojourn.agents.policies import as_policy
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy


def best_heuristic(
    model: Model, discount: float | None, steps: int, seed: int
) -> StatePolicy | None:
    """With so many steps for each. None if the model has no stable one."""
    arena = ModelArena(Codec(model), discount)
    rules = [as_policy(arena.codec, rule) for rule in model.heuristics().values()]
    if not rules:
        return None
    race = Race(arena, rules, Budget(steps=steps * len(rules)), np.random.default_rng(seed))
    best = race.ranking()[0]
    return rules[best] if race.value(best).mean > -np.inf else None
