"""Calling a user's policy, whatever arguments it takes, and noticing if it keeps a memory."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from sojourn.agents.policies.batches import is_whole, map_arrays, split
from sojourn.agents.policies.scaling import missing_wrappers, scale
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError

REMEDY = (
    "Keep it in the state of a method predict(observations, state, episode_start) that returns "
    "(actions, state), with an entry for each observation. simulate() carries that."
)
SHARED_MEMORY = (
    "This policy keeps a memory of its own: its action depends on what it was asked before. It is "
    f"asked about many replications in turn, so this figure is not its true one. {REMEDY}"
)
_LONGEST_CYCLE, _REPEATS = 8, 3
_ROUNDING = 1e-4  # of probabilities in single precision, summed over many actions


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    @property
    def predict(self) -> Callable[..., Any]: ...


class RandomPredictor(Protocol):
    """A random policy that gives a row of probabilities for each observation of a batch."""

    @property
    def action_probabilities(self) -> Callable[..., Any]: ...


#: What every public call takes as `policy`. A function maps one observation to an action, and an
#: array holds an action, or a row of probabilities, for each state of the table.
PolicyLike: TypeAlias = Predictor | RandomPredictor | Callable[[Any], Any] | Array
Masks: TypeAlias = Callable[[], Flags | None]


class Asker:
    """Asks about batches of observations from `space`, which have been through `wrappers`."""

    def __init__(
        self,
        policy: Any,
        space: gym.Space[Any],
        choices: tuple[int, ...],
        wrappers: Sequence[Any] = (),
    ) -> None:
        if getattr(policy, "__name__", None) == "predict":  # `model.predict` stands for the model
            policy = getattr(policy, "__self__", policy)
        self.is_random = callable(getattr(policy, "action_probabilities", None))
        self.takes_batches = self.is_random or hasattr(policy, "predict")
        if not (self.takes_batches or callable(policy)):
            raise SojournError(
                "A policy is an object with predict(), a function from observation to action, or "
                f"an array of actions, not {policy!r}."
            )
        self._call = getattr(
            policy, "action_probabilities" if self.is_random else "predict", policy
        )
        parameters = inspect.signature(self._call).parameters if self.takes_batches else {}
        self._accepted = set(parameters)
        self._takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        self._choices = choices
        self._wrappers = missing_wrappers(policy, space, wrappers)

    @property
    def may_remember(self) -> bool:
        named = bool(self._accepted & {"state", "episode_start"})
        return not self.is_random and (named or self._takes_any)

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._accepted

    def actions(
        self, observations: Any, masks: Masks, starts: Flags, memory: Any = None
    ) -> tuple[Any, Any]:
        """A batch or list of actions, and the memory for the next call, if it keeps one."""
        if not self.takes_batches:
            return self.each_action(split(observations)), None
        options = self._masks(masks)
        if self._takes_any or "deterministic" in self._accepted:
            options["deterministic"] = True
        if memory is not None or self._accepted >= {"state", "episode_start"}:
            options["state"] = memory
        if "episode_start" in self._accepted or (self._takes_any and memory is not None):
            options["episode_start"] = starts
        answer = self._call(scale(self._wrappers, observations), **options)
        if not isinstance(answer, tuple):
            return answer, None
        takes_state = self._takes_any or "state" in self._accepted
        memory = answer[1] if takes_state and len(answer) == 2 else None
        is_empty = isinstance(memory, dict | list | tuple) and not memory
        return answer[0], None if is_empty else memory

    def each_action(self, observations: Sequence[Any]) -> list[Any]:
        """What a function gives for each observation."""
        actions = []
        try:
            for observation in observations:
                actions.append(self._call(observation))
        except (TypeError, LookupError, ValueError) as error:
            if self._needs_integers(observation):
                raise SojournError(
                    f"The policy failed on {observation!r} ({type(error).__name__}: {error}). "
                    "Observations are floats, as networks want them, and it needs whole numbers, "
                    "as for an index or a key. Convert with int(...) or observation.astype(int)."
                ) from error
            raise
        return actions

    def probabilities(self, observations: Any, masks: Masks, count: int) -> Floats:
        """(count, actions), with the actions of several parts in row-major order."""
        given = self._call(scale(self._wrappers, observations), **self._masks(masks))
        rows = np.asarray(given.detach() if hasattr(given, "detach") else given, np.float64)
        total = int(np.prod(self._choices))
        # Rows that hold each part's probabilities in turn add up to the number of parts.
        by_part = rows.shape == (count, sum(self._choices)) and rows[0].sum() > 1.5
        if not by_part and rows.shape != (count, total):
            raise SojournError(
                f"action_probabilities must give an array of shape ({count}, {total}): a row for "
                f"each observation and a column for each action. It gave {rows.shape}."
            )
        joint = np.ones((count, 1))
        for part in np.split(rows, np.cumsum(self._choices)[:-1], axis=1) if by_part else [rows]:
            joint = (joint[:, :, None] * _distributions(part)[:, None, :]).reshape(count, -1)
        return joint

    def _masks(self, masks: Masks) -> dict[str, Any]:
        return {"action_masks": masks()} if self.takes_masks else {}

    def _needs_integers(self, observation: Any) -> bool:
        def whole(part: Any) -> Any:
            return part.astype(np.int64) if isinstance(part, np.ndarray) else part

        try:
            if not is_whole(observation):
                return False
            self._call(map_arrays(whole, observation))
        except Exception:  # the user's own code, whose first error is the one to show
            return False
        return True


def draw_actions(probabilities: Floats, draws: Floats) -> Ints:
    """The column of each row on which its uniform draw falls."""
    thresholds = np.cumsum(probabilities, axis=1)
    return np.asarray((thresholds <= draws[:, None] * thresholds[:, -1:]).sum(axis=1))


def _distributions(rows: Floats) -> Floats:
    sums = rows.sum(axis=1, keepdims=True)
    valid = (rows >= 0).all(axis=1) & (np.abs(sums[:, 0] - 1) <= _ROUNDING)
    if not valid.all():
        raise SojournError(
            "A policy's probabilities must be at least 0 and sum to 1 in each state, but one row "
            f"is {np.array2string(rows[valid.argmin()], threshold=20)}. If those are scores or "
            "Q-values, take their argmax or softmax first."
        )
    return np.asarray(rows / sums)


def keeps_own_memory(ask: Callable[[Ints], list[Any]], count: int) -> bool:
    """Whether its answers repeat, as chance would not have them, yet depend on what came before.

    Args:
        ask: Gives the actions for `count` observations, which it puts in the order given.
    """
    given, shuffled = np.arange(count), np.random.default_rng(0).permutation(count)

    def answer(order: Ints) -> dict[int, Any]:
        return dict(zip(order.tolist(), ask(order), strict=True))

    with suppress(Exception):  # the user's own code, which has already served for what was asked
        if answer(given) != answer(shuffled) and (cycle := _cycle_of(lambda: answer(given))):
            return len(cycle) > 1 or _cycle_of(lambda: answer(shuffled)) not in ([], cycle)
    return False


def _cycle_of(answer: Callable[[], object]) -> list[object]:
    """The answers that keep coming round, if any do."""
    answers: list[object] = []
    for _ in range(_REPEATS * _LONGEST_CYCLE + 1):
        answers.append(answer())
        for period in range(1, len(answers) // _REPEATS + 1):
            if answers[-_REPEATS * period :] == _REPEATS * answers[-period:]:
                return answers[-period:]
    return []
