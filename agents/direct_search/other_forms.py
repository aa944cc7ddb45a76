"""The forms that are no network: greedy on one scenario, and a user's own rule."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.direct_search.network_forms import MOST_NUMBERS
from sojourn.agents.greedy.lookahead import CURVES, FIRST_CURVE, Lookahead
from sojourn.envs.support.arrays import Floats, Ints

_HORIZON = 5  # steps, whose rewards make a large change in w
_DEPENDENT = 1e-3  # a curve that adds so little to the others is left out


@dataclass(frozen=True)
class GreedyForm:
    """Tunes the w of a `Lookahead`. The search makes up for the bias of its few scenarios."""

    groups: tuple[Ints, ...]  # of coordinates that share their coefficients
    reward: float  # the size of one step's
    wandered: Floats  # states that a few random actions lead to
    has_a_scale = True

    @property
    def name(self) -> str:
        is_shared = any(len(group) > 1 for group in self.groups)
        return "greedy on one scenario" + ", with shared coefficients" * is_shared

    def directions(self, policy: Lookahead, observations: Floats) -> Any:
        """Orthonormal curves of each group, over the levels that are visited and those beside."""
        observations = np.vstack([observations, self.wandered])
        model, size = policy.model, len(policy.parameters)
        curves = policy.parameters[FIRST_CURVE:].reshape(-1, CURVES)
        columns = [np.eye(size, FIRST_CURVE) * self.reward * [1, _HORIZON]]
        for group in self.groups:
            levels = observations[:, group] - model.low[group]
            beside = np.clip([levels - 1, levels + 1], 0, (model.high - model.low)[group])
            levels = np.vstack([levels, *beside])
            values = np.stack([levels, np.sqrt(levels), levels**2], axis=-1)
            values -= (mean := values.mean(axis=(0, 1)))
            spread = np.einsum("nkc,kc->nk", values, curves[group]).std(axis=0).mean()
            scale = np.maximum(values.std(axis=(0, 1)), 1e-12)
            flat = (values / scale).reshape(-1, CURVES)
            _, sizes, axes = np.linalg.svd(flat / np.sqrt(len(flat)), full_matrices=False)
            sizes = np.where(sizes > _DEPENDENT, sizes, np.inf)
            reach = max(spread, _HORIZON * self.reward / np.sqrt(len(model.high)))
            changes = reach * (axes / sizes[:, None] / scale).T
            block = np.zeros((size, changes.shape[1]))
            block[FIRST_CURVE:].reshape(len(curves), CURVES, -1)[group] = changes
            block[FIRST_CURVE - 1] = -len(group) * mean @ changes
            columns.append(scipy.sparse.csr_array(block))
        return scipy.sparse.hstack(columns, "csr")

    def extensions(
        self, policy: Lookahead, observations: Floats, generator: np.random.Generator
    ) -> list[tuple["GreedyForm", Lookahead]]:
        apart = tuple(np.arange(len(policy.model.high))[:, None])
        is_larger = len(self.groups) < len(apart) <= MOST_NUMBERS / CURVES
        return [(replace(self, groups=apart), policy)] if is_larger else []


@dataclass(frozen=True)
class RuleForm:
    name, has_a_scale = "your rule", False
    scales: Floats

    def directions(self, policy: Any, observations: Floats) -> Any:
        return np.diag(np.maximum(self.scales, np.abs(policy.parameters)))

    def extensions(
        self, policy: Any, observations: Floats, generator: np.random.Generator
    ) -> list[tuple["RuleForm", Any]]:
        return []
