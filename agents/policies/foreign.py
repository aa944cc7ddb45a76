"""A user's policy as a function from a model's states to legal actions."""

from typing import Any

import numpy as np

from sojourn.agents.policies.asking import Asker, Masks, PolicyLike, draw_actions
from sojourn.agents.policies.listed import listed_policy
from sojourn.agents.policies.own_memory import keeps_own_memory
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import (
    actions_differ,
    as_parts,
    check_states,
    from_parts,
    kernels_of,
    legal_actions,
    was_mended,
)
from sojourn.envs.engine.rollouts import Actor
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError

_BLOCK = 65_536
_MASKED = 1e-12  # a chance that a large negative logit may leave


class ForeignPolicy(StatePolicy):
    """A policy that is asked through observations. It may be random, or have a memory.

    Outside an `actor`, every state is put to it as the first of an episode.
    """

    _is_remembered = False

    def __init__(self, codec: Codec, policy: PolicyLike) -> None:
        super().__init__(codec)
        self.asker = Asker(policy, codec.observation_space(), codec.model.choices, codec.wrappers)
        self._generator = np.random.default_rng(0)
        self._answers = self._illegal_answers = 0

    def has_memory(self) -> bool:
        if not self.asker.may_remember:
            return False
        return self._ask(self.model.start_states[:1], np.ones(1, bool), None)[1] is not None

    def keeps_own_memory(self, states: Ints) -> bool:
        return not self.asker.is_random and keeps_own_memory(
            lambda order: self._decide(states[order]).tolist(), len(states)
        )

    def probabilities(self, states: Ints) -> Floats:
        """Those that a random policy gives, legal or not."""
        return np.concatenate(
            [
                self.asker.probabilities(
                    self.codec.to_observations(block), self._masks(block), len(block)
                )
                for block in _blocks(states)
            ]
        )

    def actor(self, generator: np.random.Generator) -> Actor | None:
        """The policy at work in a set of replications, if `decide` will not do for that."""
        memory = None

        def draw(states: Ints, asking: Ints, starts: Flags) -> Ints:
            return self._draw(states[asking], generator.random(len(states))[asking])

        def remember(states: Ints, asking: Ints, starts: Flags) -> Ints:
            nonlocal memory  # only the policy knows its layout, so the batch is always whole
            actions, memory = self._ask(states, starts, memory)
            return actions[asking]

        if self.asker.is_random:
            return draw
        return remember if self.asker.may_remember else None

    def _decide(self, states: Ints) -> Ints:
        if self.asker.is_random:
            return self._draw(states, self._generator.random(len(states)))
        answers = [self._ask(block, np.ones(len(block), bool), None) for block in _blocks(states)]
        return np.concatenate([actions for actions, _ in answers])

    def breaks_mask(self, states: Ints) -> Flags:
        """Where it takes an illegal action, or may."""
        if not self.asker.is_random:
            blocks = _blocks(states)
            answers = [self._asked(block, np.ones(len(block), bool), None)[0] for block in blocks]
            actions = np.concatenate(answers)
            return actions_differ(legal_actions(self.model, states, actions), actions)
        found = np.zeros(len(states), bool)
        for action, chances in enumerate(self.probabilities(states).T):
            is_replaced = legal_actions(self.model, states, np.full(len(states), action)) != action
            found |= is_replaced & (chances > _MASKED)
        return found

    def _draw(self, states: Ints, draws: Floats) -> Ints:
        return self._mended(states, draw_actions(self.probabilities(states), draws))

    def _ask(self, states: Ints, starts: Flags, memory: Any) -> tuple[Ints, Any]:
        actions, memory = self._asked(states, starts, memory)
        return self._mended(states, actions), memory

    def _mended(self, states: Ints, asked: Ints) -> Ints:
        taken = legal_actions(self.model, states, asked)
        self._answers += len(states)
        self._illegal_answers += int(was_mended(self.model, asked, taken).sum())
        return taken

    def _illegal_share(self, states: Ints) -> float:
        return self._illegal_answers / max(self._answers, 1)

    def _asked(self, states: Ints, starts: Flags, memory: Any) -> tuple[Ints, Any]:
        observations = self.codec.to_observations(states)
        actions, memory = self.asker.actions(observations, self._masks(states), starts, memory)
        return self.codec.to_indices(actions, len(states)), memory

    def _masks(self, states: Ints) -> Masks:
        return lambda: self.model.action_masks(states).astype(bool)


class Transplanted(StatePolicy):
    """One of our policies, at work in another model with the same states and actions."""

    def __init__(self, codec: Codec, policy: StatePolicy) -> None:
        super().__init__(codec)
        self.policy = policy

    def _decide(self, states: Ints) -> Ints:
        actions = decide(self.policy, check_states(self.policy.model, states))
        parts = np.minimum(as_parts(self.policy.model, actions), np.array(self.model.choices) - 1)
        return legal_actions(self.model, states, from_parts(self.model, parts))


def as_policy(codec: Codec, policy: PolicyLike) -> StatePolicy:
    """`policy`, as it acts in the problem of `codec`."""
    if isinstance(policy, np.ndarray | list | tuple):
        policy = listed_policy(codec, policy)
    if not (isinstance(policy, StatePolicy) and getattr(policy, "has_model", True)):
        return ForeignPolicy(codec, policy)
    ours, theirs = codec.model, policy.model
    if len(ours.high) != len(theirs.high) or ours.choices[1:] != theirs.choices[1:]:
        raise SojournError(
            f"This policy is for {theirs.name}, whose states or actions are not those of "
            f"{ours.name}. Pass the environment that it was made for."
        )
    return policy if same_dynamics(ours, theirs) else Transplanted(codec, policy)


def same_dynamics(one: Model, other: Model) -> bool:
    """Whether two models run the same code on the same numbers."""
    if one is other:
        return True
    first, second = kernels_of(one, False), kernels_of(other, False)
    return (
        first.identity == second.identity
        and one.choices == other.choices
        and np.array_equal(one.high, other.high)
        and np.array_equal(one.low, other.low)
    )


def _blocks(states: Ints) -> list[Ints]:
    return [states[first : first + _BLOCK] for first in range(0, len(states), _BLOCK)]
