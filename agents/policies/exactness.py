"""What an exact evaluation needs of a policy: each state's action, or its probabilities."""

from collections.abc import Callable

import numpy as np

from sojourn.agents.policies.asking import REMEDY
from sojourn.agents.policies.foreign import ForeignPolicy, ListedActions, mended_chances
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import actions_differ
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

# A policy is asked about every state again, and again while that is cheap. In a small table that
# is 2,000 more questions, which show one that explores once in 300 times.
_LEAST_BATCH, _MOST_REPEATS, _CHEAP = 256, 8, 20_000
_SAMPLE = 1024  # the most states that are put to it in another order


def fixed_actions(policy: StatePolicy, states: Ints) -> Ints:
    """The action of each state. It is an error if the policy has no single one."""
    if not isinstance(policy, ForeignPolicy):
        return decide(policy, states)
    actions, reason = _probe(policy, states)
    if reason is not None:
        raise SojournError(reason)
    return actions


def why_not_exact(policy: StatePolicy, states: Ints) -> str | None:
    """Why only a simulation can score the policy, judged on `states`. None if a table can."""
    if not isinstance(policy, ForeignPolicy) or policy.asker.is_random:
        return None
    return _probe(policy, states)[1]


def choice_probabilities(policy: StatePolicy, states: Ints) -> Floats | None:
    """The chance of each legal action in each state, if the policy gives its probabilities."""
    if not (isinstance(policy, ForeignPolicy) and policy.asker.is_random):
        return None
    return mended_chances(policy.model, states, policy.probabilities(states))


def doubt_about_masks(policy: StatePolicy, reached: Callable[[], Ints]) -> str | None:
    """A warning if the policy takes an action of which the table knows only that it is illegal."""
    if not (isinstance(policy, ForeignPolicy | ListedActions) and policy.codec.is_foreign):
        return None
    model, states = policy.model, reached()
    is_open = model.action_masks(states).all(axis=1)
    if model.terminal_state is not None:
        is_open |= (states == model.terminal_state).all(axis=1)
    states = states[~is_open]
    if not len(states) or not (breaks := policy.breaks_mask(states)).any():
        return None
    return (
        f"In state {model.state_label(states[breaks.argmax()])} the policy takes an action that "
        f"the mask of {model.name} forbids. It is scored as if it took the nearest legal one, "
        "which may not be what its step() does. Have predict() take action_masks. Or, if step() "
        "does allow that action, pass the environment without its mask."
    )


def _probe(policy: ForeignPolicy, states: Ints) -> tuple[Ints, str | None]:
    # Every batch is the same, since a network's rounding can depend on the batch.
    batch = np.resize(states, (max(len(states), _LEAST_BATCH), states.shape[1]))
    actions = decide(policy, batch)
    if policy.has_memory():
        return actions, (
            "This policy has a memory (its predict returns a state), so its action does not follow "
            "from the observation, and it has no exact value here. Use simulate(), which carries "
            "the state."
        )
    if policy.keeps_own_memory(batch[:: 1 + len(batch) // _SAMPLE]):
        return actions, (
            "This policy keeps a memory of its own: its action depends on what it was asked "
            f"before, so it has no exact value here. {REMEDY}"
        )
    for _ in range(int(np.clip(_CHEAP // len(batch), 1, _MOST_REPEATS))):
        decide(policy, batch[:1])  # shifts the phase of a policy that counts its calls
        changed = actions_differ(decide(policy, batch), actions)
        if changed.any():
            return actions, (
                "This policy is random, or keeps a memory of its own: asked twice about state "
                f"{policy.model.state_label(batch[changed.argmax()])}, it gave two actions. For an "
                "exact value, give it a method action_probabilities(observations) that returns a "
                "row of probabilities for each. Otherwise use simulate()."
            )
    return actions[: len(states)], None
