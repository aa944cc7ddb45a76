"""What the figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from sojourn.evaluation.report.tables import printable

# The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = "#0072b2 #e69f00 #009e73 #d55e00 #cc79a7 #56b4e9 #000000 #8c6d31 #7b4ea3 #888888"
_MARKERS = "osD^vPX<>"
_LONGEST_LABEL = 40
SMALLEST_GAP = 1e-4  # a gap axis is linear below this, so that it can show 0


def new_figure(width: float = 5.6, height: float = 3.9) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def colour(index: int) -> str:
    colours = _COLOURS.split()
    return colours[index % len(colours)]


def look(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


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


def legend_below(ax: Axes, entries: Sequence[tuple[str, Artist]], columns: int = 3) -> None:
    """Under the label of the x axis, where it hides nothing."""
    if entries:
        ax.legend(
            [handle for _, handle in entries],
            [literal(label) for label, _ in entries],
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.6,
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )


def gap_axis(ax: Axes, which: str, largest: float, label: str = "Gap to the optimum") -> None:
    getattr(ax, f"set_{which}scale")("symlog", linthresh=SMALLEST_GAP, linscale=0.6)
    ax.set(**{f"{which}lim": (-SMALLEST_GAP / 3, 2 * max(largest, 0.01)), f"{which}label": label})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:,.10g}%"))
    axis.set_minor_locator(NullLocator())


def seconds_axis(ax: Axes) -> None:
    ax.set(xscale="log", xlabel="Seconds to learn")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
    low, high = ax.get_xlim()
    if high < 30 * low:  # so that two powers of ten show
        ax.set_xlim(low / 6, high * 6)
