"""A bound basis as JSON. It spells out every function, so no later default can change it."""

from typing import Any

import numpy as np

from sojourn.agents.bases.basis import Basis, FunctionBasis, offered_by, parts_of
from sojourn.agents.bases.factors import KINDS, Factor
from sojourn.agents.bases.features import (
    MAX_FUNCTIONS,
    Columns,
    Features,
    FunctionColumns,
    GroupColumns,
    require_few,
)
from sojourn.agents.bases.totals import Total
from sojourn.agents.result import Record, numbers_in
from sojourn.envs.engine.process import check_states
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_choice, check_flag, check_integer, check_number
from sojourn.envs.support.errors import SojournError

_PROBED_STATES = 8


class BasisNeededError(SojournError):
    """The file is sound, but the user's basis function is missing or is another one."""


def features_to_json(features: Features) -> Record:
    factors = sorted(set().union(*features.terms))
    numbers = {factor: number for number, factor in enumerate(factors)}
    return {
        "factors": [[each.coordinate, each.kind, *map(float, each.shape)] for each in factors],
        "terms": [[numbers[factor] for factor in term] for term in features.terms],
        "totals": [total._asdict() for total in features.totals],
        "ignores_draws": features.ignores_draws,
        "others": [_columns_to_json(columns, features.model) for columns in features.others],
    }


def features_from_json(data: Record, model: Model, basis: Basis | None) -> Features:
    require_few(max(len(data["terms"]), len(data["factors"]), len(data.get("totals", ()))))
    totals = [_total(model, **entry) for entry in data.get("totals", ())]
    factors = [_factor(len(model.high) + len(totals), *entry) for entry in data["factors"]]
    terms = [
        tuple(factors[check_integer("A factor", n, 0, len(factors) - 1)] for n in term)
        for term in data["terms"]
    ]
    if any(len({factor.coordinate for factor in term}) < len(term) for term in terms):
        raise SojournError("A term of its basis has two factors of one coordinate.")
    parts = () if basis is None else parts_of(basis)
    functions = iter([part for part in parts if isinstance(part, FunctionBasis)])
    others = [
        _groups(entry, model)
        if "groups" in entry
        else _function(entry, model, next(functions, None) or offered_by(model))
        for entry in data["others"]
    ]
    features = Features(
        model, terms, others, totals, check_flag("ignores_draws", data.get("ignores_draws", False))
    )
    with np.errstate(all="ignore"):
        if features.layout is not None and not np.isfinite(features.layout.lookup).all():
            raise SojournError("A factor of its basis is not finite.")
    return features


def _total(model: Model, coordinates: Any, level: Any) -> Total:
    every = [check_integer("A coordinate", n, 0, len(model.high) - 1) for n in coordinates]
    if not every or len(set(every)) < len(every):
        raise SojournError("A total of its basis needs distinct coordinates.")
    level = None if level is None else check_integer("A level", level, -(2**53), 2**53)
    return Total(tuple(every), level)


def _factor(axes: int, coordinate: Any, kind: Any, *shape: Any) -> Factor:
    # Degrees and the numbers of splines size arrays, so they are limited before anything is built.
    for size in shape[: {"bend": 0, "kink": 0, "ramp": 0, "spline": 2}.get(kind, 1)]:
        check_integer("The degree of a factor", size, 0, MAX_FUNCTIONS)
    return Factor(
        check_integer("A coordinate", coordinate, 0, axes - 1),
        check_choice("kind of factor", kind, KINDS),
        tuple(check_number("The shape of a factor", number, None) for number in shape),
    )


def _columns_to_json(columns: Columns, model: Model) -> Record:
    if isinstance(columns, GroupColumns):
        return {"states": columns.index.states.tolist(), "groups": columns.groups.tolist()}
    # Code is never stored. A few of its values let loading tell whether it is the same function.
    states = walk_from_start(model, _PROBED_STATES)
    return {"states": states, "values": columns.matrix(np.array(states)).tolist()}


def walk_from_start(model: Model, steps: int) -> list[list[int]]:
    rollouts = Rollouts(model, None, 1, np.random.default_rng(0))
    rollouts.run(steps, record_every=1)
    return [list(model.start), *rollouts.visited.tolist()]


def _groups(entry: Record, model: Model) -> Columns:
    states = check_states(model, entry["states"])
    groups = numbers_in(entry, "groups", len(states))
    if not 0 <= groups.min() <= groups.max() < MAX_FUNCTIONS:
        raise SojournError("The groups of its basis are out of range.")
    return GroupColumns(model, states, groups.astype(np.int64))


def _function(entry: Record, model: Model, basis: FunctionBasis | None) -> Columns:
    if basis is None:
        raise BasisNeededError("it was fitted with your own basis function. Pass it as basis=.")
    columns = FunctionColumns(model, basis.function, basis.batched)
    found, stored = columns.matrix(check_states(model, entry["states"])), np.array(entry["values"])
    if found.shape != stored.shape or not np.allclose(found, stored):
        raise BasisNeededError("basis= is not the function that it was fitted with.")
    return columns
