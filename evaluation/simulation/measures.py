"""The user's own measures of a step, such as a fill rate, added up beside the reward."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sojourn.agents.racing.statistics import ratio_batches, rests_on_few
from sojourn.envs.gym_api.episode_series import EpisodeSeries
from sojourn.envs.gym_api.stepped import Played
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError, warn


class Step(NamedTuple):
    """What a measure is given."""

    observation: Any
    action: Any  #: the policy's, even if the environment took a legal one instead
    reward: float
    next_observation: Any
    duration: float
    info: dict[str, Any]


#: Each gives a number to average over steps, or a pair (part, whole) for a ratio of sums.
Measures: TypeAlias = Mapping[str, Callable[[Step], Any]]


def check_measures(measures: Measures | None) -> Measures:
    given = {} if measures is None else measures
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and callable(measure) for name, measure in given.items()
    ):
        raise SojournError(
            'measures must be a dict from names to functions of a step, such as {"orders": lambda '
            f"step: step.action}}, not {measures!r:.80}."
        )
    return given


class MeasuredSeries(EpisodeSeries):
    """`sums` has each measure's part and whole in turn. Steps weigh as their rewards do."""

    measures: Measures
    sums: Floats

    def _play(self, action: Any) -> Played:
        before = copy.deepcopy(self.observation)  # the environment may reuse its arrays
        played = super()._play(action)
        reward = played.lump + played.rate * played.duration
        step = Step(before, action, reward, played.observation, played.duration, self.env.info)
        pairs = [_pair(name, measure(step)) for name, measure in self.measures.items()]
        self.sums += self._weight * np.ravel(pairs)
        return played


def _pair(name: str, value: Any) -> tuple[float, float]:
    try:
        pair = value if isinstance(value, tuple) else (value, 1.0)
        part, whole = (np.asarray(each, float).item() for each in pair)
    except (TypeError, ValueError):
        part = whole = math.nan
    if not math.isfinite(part + whole):
        raise SojournError(
            f"The measure {name!r} gave {value!r:.80}. It must give a finite number, or a pair "
            "(part, whole) for a ratio of sums."
        )
    return part, whole


def batches_of(name: str, parts: Floats, wholes: Floats) -> Floats:
    """One estimate of a measure for each replication."""
    if not wholes.sum():
        warn(f"The measure {name!r} has no value: the second of its pair summed to 0.")
        return np.full(len(parts), np.nan)
    batches = ratio_batches(parts, wholes)
    if rests_on_few(batches):
        warn(f"The measure {name!r} rests on a rare event, so its interval may miss. Raise steps.")
    return batches
