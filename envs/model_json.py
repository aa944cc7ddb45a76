"""A model as JSON values, for the files of agents. Nothing that a file names is ever imported."""

import contextlib
import json
import math
import zlib
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from sojourn.envs.catalogue.registry import make_model, recipe_of
from sojourn.envs.engine.process import MAX_ACTIONS, MAX_COORDINATE
from sojourn.envs.files import arrays
from sojourn.envs.files.listing import Listing, checked_listing
from sojourn.envs.models.derived import OneClockModel, RestartingModel, source_of
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.own_spaces import OwnSpaces, give_spaces, spaces_of
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.models.simulator.source import frozen, is_data
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_choice, check_flag, check_integer
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.walker import Walk

#: Version 2 added finite horizons and an environment's own spaces, and 3 estimates and text. A
#: model is written in the lowest that holds it, since stored runs are found by that text's digest.
VERSION = 3
_DERIVED = ("restarting", "one-clock", "finite-horizon")  # each holds a model as its source
_KINDS = ("catalogue", "listing", *_DERIVED, "own")
_SHAPE = ("low", "high", "choices")
_MAX_NESTING = 8
_LONGEST = 80  # characters, of a parameter in brief
_MOST_ENTRIES = 10_000  # of an array, that are read for it


def model_to_json(model: Model) -> dict[str, Any]:
    """Enough to rebuild the model or, if it is the user's own code, to recognize it."""
    if isinstance(model, TransitionTable):
        return model_to_json(model.source)
    data: dict[str, Any] = {"version": 1, "kind": "own", "name": model.name, **_shape_of(model)}
    if isinstance(model, RestartingModel):
        data.update(kind="restarting", source=model_to_json(model.source))
    elif isinstance(model, OneClockModel):
        data.update(kind="one-clock", discount=model.discount, tau=model.tau)
        data.update(source=model_to_json(model.source))
    elif isinstance(model, FiniteHorizonModel):
        data.update(version=2, kind="finite-horizon", steps=model.steps)
        data.update(source=model_to_json(model.source))
    elif type(model) is ListedModel:
        data.update(kind="listing", listing=model.listing.to_json())
    elif (recipe := recipe_of(model)) is not None:
        data.update(kind="catalogue", name=recipe[0], arguments=json.loads(json.dumps(recipe[1])))
    if data["kind"] in ("listing", "finite-horizon") and (own := spaces_of(model)):
        has_text = own.observations and own.observations.texts
        data.update(version=3 if own.estimated or has_text else 2, spaces=own.to_json())
    return data


def model_from_json(data: Any) -> Model | None:
    """The stored model, or None if it is the user's own code."""
    _check_outline(data)
    try:
        model = _rebuild(data)
    except (KeyError, TypeError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise _damaged(f"it lacks {error}." if isinstance(error, KeyError) else error) from error
    if model is not None and _shape_of(model) != {key: data[key] for key in _SHAPE}:
        raise _damaged("its states or actions are not those that it was saved with.")
    return model


def is_stored_estimate(data: Any) -> bool:
    """Whether the table was sampled from an environment, which would not give the same again."""
    if "source" in data:
        return is_stored_estimate(data["source"])
    return bool(data.get("spaces", {}).get("estimated"))


def check_same_problem(data: Any, model: Model) -> None:
    """Raise an error unless `model` can stand for the one that `data` was made from."""
    _check_outline(data)
    difference = _difference(data, model_to_json(model))
    if difference:
        raise SojournError(
            f"The env given is not the problem that was saved ({data['name']}): {difference}. "
            "Pass the environment or model that the agent learned on."
        )


def parameters_of(model: Model) -> dict[str, str]:
    """What a user's own model holds, in brief, so that a saved agent can tell that it has changed.

    These are its public numbers and words, its class's, and the upper-case globals that it reads.
    """
    model = source_of(model)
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


def _difference(saved: dict[str, Any], given: dict[str, Any]) -> str | None:
    for key in _SHAPE:
        if saved[key] != given[key]:
            return f"its {key} is {given[key]}, not {saved[key]}"
    kinds = {saved["kind"], given["kind"]}
    if derived := kinds.intersection(_DERIVED):
        if len(kinds) > 1:
            return f"only one of them is in the {min(derived)} form"
        for key in ("discount", "tau"):
            if saved.get(key) != given.get(key):
                return f"its clock has {key}={given.get(key)}, not {saved.get(key)}"
        return _difference(saved["source"], given["source"])
    if kinds == {"catalogue"}:
        if (saved["name"], saved.get("arguments")) != (given["name"], given["arguments"]):
            return f"it is {given['name']} with {given['arguments']}, not {saved.get('arguments')}"
    elif kinds == {"listing"}:
        stored = model_from_json(saved)
        assert isinstance(stored, ListedModel)
        for key in ("states", "actions", "next_states", "numbers"):
            one, other = getattr(stored.listing, key), np.array(given["listing"][key])
            if one.shape != other.shape or not np.allclose(one, other, rtol=1e-12, atol=0):
                return "its table has other outcomes"
        if saved.get("spaces") != given.get("spaces") and "spaces" in saved:
            return "its observations or actions are coded in another way"
    elif saved["name"] != given["name"]:
        warn(
            f"The agent learned on {saved['name']}, and is now given {given['name']}, which has "
            "the same states and actions. Its coefficients suit only the same dynamics."
        )
    return None


def _check_outline(data: Any) -> None:
    for _ in range(_MAX_NESTING):
        if not isinstance(data, dict) or not data.keys() >= {"version", "kind", "name", *_SHAPE}:
            raise _damaged("its description is incomplete.")
        if data["version"] not in range(1, VERSION + 1):
            raise SojournError(
                f"The stored model has version {data['version']!r}, and this Sojourn reads "
                f"versions up to {VERSION}. Upgrade Sojourn."
            )
        if check_choice("kind of stored model", data["kind"], _KINDS) not in _DERIVED:
            return
        data = data.get("source")
    raise _damaged("it is nested too deeply.")


def _rebuild(data: dict[str, Any]) -> Model | None:
    if data["kind"] == "catalogue":
        model = make_model(data["name"], **data["arguments"])
    elif data["kind"] == "listing":
        model = _listed(_listing(data["listing"]), data["choices"])
    elif data["kind"] == "own" or (source := _rebuild(data["source"])) is None:
        return None
    elif data["kind"] == "restarting":
        model = RestartingModel(source)
    elif data["kind"] == "finite-horizon":
        model = FiniteHorizonModel(source, data["steps"])
    else:
        model = OneClockModel(source, data["discount"], data["tau"])
    if "spaces" in data:
        give_spaces(model, OwnSpaces.from_json(data["spaces"], model))
    return model


def _listed(listing: Listing, choices: Any) -> ListedModel:
    sizes = [check_integer("each of choices", size, 1) for size in choices]
    if math.prod(sizes) != listing.n_actions:
        raise SojournError("its states or actions are not those that it was saved with.")
    model = ListedModel(listing, sizes)
    if len(sizes) > 1:
        masks = np.split(model.action_masks(model.list_states()), np.cumsum(sizes)[:-1], axis=1)
        offered = np.prod([mask.sum(axis=1) for mask in masks], axis=0).sum()
        if offered != len(np.unique(listing.states * listing.n_actions + listing.actions)):
            raise SojournError("a state lacks a combination of the choices that it offers.")
    return model


def _listing(data: dict[str, Any]) -> Listing:
    """Kernels index by a listing's numbers unchecked, so each is checked here."""
    values = {field.name: data[field.name] for field in fields(Listing)}
    for key in ("numbers", "start_probabilities"):
        values[key] = arrays.as_floats(key, values[key])
    for key in ("states", "actions", "next_states"):
        values[key] = arrays.as_integers(key, values[key])
        if values[key].ndim != 1 or values["numbers"].shape != (len(values[key]), 5):
            raise SojournError(f"{key} and numbers must have one entry per outcome.")
    n_states = len(values["start_probabilities"])
    values["n_actions"] = check_integer("n_actions", values["n_actions"], 1, MAX_ACTIONS)
    for key, count in (("state_labels", n_states), ("action_labels", values["n_actions"])):
        labels = values[key]
        if labels is not None and not (
            isinstance(labels, list) and [type(label) for label in labels] == [str] * count
        ):
            raise SojournError(f"{key} must be a list of {count} texts.")
    for key in ("state_offset", "action_offset"):
        values[key] = check_integer(key, values[key], -MAX_COORDINATE, MAX_COORDINATE)
    if values["state_vectors"] is not None:
        values["state_vectors"] = arrays.check_vectors(values["state_vectors"], n_states)
    if values["terminal"] is not None:
        values["terminal"] = check_integer("terminal", values["terminal"], 0, n_states - 1)
    values.update(costs=check_flag("costs", values["costs"]), name=str(values["name"]))
    return checked_listing(Listing(**values))


def _shape_of(model: Model) -> dict[str, Any]:
    return {key: np.asarray(getattr(model, key)).tolist() for key in _SHAPE}


def _damaged(cause: object) -> SojournError:
    return SojournError(f"The stored model is damaged: {cause} Save the agent again.")
