"""The parts of a scene, each as text and as a picture.

The text is ASCII, but for users' own labels, so that any terminal or log shows it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from sojourn.envs.rendering.canvas import (
    BLUE,
    EMPTY,
    FAINT,
    INK,
    ORANGE,
    SKY,
    WHITE,
    Box,
    Canvas,
    printable,
)
from sojourn.envs.support.arrays import Array

_WIDTH, _LANE = 480, 50
_QUEUE_SLOTS = 20
_PILE = 100  # its least width
_TEXT_WIDTH, _TEXT_LINES, _LINE = 660, 20, 17  # fixed, since a video's frames have one size
_MARKS = 25  # the most in a line of text
_GAUGES_PER_PANEL = 16


@runtime_checkable
class Panel(Protocol):
    def size(self) -> tuple[int, int]:
        """The least width and height. They depend on the model alone, as a video's must."""

    def text(self) -> list[str]: ...

    def draw(self, canvas: Canvas, width: float, height: float) -> None: ...


Drawing: TypeAlias = str | Array | list[Panel]


class Count(NamedTuple):
    """Jobs in a queue, or units in stock."""

    label: str
    units: int
    limit: int | None
    note: str = ""
    active: bool = False  # the action is about this one

    @property
    def amount(self) -> str:
        return f"{self.units:,}" if self.limit is None else f"{self.units:,}/{self.limit:,}"

    def marks(self, mark: str) -> str:
        """One a unit, and a plus where there are too many to show."""
        room = _MARKS if self.limit is None else min(self.limit, _MARKS)
        return (
            mark * (room - 1) + "+" if self.units > room else (mark * self.units).ljust(room, ".")
        )

    def cells(self, drawing: str) -> list[str]:
        return [">" if self.active else " ", self.label, drawing, self.amount.rjust(5), self.note]


class Station(NamedTuple):
    """One server and its queues, which it empties or, if it `fills` them, feeds."""

    label: str
    queues: Sequence[Count]
    status: str
    fills: bool = False

    def size(self) -> tuple[int, int]:
        return _WIDTH, 48 + _LANE * len(self.queues)

    def text(self) -> list[str]:
        rows = [queue.cells(f"{queue.marks('o')[::-1]}]") for queue in self.queues]
        return [f"{self.label} ({self.status})" if self.status else self.label, *_aligned(rows)]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        canvas.text(14, 18, self.label, 300, size=14)
        server = (430, height / 2 + 20)
        for lane, queue in enumerate(self.queues):
            y = server[1] + _LANE * (lane - (len(self.queues) - 1) / 2)
            canvas.text(14, y, queue.label, 64)
            canvas.text(80, y - 21, queue.note, 200, size=11, colour=FAINT)
            canvas.text(364, y - 21, queue.amount, 84, align="r", size=12)
            canvas.line([(80, y - 11), (364, y - 11), (364, y + 11), (80, y + 11)], FAINT)
            for place in range(min(queue.limit or _QUEUE_SLOTS, _QUEUE_SLOTS)):
                x = 355 - 14 * place
                if place == _QUEUE_SLOTS - 1 and queue.units > _QUEUE_SLOTS:
                    canvas.text(x, y, "+", 20, align="m", size=16, colour=BLUE)
                elif place < queue.units:
                    in_service = queue.active and place == 0 and not self.fills
                    canvas.disc(x, y, 6, ORANGE if in_service else BLUE)
                else:
                    canvas.disc(x, y, 2, EMPTY)
            reach = 29 / math.dist((368, y), server)
            rim = (server[0] + reach * (368 - server[0]), server[1] + reach * (y - server[1]))
            tail, tip = (rim, (368, y)) if self.fills else ((368, y), rim)
            canvas.arrow(tail, tip, queue.active)
        serving = any(queue.active for queue in self.queues)
        canvas.disc(*server, 26, ORANGE if serving else WHITE, INK)
        canvas.text(*server, self.status, 48, align="m")


class Stock(NamedTuple):
    """Goods move from right to left: the order, those on their way, and those on the shelf."""

    shelf: Sequence[Count]
    coming: Sequence[Count]
    order: Count  # it is not active if the action is unknown

    def size(self) -> tuple[int, int]:
        return max(_WIDTH, _PILE * (len(self.shelf) + len(self.coming) + 1)), 216

    def text(self) -> list[str]:
        coming = [*self.coming, self.order] if self.order.active else self.coming
        piles = [(pile, "#") for pile in self.shelf] + [(pile, "=") for pile in coming]
        return _aligned([pile.cells(f"[{pile.marks(mark)}]") for pile, mark in piles])

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        piles = [(pile, BLUE) for pile in self.shelf] + [(pile, SKY) for pile in self.coming]
        piles.append((self.order, ORANGE))
        step, largest = width / len(piles), max(pile.limit or 0 for pile, _ in piles)
        for place, (pile, colour) in enumerate(piles):
            middle = step * (place + 0.5)
            canvas.pile(Box(middle - 34, 36, 68, 124), pile.units, colour, pile.limit or 0, largest)
            amount = "?" if pile is self.order and not pile.active else f"{pile.units:,}"
            canvas.text(middle, 180, amount, step, align="m", size=16)
            canvas.text(middle, 200, pile.label, step - 4, align="m", colour=FAINT)
            if place:
                canvas.arrow((step * place + 12, 140), (step * place - 12, 140), pile.active)
        shelf = step * len(self.shelf)
        canvas.line([(10, 163), (shelf - 10, 163)], INK, 3)
        canvas.text(shelf / 2, 18, "on the shelf", shelf, align="m", size=14)
        if self.coming:
            road = step * len(self.coming)
            canvas.text(shelf + road / 2, 18, "on its way", road, align="m", size=14)


class Towns(NamedTuple):
    names: Sequence[str]
    cab: int  # the town in which it is

    def size(self) -> tuple[int, int]:
        return _WIDTH, 216

    def text(self) -> list[str]:
        return [f"town {name} {'[cab]' * (at == self.cab)}" for at, name in enumerate(self.names)]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        angles = np.linspace(0, 2 * math.pi, len(self.names), endpoint=False)
        places = [(_WIDTH / 2 + 160 * math.sin(turn), 127 - 74 * math.cos(turn)) for turn in angles]
        canvas.line([*places, places[0]], EMPTY, 10)
        for town, (x, y) in enumerate(places):
            canvas.disc(x, y, 42, WHITE, INK)
            canvas.text(x, y - 17, f"town {self.names[town]}", 70, align="m", size=14)
            if town == self.cab:
                canvas.box(Box(x - 12, y - 3, 24, 14), ORANGE, 4)
                canvas.box(Box(x - 23, y + 7, 46, 14), ORANGE, 4)
                for wheel in (x - 13, x + 13):
                    canvas.disc(wheel, y + 21, 5, INK)


class Gauge(NamedTuple):
    """A quantity within a range, such as a machine's wear or the seats left on a flight."""

    label: str
    share: float  # of its range
    amount: str
    note: str = ""
    active: bool = False  # the action is about this one

    def cells(self) -> list[str]:
        bar = f"[{'#' * round(self.share * _MARKS):.<{_MARKS}}]"
        return [">" if self.active else " ", printable(self.label), bar, self.amount, self.note]


class Readout(NamedTuple):
    label: str
    gauges: Sequence[Gauge]

    def size(self) -> tuple[int, int]:
        return _WIDTH, 44 + 26 * len(self.gauges)

    def text(self) -> list[str]:
        rows = _aligned([gauge.cells() for gauge in self.gauges])
        return [printable(self.label), *rows] if self.label else rows

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        canvas.text(14, 20, self.label, _WIDTH - 28, size=14)
        end = 300 if any(gauge.note for gauge in self.gauges) else 380  # of the bars
        for lane, gauge in enumerate(self.gauges):
            y, colour = 50 + 26 * lane, ORANGE if gauge.active else BLUE
            canvas.text(14, y, gauge.label, 116)
            canvas.box(Box(134, y - 7, end - 134, 14), EMPTY)
            if gauge.share > 0:
                canvas.box(Box(134, y - 7, (end - 134) * gauge.share, 14), colour)
            canvas.text(end + 10, y, gauge.amount, 50 if gauge.note else 82)
            canvas.text(466, y, gauge.note, 104, align="r", size=12, colour=FAINT)


def readouts(label: str, gauges: Sequence[Gauge]) -> list[Panel]:
    """As many panels as the gauges need. The first has the label."""
    return [
        Readout("" if first else label, gauges[first : first + _GAUGES_PER_PANEL])
        for first in range(0, len(gauges) or 1, _GAUGES_PER_PANEL)
    ]


class Lines(NamedTuple):
    """A user's own text."""

    lines: Sequence[str]

    def size(self) -> tuple[int, int]:
        return _TEXT_WIDTH, _LINE * (_TEXT_LINES + 1)

    def text(self) -> list[str]:
        return [printable(line) for line in self.lines]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        lines = self.lines
        shown = lines if len(lines) <= _TEXT_LINES else [*lines[: _TEXT_LINES - 1], "…"]
        for row, line in enumerate(shown, start=1):
            canvas.text(14, _LINE * row, line, width - 28, face="DejaVuSansMono")


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [" ".join(map(str.ljust, row, widths)) for row in rows]
