"""The gap to the optimum, inside the user's own Stable-Baselines3 training."""

import math
from contextlib import suppress

import gymnasium as gym

from sojourn.agents.baselines.sb3.periodic import PeriodicLog
from sojourn.agents.racing.statistics import shortfall
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.gym_api.wrapper_checks import is_normalizing, layers_of, leaves_problem
from sojourn.envs.support.arguments import check_integer, check_number
from sojourn.envs.support.errors import SojournError, warn
from sojourn.evaluation.comparison.problem import Optimum, Problem
from sojourn.evaluation.records.runs import Scoring
from sojourn.evaluation.statistics import simulated_gap


class GapCallback(PeriodicLog):
    """Logs `eval/gap` and `eval/value` of the deterministic policy, and keeps them in `history`.

    With a table they are exact. Otherwise they are simulated, with the 95% intervals
    `eval/gap_half_width` and `eval/half_width`. Where no optimum is known, it logs
    `eval/estimated_gap` and `eval/gap_at_least` of `estimate_gap` in place of the gap. The training
    is the same with or without it.

    Args:
        env: The problem to score on. It is never stepped, so it may be that of the training,
            even under `VecNormalize`: the model keeps its scaling, and rewards are the true ones.
        discount: The factor per unit of time, 1 for total reward, or None for the long run.
        every: The steps of training between two measurements. There is also one at the end.
        optimum: The optimal reward, if you know it and there is no table. A cost is negative.
        steps: The length of each simulation.
        gap_seconds: The time for each estimate of the gap, where there is no optimum. 0 for none.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        every: int = 10_000,
        optimum: float | None = None,
        steps: int = 20_000,
        gap_seconds: float = 10,
    ) -> None:
        super().__init__(every)
        gap_seconds = check_number("gap_seconds", gap_seconds)
        scoring = Scoring(check_integer("steps", steps, 1), 0)
        self._problem = problem = Problem(_one_unscaled(env), discount, scoring)
        if optimum is None:
            with problem.warned():
                found = problem.find_optimum()
        else:
            found = Optimum(value=check_number("optimum", optimum, None))
        self.optimum, self._optimal_batches = found.value, found.batches
        self._gap_seconds = gap_seconds * (found.value is None and problem.table is None)
        if found.value is None and not self._gap_seconds:
            remedy = "Only eval/value is logged. If you know the optimum, pass optimum=."
            warn(f"{found.why_unknown} {remedy}")

    def _measure(self) -> dict[str, float]:
        evaluation = None
        with suppress(SojournError):  # a policy with a memory can only be simulated
            evaluation = self._problem.evaluate(self.model)
        if evaluation is not None:
            figures = {"value": evaluation.value}
        else:
            simulation = self._problem.simulate(self.model)
            figures = {"value": simulation.mean, "half_width": simulation.half_width}
            if self.optimum and math.isfinite(self.optimum) and simulation.stable is not False:
                found = simulated_gap(simulation.batches, self.optimum, self._optimal_batches)
                return {"gap": found.mean, "gap_half_width": found.half_width, **figures}
            if self._gap_seconds and simulation.stable is not False:
                estimate = self._problem.estimate_gap(self.model, self._gap_seconds)
                figures["estimated_gap"] = estimate.mean
                figures["estimated_gap_half_width"] = estimate.half_width
                figures["gap_at_least"] = estimate.at_least
        gap = None if self.optimum is None else shortfall(figures["value"], self.optimum)
        return figures if gap is None else {"gap": gap, **figures}


def _one_unscaled(env: EnvLike) -> EnvLike:
    """One copy of the problem, without the running statistics that belong to the training."""
    outer, *inner = layers_of(env)
    is_scaling = is_normalizing(outer) or hasattr(type(outer), "normalize_obs")  # VecNormalize
    is_batching = not isinstance(outer, gym.Env) and leaves_problem(outer)
    return _one_unscaled(inner[0]) if is_scaling or is_batching else env
