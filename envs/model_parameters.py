"""What a user's own model holds, in brief, so that a saved agent can tell that it has changed."""

import contextlib
import zlib
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.models.derived import ModelView
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.models.simulator.source import frozen, is_data
from sojourn.envs.support.errors import warn
from sojourn.envs.support.walker import Walk

_LONGEST = 80  # characters
_MOST_ENTRIES = 10_000  # of an array, that are read


def parameters_of(model: Model) -> dict[str, str]:
    """Its public numbers and words, its class's, and the upper-case globals that its code reads.

    One that a file can hold whole has none.
    """
    while isinstance(model, ModelView):
        model = model.source
    if type(model) is ListedModel or recipe_of(model) is not None:
        return {}
    found, own = {}, [kind for kind in type(model).__mro__ if kind not in Simulator.__mro__]
    constants = {name: value for name, value in Walk(own).globals.items() if name.isupper()}
    for name, value in ChainMap(vars(model), *(dict(vars(k)) for k in own), constants).items():
        # An attribute may be anything, and must not bar saving.
        with contextlib.suppress(Exception):
            if name[0] != "_" and (isinstance(value, str) or is_data(value := frozen(value))):
                found[name] = _in_brief(value)
    return found


def warn_of_other_parameters(saved: Mapping[str, str], model: Model) -> None:
    given = parameters_of(model)
    if changed := [name for name, was in saved.items() if given.get(name, was) != was]:
        before, now = (
            ", ".join(f"{name} = {each[name]}" for name in changed[:3]) for each in (saved, given)
        )
        warn(
            f"The agent learned on {model.name} with {before}, and is now given {now}. Its values "
            "are those of the old problem. Learn again, or score it on this one with simulate()."
        )


def _in_brief(value: Any) -> str:
    if isinstance(value, int | float):
        return f"{value:.9g}"  # so that another machine's rounding does not show
    if isinstance(value, np.ndarray):
        value = value.flat[:: value.size // _MOST_ENTRIES + 1].tolist()
    text = repr(value) if isinstance(value, str) else f"[{', '.join(map(_in_brief, value))}]"
    return text if len(text) <= _LONGEST else f"{text[:60]}... ({zlib.crc32(text.encode()):08x})"
