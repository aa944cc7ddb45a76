"""What a search has found, as a model in the environment's own spaces."""

import math
from contextlib import suppress
from dataclasses import replace

import gymnasium as gym
import numpy as np

from sojourn.envs.files.listing import Listing, checked_listing, with_end_state
from sojourn.envs.gym_api.discovery.observer import END, Key, Observer
from sojourn.envs.gym_api.discovery.player import Point
from sojourn.envs.gym_api.discovery.search import MAX_STEPS, TRUNCATED, ActionOutcomes, Search
from sojourn.envs.gym_api.no_table import TooManyStatesError
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.own_spaces import OwnSpaces, give_spaces
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time

_SPARE_STATES = 1_000  # that cannot be reached but are tried, besides as many as can be


def model_of(search: Search, name: str) -> ListedModel:
    player, observer = search.player, search.player.observer
    rows, shown = dict(search.rows), _observations_of(search)
    is_numbered = shown is not None and isinstance(observer.layout.space, gym.spaces.Discrete)
    if shown is not None and is_numbered:
        shown = _fill_space(search, rows, shown)
    names, values = (observer.layout.names, shown) if shown else _named_values(observer, list(rows))
    keys = sorted(rows, key=values.__getitem__)
    seen = np.array([values[key] for key in keys])
    levels = {axis: np.unique(x) for axis, x in enumerate(seen.T) if (x != np.rint(x)).any()}
    vectors = seen.astype(np.int64)
    for axis, rising in levels.items():
        vectors[:, axis] = np.searchsorted(rising, seen[:, axis])
    offsets = vectors[0] if is_numbered else np.zeros(len(names), np.int64)
    is_plain_action = isinstance(player.actions.space, gym.spaces.Discrete)
    listing, endings = _listing(search, keys, rows)
    listing = replace(
        listing,
        state_vectors=None if is_numbered else vectors,
        state_labels=None if is_numbered else [observer.label(key) for key in keys],  # for errors
        state_offset=int(offsets[0]),
        action_offset=int(player.actions.low[0]) if is_plain_action else 0,
        name=name,
    )
    ends = listing.next_states < 0
    listing = checked_listing(with_end_state(listing, ends) if ends.any() else listing)
    model = ListedModel(replace(listing, state_labels=None), player.choices)
    last_seen = [*observer.endings, *(endings if observer.named is None else ())]
    inside = [row for row in last_seen if observer.is_within(row)]
    only_last = np.reshape(sorted({*last_seen} - {*values.values()}), (-1, observer.layout.size))
    own = OwnSpaces(
        observer.layout if shown else None,
        player.actions,
        offsets,
        levels if shown else {},
        only_last if shown and ends.any() else None,
        np.array((inside or seen)[0]) if shown and ends.any() else None,
        estimated=bool(player.samples),
    )
    # Rebuilt, since the sandbox's spaces hold its generator.
    give_spaces(model, OwnSpaces.from_json(own.to_json(), model))
    model.coordinate_names = model.coordinate_names if shown else tuple(names)
    return model


def _listing(
    search: Search, keys: list[Key], rows: dict[Key, dict[int, ActionOutcomes]]
) -> tuple[Listing, list[Key]]:
    """With -1 for the end of an episode; and the states in which one is truncated for good."""
    numbers = {key: number for number, key in enumerate(keys)}
    pairs = [(key, action, row) for key in keys for action, row in rows[key].items()]
    counts = [len(row.keys) for *_, row in pairs]
    found = np.concatenate([row.numbers for *_, row in pairs])
    reached = [target for *_, row in pairs for target in row.keys]
    targets: Ints = np.array([numbers.get(target, -1) for target in reached])
    final = {key for key, point in search.points.items() if search.is_cut_at(point)}
    cut = (found[:, TRUNCATED] != 0) & np.repeat([key in final for key, *_ in pairs], counts)
    listing = Listing(
        states=np.repeat([numbers[key] for key, *_ in pairs], counts),
        actions=np.repeat([action for _, action, _ in pairs], counts),
        next_states=np.where(cut, -1, targets),
        numbers=np.insert(found[:, :TRUNCATED], 2, 0.0, axis=1),  # no reward comes at a rate
        start_probabilities=np.array([search.starts[key] for key in keys], float),
        n_actions=math.prod(search.player.choices),
    )
    return listing, [reached[at] for at in np.flatnonzero(cut)]


def _observations_of(search: Search) -> dict[Key, Key] | None:
    """That of each state, or None if they do not tell the states apart."""
    observer = search.player.observer
    if observer.named is None:
        return {key: key for key in search.rows}
    shown = observer.shown and {key: observer.shown[key] for key in search.rows}
    return shown if shown and len({*shown.values()}) == len(shown) else None


def _named_values(observer: Observer, keys: list[Key]) -> tuple[list[str], dict[Key, Key]]:
    """Coordinates from the named attributes. One that is no array of a fixed size is numbered."""
    names: list[str] = []
    blocks: list[Floats] = []
    for name, parts in zip(observer.named or (), zip(*keys, strict=True), strict=True):
        if all(isinstance(part, tuple) and len(part) == len(parts[0]) > 0 for part in parts):
            blocks.append(np.array(parts))
        else:
            numbers = {part: number for number, part in enumerate(dict.fromkeys(parts))}
            blocks.append(np.array([[numbers[part]] for part in parts], float))
        size = blocks[-1].shape[1]
        names += [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
    return names, dict(zip(keys, map(tuple, np.hstack(blocks).tolist()), strict=True))


def _fill_space(
    search: Search, rows: dict[Key, dict[int, ActionOutcomes]], shown: dict[Key, Key]
) -> dict[Key, Key]:
    """Add rows for the members of a `Discrete` space that never occur, so that all keep numbers."""
    observer = search.player.observer
    low, high = int(observer.layout.low[0]), int(observer.layout.high[0])
    for row in shown.values():
        observer.require_member(row)
    if high - low >= MAX_STEPS:
        raise TooManyStatesError(
            f"Its observation_space has {high - low + 1:,} members, and a table at most "
            f"{MAX_STEPS:,}. Observe the parts of the state, in a MultiDiscrete space."
        )
    unseen = sorted({(float(number),) for number in range(low, high + 1)} - {*shown.values()})
    outcomes = (row for offered in rows.values() for row in offered.values())
    can_end = any(key not in rows for row in outcomes for key in row.keys)
    exit_to = END if can_end else next(iter(search.starts))
    filler = ActionOutcomes((exit_to,), np.array([[1.0, 0, 1, 0, 0]]))
    n_actions = math.prod(search.player.choices) if len(unseen) < 10 * _SPARE_STATES else 1
    slot = _number_holder(search) if len(unseen) <= len(rows) + _SPARE_STATES else None

    def is_sound(row: ActionOutcomes) -> bool:
        stays_within = all(can_end if key == END else observer.is_within(key) for key in row.keys)
        return stays_within and bool(np.isfinite(row.numbers).all())

    for key in unseen:
        found = {} if slot is None else _rows_by_number(search, slot, key, None)
        is_usable = found and all(map(is_sound, found.values()))
        rows[key] = found if is_usable else dict.fromkeys(range(n_actions), filler)
    return shown | {key: key for key in unseen}


def _number_holder(search: Search) -> int | None:
    """The attribute that is the observation itself, if no other follows the observation."""
    points = list(search.points.values())
    for slot in () if search.player.observer.named else range(len(points[0].snapshot)):
        numbers = ((point.snapshot[slot], point.key) for point in points)
        if all(isinstance(x, int | np.integer) and (x,) == key for x, key in numbers):
            for point in points[:: 1 + len(points) // 20]:
                found = _rows_by_number(search, slot, point.key, point.info_mask)
                listed = search.rows[point.key].items()
                if not all(k in found and found[k].keys == row.keys for k, row in listed):
                    return None
            return slot
    return None


def _rows_by_number(search: Search, slot: int, key: Key, mask: object) -> dict[int, ActionOutcomes]:
    """Those of the first point with another state's number put in a slot, or none if that fails."""
    snapshot = next(iter(search.points.values())).having({slot: int(key[0])}).snapshot
    with suppress(Exception):  # the user's code, in a state that it may never meet
        return search.expand(Point(key, snapshot, 0, mask), lambda _: None)
    check_time()
    return {}
