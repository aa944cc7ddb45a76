"""A model as a native Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sojourn.envs.engine.process import action_offset, was_mended
from sojourn.envs.gym_api.copies import Copies
from sojourn.envs.gym_api.env import check_is_model, require_legal, starting_states, warn_at_limit
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_choice, check_flag, check_integer
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError

MAX_COPIES = 1_000_000


class SemiMarkovVectorEnv(VectorEnv[Any, Any, Any]):
    """Copies of `SemiMarkovEnv` that one compiled loop steps.

    `info` holds an array for each key of `SemiMarkovEnv`'s, and Gymnasium's `_key` beside it,
    which is false where a copy was reset instead of stepped.

    Args:
        model: The problem.
        num_envs: The number of copies.
        max_episode_steps: Truncate each episode after this many steps. None or -1 never does.
        observation: As for `SemiMarkovEnv`.
        strict: As for `SemiMarkovEnv`. After its error no copy has moved.
        autoreset_mode: When a copy whose episode has ended starts again: in the next step
            (Gymnasium's default), in the same step, or only through `options["reset_mask"]`.
        render_mode: None. To draw, use `SemiMarkovEnv` or `vectorization_mode="sync"`.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": [],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        model: Model,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        observation: str | None = None,
        strict: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
    ) -> None:
        self.model = check_is_model("SemiMarkovVectorEnv", model)
        if render_mode is not None:
            raise SojournError(
                "The native vector environment does not render. Pass vectorization_mode='sync' "
                "to gym.make_vec, or leave render_mode out."
            )
        self.num_envs = check_integer("num_envs", num_envs, 1, MAX_COPIES)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = check_integer("max_episode_steps", max_episode_steps, 1)
        self.strict = check_flag("strict", strict)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.codec = Codec(model, observation)
        self.single_observation_space = self.codec.observation_space()
        self.single_action_space = self.codec.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._copies: Copies | None = None
        self._ended, self._all = np.zeros(self.num_envs, bool), np.ones(self.num_envs, bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start again.

        `options["state"]` names one state for all copies, or one for each. Later episodes begin
        at the model's own start. `options["reset_mask"]` picks the copies to reset.
        """
        super().reset(seed=None if seed is None else check_integer("seed", seed))
        states = starting_states(self.codec, self.np_random, options, self.num_envs)
        which = (options or {}).get("reset_mask")
        if which is None:
            which = np.ones(self.num_envs, bool)
            self._copies = Copies(self.model, states, self.max_episode_steps, self.np_random)
        else:
            which = np.array(which)
            if which.shape != (self.num_envs,) or which.dtype != bool:
                raise SojournError(f"options['reset_mask'] must hold {self.num_envs} booleans.")
            self._started().restart(which, states[which])
        self._ended &= ~which
        return self._observe(), _flagged({"action_mask": self._started().masks.copy()}, which)

    def step(self, actions: Any) -> tuple[Array, Floats, Flags, Flags, dict[str, Any]]:
        copies, resting = self._started(), self._ended
        indices = self._indices(np.asarray(actions))
        if self.autoreset_mode is AutoresetMode.DISABLED and resting.any():
            raise gym.error.ResetNeeded(
                f"The episode of copy {resting.argmax()} has ended. "
                "Call reset(options={'reset_mask': ...}) before step()."
            )
        if self.strict:
            require_legal(self.model, copies.states[~resting], indices[~resting])
        if self._np_random is not copies.seeded_by:  # as a copy gets one in tree search
            copies.seed(self.np_random)
        stays = copies.step(indices, resting)
        if self.model.unlimited:
            warn_at_limit(self.model, copies.states)
        facts = {
            "duration": stays.durations,
            "lump_reward": stays.lumps,
            "reward_rate": stays.rates,
            "illegal_action": was_mended(self.model, indices, stays.actions),
        }
        info = _flagged(facts, ~resting)
        ended = stays.terminated | stays.truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            if ended.any():
                info |= self._final_info(facts, ended)
            copies.restart_from_start(ended, self.np_random)
        else:
            copies.restart_from_start(resting, self.np_random)
            self._ended = ended
        info["action_mask"], info["_action_mask"] = copies.masks.copy(), self._all.copy()
        rewards = stays.rates * stays.durations
        rewards += stays.lumps
        return self._observe(), rewards, stays.terminated, stays.truncated, info

    def action_masks(self) -> Flags:
        """(num_envs, choices): the legal choices of each copy's present state."""
        if self._copies is None:
            return self.model.action_masks([self.model.start] * self.num_envs).astype(bool)
        return self._copies.masks.astype(bool)

    def _started(self) -> Copies:
        if self._copies is None:
            raise gym.error.ResetNeeded("Call reset(), for all copies, first.")
        return self._copies

    def _indices(self, actions: Array) -> Ints:
        model = self.model
        plain = len(model.choices) == 1 and actions.shape == (self.num_envs,)
        if plain and actions.dtype == np.int64 and not self.codec.real_actions:
            indices = actions - offset if (offset := action_offset(model)) else actions
            unsigned = indices.view(np.uint64)  # so that a negative one looks huge
            if unsigned[unsigned.argmax()] < model.choices[0]:  # argmax is quicker than max
                return indices
        return self.codec.to_indices(actions, self.num_envs)

    def _observe(self) -> Any:
        return self.codec.to_observations(self._started().states)

    def _final_info(self, facts: dict[str, Array], ended: Flags) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, object)
        last_seen = self.codec.each_observation(self._started().states[ended])
        observations[ended] = np.fromiter(last_seen, object)
        facts = {**facts, "action_mask": self._started().masks}
        last = _flagged({key: values.copy() for key, values in facts.items()}, ended)
        return _flagged({"final_obs": observations, "final_info": last}, ended)


def _flagged(values: dict[str, Any], present: Flags) -> dict[str, Any]:
    return values | {f"_{key}": present.copy() for key in values}
