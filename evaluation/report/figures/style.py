"""What the figures share."""

import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from sojourn.evaluation.report.tables import printable

# The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = "#0072b2 #e69f00 #009e73 #d55e00 #cc79a7 #56b4e9 #000000 #8c6d31 #7b4ea3 #888888"
COLOURS = _COLOURS.split()
_MARKERS = "osD^vPX<>"
_LONGEST_LABEL = 40
_UNNAMED = "#c4c4c4"
_CHARACTERS, _KEY = 14, 7  # of a legend: to an inch, and taken by an entry's key
SMALLEST_GAP = 1e-4  # a gap axis is linear below this, so that it can show 0


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def save_figure(figure: Figure, target: Any, **options: Any) -> None:
    repeatable = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sojourn"})
    with repeatable, warnings.catch_warnings():
        # A name in a script that the font lacks is no reason to warn once per letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(target, **options)


class Series:
    """The looks and the legend of several policies. Past nine, those of highest rank are grey."""

    def __init__(self, ranks: dict[str, Any]) -> None:
        named = sorted(ranks, key=ranks.__getitem__)[: len(_MARKERS)]
        self._named = [name for name in ranks if name in named]
        self._rest = len(ranks) - len(named)
        self._keys: dict[str, Artist] = {}

    def look(self, name: str, is_simulated: bool) -> dict[str, Any]:
        """A simulated gap has a hollow marker."""
        look: dict[str, Any] = {"color": _UNNAMED, "marker": "o", "zorder": 1.9}
        if name in self._named:
            index = self._named.index(name)
            look = {"color": COLOURS[index], "marker": _MARKERS[index]}
        return look | {"label": literal(name), "mfc": "none" if is_simulated else look["color"]}

    def add(self, name: str, artist: Artist, remark: str = "") -> None:
        label = f"{name} ({remark})" if remark else name
        self._keys[label if name in self._named else ""] = artist

    def legend(self, ax: Axes) -> None:
        rest = f"{self._rest} other{'s' * (self._rest > 1)}"
        keys = sorted(self._keys.items(), key=lambda key: not key[0])
        legend_below(ax, [(label or rest, artist) for label, artist in keys])


def literal(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Text that matplotlib will not read as a formula, cut to a length that leaves room."""
    text = printable(text)
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def tidy(ax: Axes, grid: Any = "both") -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.92")
    ax.set_axisbelow(True)
    return ax


def legend_below(ax: Axes, entries: Sequence[tuple[str, Artist]]) -> None:
    """Under the label of the x axis, where it hides nothing."""
    if entries:
        labels = [literal(label) for label, _ in entries]
        room = _CHARACTERS * ax.bbox.width / ax.figure.dpi / (max(map(len, labels)) + _KEY)
        ax.legend(
            [handle for _, handle in entries],
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.6,
            ncols=int(np.clip(round(room), 1, 3)),
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )


def as_percent(gap: float, _: float) -> str:
    return f"{100 * gap:z,.10g}%"


def gap_limits(gaps: ArrayLike) -> tuple[float, float]:
    """A simulated gap may be below 0, and an infinite one lies off the scale."""
    finite = np.asarray(gaps, float)[np.isfinite(gaps)]
    return 2 * finite.min(initial=-SMALLEST_GAP / 6), 2 * finite.max(initial=0.01)


def gap_axis(ax: Axes, which: str, gaps: ArrayLike, label: str = "Gap to the optimum") -> None:
    getattr(ax, f"set_{which}scale")("symlog", linthresh=SMALLEST_GAP, linscale=0.6)
    ax.set(**{f"{which}lim": gap_limits(gaps), f"{which}label": label})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_formatter(as_percent)
    axis.set_minor_locator(NullLocator())


def seconds_axis(ax: Axes) -> None:
    ax.set(xscale="log", xlabel="Seconds to learn")
    ax.xaxis.set_major_formatter("{x:g}")
    low, high = ax.get_xlim()
    if high < 30 * low:  # so that two powers of ten show
        ax.set_xlim(low / 6, high * 6)
