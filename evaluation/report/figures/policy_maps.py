"""What one policy does: its map, its value function, and a run of it."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from numpy.typing import ArrayLike

from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import PolicyMap, Reference
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.figures import style

_ACTION_COLOURS = ["#8ec1e6", "#f3c06b", "#7fcdb3", "#e9a184", "#ddb0cb", "#cfcfcf", "#e8e27a"]
_MOST_TICKS, _ACTION_TICKS = 8, 4
_MOST_LINES = 9
_TICK = 12  # characters of a value's name
_ROOM = 28  # characters beside the label of an axis


def draw_map(
    ax: Axes, comparison: ComparisonRecord, name: str | None, part: str | None = None
) -> Axes:
    """The whole action, or just the `part` of it with that name."""
    reference, policy_map = comparison.reference, _policy_map(comparison, name)
    axes = reference.view.axes
    if part is None and policy_map.parts:
        part = list(reference.action_parts)[np.std(policy_map.parts, axis=0).argmax()]
    points = np.array(reference.view.cells)[:, axes]
    points = np.column_stack([points, np.zeros(len(points), int)])[:, :2]
    first, last = points.min(axis=0), points.max(axis=0)
    steps = np.maximum(np.gcd.reduce(points - first), 1)  # over 1 if the map is thinned
    labels, actions = _action_labels(comparison, part), choices_of(reference, policy_map, part)
    grid = np.full(((last - first) // steps + 1)[::-1], np.nan)
    grid[tuple(((points - first) // steps).T[::-1])] = np.searchsorted(list(labels), actions)
    few = len(labels) <= len(_ACTION_COLOURS)
    palette = ListedColormap(_ACTION_COLOURS[: len(labels)]) if few else colormaps["YlGnBu"]
    colours = palette.resampled(len(labels))
    extent = _shown(reference, axes, [first - steps / 2, last + steps / 2]).T.ravel()
    scale = {"cmap": colours, "vmin": -0.5, "vmax": len(labels) - 0.5, "extent": extent}
    image = ax.imshow(grid, origin="lower", aspect="auto", interpolation="none", **scale)  # type: ignore[arg-type]
    keys: list[tuple[str, Artist]] = []
    if few:
        keys = [(label, Patch(color=colours(at))) for at, label in enumerate(labels.values())]
    else:
        bar = ax.figure.colorbar(image, ax=ax, label=style.literal(part or "Action"))
        names = [style.literal(label) for label in _thinned(labels.values())]
        bar.set_ticks(_thinned(range(len(labels))), labels=names)
    if name is not None and reference.optimal is not None:
        differs = actions != choices_of(reference, reference.optimal, part)
        x, y = _shown(reference, axes, points[differs]).T
        (dots,) = ax.plot(x, y, "ko", mec="w", mew=0.5, ms=min(4, 90 / len(grid.T)))
        keys += [("differs from optimal", dots)]
    _label_map(ax, reference, points)
    title = "Optimal" if name is None else name
    ax.set_title(style.literal(f"{title}: {part}" if part else title))
    style.legend_below(ax, keys)
    return ax


def choices_of(reference: Reference, policy_map: PolicyMap, part: str | None) -> Ints:
    """The action in each cell, or the choice of one part of it."""
    if part is None:
        return np.array(policy_map.actions)
    parts = reference.action_parts
    at = list(parts).index(check_choice("part of the action", part, parts))
    if policy_map.parts:
        return np.array([cell[at] for cell in policy_map.parts])
    return np.unravel_index(policy_map.actions, [len(each) for each in parts.values()])[at]


def fixed_coordinates(reference: Reference) -> str:
    """Where the maps cut through the other coordinates."""
    view = reference.view
    values = _shown(reference, range(len(view.cells[0])), view.cells[:1])[0]
    held = zip(reference.coordinate_names, map("{:.10g}".format, values), strict=True)
    return ", ".join(
        f"{name} = {reference.value_labels.get(name, {}).get(at, at)}"
        for axis, (name, at) in enumerate(held)
        if axis not in view.axes
    )


def draw_values(ax: Axes, comparison: ComparisonRecord, name: str) -> Axes:
    reference, policy_map = comparison.reference, _policy_map(comparison, name)
    optimal = _policy_map(comparison, None)
    if policy_map.values is None:
        raise SojournError(f"{name} has no value function for this criterion. Name a planner.")
    if optimal.values is None:
        raise SojournError("The optimal values are known only where there is a table.")
    values = wording.shown(np.array([optimal.values, policy_map.values]), reference.costs)
    best, fitted = values[:, np.isfinite(values).all(axis=0)]
    unit = "cost" if reference.costs else "reward"
    if reference.discount is None:  # values are known up to a constant
        best, fitted, unit = best - best[0], fitted - fitted[0], f"{unit}, relative to the start"
    ends = [best.min(), best.max()] if len(best) else []
    ax.plot(ends, ends, color="0.5", lw=1)
    ax.plot(best, fitted, "o", color=style.COLOURS[0], ms=3.5, alpha=0.6, mew=0)
    ax.set(xlabel=f"Optimal V* ({unit})", ylabel="Fitted w", title=style.literal(name))
    return style.tidy(ax)


def draw_rollout(ax: Axes, comparison: ComparisonRecord, name: str) -> Axes:
    reference, policy_map = comparison.reference, _policy_map(comparison, name)
    names = reference.coordinate_names
    path = _shown(reference, range(len(names)), policy_map.path)
    busiest = sorted(np.argsort(-path.std(axis=0), kind="stable")[:_MOST_LINES])
    keys = []
    for index, axis in enumerate(busiest):
        (line,) = ax.step(policy_map.times, path[:, axis], where="post", color=style.COLOURS[index])
        line.set(linewidth=1.1, alpha=0.85)
        keys.append((names[axis], line))
    ax.set(xlabel="Time", ylabel="State")
    top = ax
    if policy_map.taken:  # older records have none
        inches_above = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
        place = blended_transform_factory(ax.transAxes, inches_above)
        top = ax.inset_axes((0, 0.1, 1, 0.75), transform=place, sharex=ax)
        _draw_actions(top, reference, policy_map)
    top.set_title(style.literal(name))
    ax.yaxis.set_major_locator(MaxNLocator(integer=not reference.grids))
    labels = _state_labels(reference)
    if labels and labels.keys() >= set(path[:, 0]) and len(labels) <= 2 * _MOST_TICKS:
        ax.set_yticks(list(labels), list(labels.values()))
    style.legend_below(ax, keys if len(names) > 1 else [])
    return style.tidy(ax)


def _draw_actions(ax: Axes, reference: Reference, policy_map: PolicyMap) -> None:
    """A line for an action of one part. Otherwise a row for each part, darker for more."""
    taken, times = np.array(policy_map.taken), policy_map.times
    if len(taken.T) == 1:
        ax.step(times, taken[:, 0], where="post", color="k", lw=1.1)
        met = dict(sorted(zip(taken[:, 0].tolist(), policy_map.taken_labels, strict=True)))
        evenly = np.linspace(min(met), max(met), _ACTION_TICKS)
        ticks = {min(met, key=lambda at: abs(at - each)): None for each in evenly}
        ax.set_yticks(list(ticks), [style.literal(met[at], _TICK) for at in ticks], size="small")
        ax.margins(y=0.15)
    else:
        parts = sorted(np.argsort(-taken.std(axis=0), kind="stable")[:_ACTION_TICKS])
        shades = (taken - taken.min(axis=0)) / np.maximum(np.ptp(taken, axis=0), 1)
        ax.pcolormesh(times, range(len(parts) + 1), shades[:-1, parts].T, cmap="Blues", vmax=1)
        names = [style.literal(list(reference.action_parts)[at], _TICK) for at in parts]
        ax.set_yticks(np.arange(len(parts)) + 0.5, names, size="small")
    ax.tick_params(labelbottom=False)
    ax.set_ylabel("Action")
    style.tidy(ax, "x")


def _shown(reference: Reference, axes: Iterable[int], points: ArrayLike) -> Floats:
    """Points whose first columns are these coordinates, in the units that users see."""
    shown = np.array(points, float)
    for column, axis in enumerate(axes):
        offset, unit = reference.grids.get(reference.coordinate_names[axis], (0, 1))
        shown[:, column] = offset + unit * shown[:, column]
    return shown


def _policy_map(comparison: ComparisonRecord, name: str | None) -> PolicyMap:
    reference = comparison.reference
    if not reference.view.cells:
        raise SojournError(f"{reference.name} has no table, so it has no states to draw.")
    found = reference.optimal if name is None else comparison.first(name).portrait
    if found is None:
        raise SojournError("The optimal policy of this problem is not known. Name a policy.")
    return found


def _action_labels(comparison: ComparisonRecord, part: str | None) -> dict[int, str]:
    """Those of every map, in order, so that a colour means the same in each."""
    reference = comparison.reference
    policy_maps = [reference.optimal, *(run.portrait for run in comparison.firsts.values())]
    if part is not None:
        used = [choices_of(reference, each, part) for each in policy_maps if each]
        return {at: reference.action_parts[part][at] for at in np.unique(used).tolist()}
    found = {int(key): label for each in policy_maps if each for key, label in each.labels.items()}
    return dict(sorted(found.items()))


def _state_labels(reference: Reference) -> dict[int, str]:
    labels = map(style.literal, reference.cell_labels or [])
    return dict(zip((cell[0] for cell in reference.view.cells), labels, strict=False))


def _label_map(ax: Axes, reference: Reference, points: Ints) -> None:
    names = [reference.coordinate_names[axis] for axis in reference.view.axes]
    for side, name, places in zip((ax.xaxis, ax.yaxis), names, points.T, strict=False):
        is_real, named = name in reference.grids, reference.value_labels.get(name)
        count = _MOST_TICKS // (1 + (side is ax.xaxis and (is_real or places.max() > 99)))
        side.set_major_locator(MaxNLocator(count, integer=not is_real, min_n_ticks=1))
        side.set_label_text(style.literal(name))
        if named:
            ticks = _thinned([at for at in np.unique(places) if str(at) in named])
            side.set_ticks(ticks, [style.literal(named[str(at)], _TICK) for at in ticks])
    if len(names) == 1:
        ax.set_yticks([])
    if 0 < len(held := fixed_coordinates(reference)) <= _ROOM:
        ax.set_xlabel(f"{ax.get_xlabel()} ({style.literal(held)})")
    if labels := _state_labels(reference):
        ticks = _thinned(labels)
        ax.set_xticks(ticks, [labels[at] for at in ticks], rotation=20, ha="right", size="small")
        ax.set_xlabel("")


def _thinned(ticks: Collection[Any]) -> list[Any]:
    return list(ticks)[:: math.ceil(len(ticks) / _MOST_TICKS) or 1]
