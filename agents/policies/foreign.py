"""A user's policy as a function from a model's states to legal actions."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.policies.asking import Asker, Masks, PolicyLike, draw_actions, keeps_own_memory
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
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints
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
        return self._ask(self.model.start_states[:1], np.ones(1, bool))[1] is not None

    def keeps_own_memory(self, states: Ints) -> bool:
        return not self.asker.is_random and keeps_own_memory(
            lambda order: self._decide(states[order]).tolist(), len(states)
        )

    def remembered(self, states: Ints) -> StatePolicy:
        """A copy that a rollout asks only once about a state, if it repeats itself in these."""
        if self.asker.is_random or not np.array_equal(self._decide(states), self._decide(states)):
            return self
        twin = copy.copy(self)
        vars(twin)["_is_remembered"] = True
        return twin

    def probabilities(self, states: Ints) -> Floats:
        """Those that a random policy gives, legal or not."""
        ask = self.asker.probabilities
        return _by_blocks(lambda block: ask(*self._question(block), len(block)), states)

    def actor(self, generator: np.random.Generator) -> Actor | None:
        """The policy at work in a set of replications, if `decide` will not do for that."""
        memory = None

        def draw(states: Ints, asking: Ints, starts: Flags) -> Ints:
            return self._draw(states[asking], generator.random(len(states))[asking])

        def remember(states: Ints, asking: Ints, starts: Flags) -> Ints:
            nonlocal memory  # only the policy knows its layout, so the batch is always whole
            actions, memory = self._ask(states, starts, memory)
            return self._mended(states, actions)[asking]

        if self.asker.is_random:
            return draw
        return remember if self.asker.may_remember else None

    def _decide(self, states: Ints) -> Ints:
        if self.asker.is_random:
            return self._draw(states, self._generator.random(len(states)))
        return self._mended(states, self._first_answers(states))

    def breaks_mask(self, states: Ints) -> Flags:
        """Where it takes an illegal action, or may."""
        if self.asker.is_random:
            asked = self.probabilities(states)
            return np.asarray((asked - mended_chances(self.model, states, asked) > _MASKED).any(1))
        actions = self._first_answers(states)
        return actions_differ(legal_actions(self.model, states, actions), actions)

    def _first_answers(self, states: Ints) -> Ints:
        return _by_blocks(lambda block: self._ask(block, np.ones(len(block), bool))[0], states)

    def _draw(self, states: Ints, draws: Floats) -> Ints:
        return self._mended(states, draw_actions(self.probabilities(states), draws))

    def _mended(self, states: Ints, asked: Ints) -> Ints:
        taken = legal_actions(self.model, states, asked)
        self._answers += len(states)
        self._illegal_answers += int(was_mended(self.model, asked, taken).sum())
        return taken

    def _illegal_share(self, states: Ints) -> float:
        return self._illegal_answers / max(self._answers, 1)

    def _ask(self, states: Ints, starts: Flags, memory: Any = None) -> tuple[Ints, Any]:
        actions, memory = self.asker.actions(*self._question(states), starts, memory)
        return self.codec.to_indices(actions, len(states)), memory

    def _question(self, states: Ints) -> tuple[Any, Masks]:
        observations = self.codec.to_observations(states)
        return observations, lambda: self.model.action_masks(states).astype(bool)


class Transplanted(StatePolicy):
    """One of our policies, at work in another model with the same states and actions."""

    def __init__(self, codec: Codec, policy: StatePolicy) -> None:
        super().__init__(codec)
        self.policy = policy

    def _decide(self, states: Ints) -> Ints:
        actions = decide(self.policy, check_states(self.policy.model, states))
        parts = np.minimum(as_parts(self.policy.model, actions), np.array(self.model.choices) - 1)
        return legal_actions(self.model, states, from_parts(self.model, parts))


class ListedActions(StatePolicy):
    """An action for each state of the table."""

    def __init__(self, codec: Codec, actions: Array) -> None:
        super().__init__(codec)
        self._table = _listed_table(codec.model, len(actions))
        # A single number for an action of several parts is its index, as `evaluate` reports it.
        numbered = actions.ndim == 1 and len(codec.model.choices) > 1
        if numbered and np.isin(actions, np.arange(codec.model.n_actions)).all():
            self._actions = actions.astype(np.int64)
        else:
            self._actions = codec.to_indices(actions, len(actions))

    def breaks_mask(self, states: Ints) -> Flags:
        return actions_differ(self._decide(states), self._listed(states))

    def _decide(self, states: Ints) -> Ints:
        return legal_actions(self.model, states, self._listed(states))

    def _listed(self, states: Ints) -> Ints:
        return self._actions.take(self._table.index_of(states), axis=0, mode="clip")


class ListedProbabilities:
    """A row of probabilities for each state of the table."""

    def __init__(self, codec: Codec, probabilities: Array) -> None:
        self._codec, self._probabilities = codec, probabilities
        self._table = _listed_table(codec.model, len(probabilities))

    def action_probabilities(self, observations: Any) -> Array:
        rows = self._table.index_of(self._codec.to_states(observations)[0])
        return np.asarray(self._probabilities.take(rows, axis=0, mode="clip"))


def listed_policy(codec: Codec, listing: ArrayLike) -> ListedActions | ListedProbabilities:
    array = np.array(listing)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise SojournError(
            "An array that is a policy holds an action, or a row of probabilities, for each state. "
            f"This one has shape {array.shape} and type {array.dtype}."
        )
    if array.ndim == 2 and array.shape[1] != len(codec.model.choices):
        return ListedProbabilities(codec, array)
    return ListedActions(codec, array)


def _listed_table(model: Model, count: int) -> TransitionTable:
    """The table whose states a list of `count` follows. The list may lack the last."""
    episodic = model.source if isinstance(model, RestartingModel) else model
    table = model.table if count == model.table.n_states else episodic.table
    # An environment's observations leave out the end state that its table adds last.
    least = table.n_states - (tuple(table.state_vectors[-1].tolist()) == episodic.terminal_state)
    if not least <= count <= table.n_states:
        raise SojournError(
            f"The policy lists {count:,} states, but {model.name} has {least:,}. Give one "
            "entry for each of table.state_vectors, in that order."
        )
    return table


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


def mended_chances(model: Model, states: Ints, asked: Floats) -> Floats:
    """Each illegal action's chance goes to the action that replaces it."""
    taken = np.zeros_like(asked)
    for action in np.flatnonzero(asked.any(axis=0)):
        rows = np.flatnonzero(asked[:, action])
        legal = legal_actions(model, states[rows], np.full(len(rows), action))
        taken[rows, legal] += asked[rows, action]
    return taken


def _by_blocks(ask: Callable[[Ints], Array], states: Ints) -> Array:
    return np.concatenate([ask(states[at : at + _BLOCK]) for at in range(0, len(states), _BLOCK)])
