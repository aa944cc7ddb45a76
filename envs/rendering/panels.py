"""The parts of a scene, each as text and as a picture.

The text is ASCII, but for users' own labels, so that any terminal or log shows it.
"""

import math
import string
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sojourn.envs.rendering.canvas import (
    BLUE,
    EMPTY,
    FAINT,
    GREEN,
    INK,
    ORANGE,
    PALETTE,
    RED,
    SKY,
    WHITE,
    Box,
    Canvas,
    printable,
)

_WIDTH, _LANE = 480, 50
_QUEUE_SLOTS = 20
_PILE, _MACHINE = 100, 120  # the least width of each
_TEXT_WIDTH, _TEXT_LINES, _LINE = 660, 20, 17  # fixed, since a video's frames have one size
_MARKS, _SERVER_MARKS = 25, 60  # the most in a line of text


@runtime_checkable
class Panel(Protocol):
    def size(self) -> tuple[int, int]:
        """The least width and height. They depend on the model alone, as a video's must."""

    def text(self) -> list[str]: ...

    def draw(self, canvas: Canvas, width: float, height: float) -> None: ...


class Count(NamedTuple):
    """Jobs in a queue, units in stock, or the servers that one class holds."""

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
    """Queues in front of one server."""

    label: str
    queues: Sequence[Count]
    status: str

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
                    canvas.disc(x, y, 6, ORANGE if queue.active and place == 0 else BLUE)
                else:
                    canvas.disc(x, y, 2, EMPTY)
            reach = 29 / math.dist((368, y), server)
            tip = (server[0] + reach * (368 - server[0]), server[1] + reach * (y - server[1]))
            canvas.arrow((368, y), tip, queue.active)
        serving = any(queue.active for queue in self.queues)
        canvas.disc(*server, 26, ORANGE if serving else WHITE, INK)
        canvas.text(*server, self.status, 48, align="m")


class Cell(NamedTuple):
    """One machine that fills several buffers."""

    buffers: Sequence[Count]
    status: str

    def size(self) -> tuple[int, int]:
        return _WIDTH, 40 + _LANE * len(self.buffers)

    def text(self) -> list[str]:
        return [f"cell ({self.status})", *_aligned(_bars(self.buffers))]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        middle = height / 2 + 6
        making = any(buffer.active for buffer in self.buffers)
        canvas.box(Box(14, middle - 32, 72, 64), ORANGE if making else WHITE, 6, INK)
        canvas.text(50, middle - 10, "cell", 68, align="m", size=14)
        canvas.text(50, middle + 11, self.status, 68, align="m", size=12)
        for lane, buffer in enumerate(self.buffers):
            y = middle + _LANE * (lane - (len(self.buffers) - 1) / 2)
            canvas.arrow((90, middle), (136, y), buffer.active)
            canvas.text(142, y - 21, f"buffer {buffer.amount}", 200, size=11, colour=FAINT)
            canvas.box(Box(140, y - 13, 196, 26), WHITE, 4)
            canvas.units(Box(143, y - 11, 190, 22), [(buffer.units, BLUE)], buffer.limit or 0)
            canvas.arrow((340, y), (370, y), False)
            canvas.box(Box(374, y - 19, 92, 38), GREEN if buffer.units else RED, 6)
            canvas.text(420, y - 8, buffer.label, 88, align="m", colour=WHITE)
            canvas.text(420, y + 8, buffer.note, 88, align="m", size=11, colour=WHITE)


class Stock(NamedTuple):
    """Goods move from right to left: the order, those on their way, and those on the shelf."""

    shelf: Sequence[Count]
    coming: Sequence[Count]
    order: int | None
    largest_order: int

    def size(self) -> tuple[int, int]:
        return max(_WIDTH, _PILE * (len(self.shelf) + len(self.coming) + 1)), 216

    def text(self) -> list[str]:
        ordered = (
            []
            if self.order is None
            else [Count("order", self.order, self.largest_order, active=True)]
        )
        return _aligned(_bars(self.shelf) + _bars([*self.coming, *ordered], "="))

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        order = Count("order", self.order or 0, self.largest_order, active=self.order is not None)
        piles = [(pile, BLUE) for pile in self.shelf] + [(pile, SKY) for pile in self.coming]
        piles.append((order, ORANGE))
        step, largest = width / len(piles), max(pile.limit or 0 for pile, _ in piles)
        for place, (pile, colour) in enumerate(piles):
            middle = step * (place + 0.5)
            area = Box(middle - 34, 36, 68, 124)
            canvas.units(area, [(pile.units, colour)], pile.limit or 0, largest)
            amount = "?" if pile is order and not order.active else f"{pile.units:,}"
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


class Pool(NamedTuple):
    """Servers that classes share."""

    servers: int
    classes: Sequence[Count]

    def size(self) -> tuple[int, int]:
        return _WIDTH, max(168, 40 + 32 * len(self.classes))

    def text(self) -> list[str]:
        marks = dict(zip(string.digits[1:] + string.ascii_uppercase, self.classes, strict=False))
        busy = "".join(mark * kind.units for mark, kind in marks.items())
        servers, shown = self.servers, min(self.servers, _SERVER_MARKS)
        pool = "".join(busy.ljust(servers, ".")[at * servers // shown] for at in range(shown))
        rows = [kind.cells(f"({mark})") for mark, kind in marks.items()]
        return [f"servers [{pool}] {len(busy):,}/{servers:,}", *_aligned(rows)]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        groups = []
        for lane, kind in enumerate(self.classes):
            y = height / 2 + 8 + 32 * (lane - (len(self.classes) - 1) / 2)
            colour = PALETTE[lane % len(PALETTE)]
            groups.append((kind.units, colour))
            canvas.box(Box(14, y - 7, 14, 14), colour, 2)
            canvas.text(36, y, f"{kind.label}: {kind.amount}", 96)
            canvas.text(134, y, kind.note, 96, size=12, colour=FAINT)
            canvas.arrow((232, y), (266, y), kind.active)
        busy = sum(kind.units for kind in self.classes)
        canvas.text(276, 18, f"{busy:,} of {self.servers:,} servers busy", 200, size=14)
        canvas.units(Box(276, 36, 190, height - 50), groups, self.servers)


class Workshop(NamedTuple):
    """Machines, each with its condition as a count that ends in failure."""

    machines: Sequence[Count]

    def size(self) -> tuple[int, int]:
        return max(_WIDTH, _MACHINE * len(self.machines)), 184

    def text(self) -> list[str]:
        return _aligned([each.cells(f"wear [{each.marks('x')}]") for each in self.machines])

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        step = width / len(self.machines)
        for place, machine in enumerate(self.machines):
            x, worst = step * (place + 0.5), machine.limit or 1
            colour = GREEN if machine.note == "new" else RED if machine.units == worst else BLUE
            canvas.text(x, 18, machine.label, step, align="m", size=14)
            canvas.box(Box(x - 44, 36, 88, 76), ORANGE if machine.active else WHITE, 6, INK)
            for angle in np.arange(4) * math.pi / 4:  # a cog
                across, down = 29 * math.cos(angle), 29 * math.sin(angle)
                canvas.line([(x - across, 74 - down), (x + across, 74 + down)], colour, 10)
            canvas.disc(x, 74, 22, colour)
            canvas.disc(x, 74, 13, WHITE)
            canvas.text(x, 74, str(machine.units), 26, align="m", size=16)
            canvas.units(Box(x - 44, 122, 88, 18), [(machine.units, colour)], worst)
            canvas.text(x, 160, machine.note, step, align="m", colour=FAINT)


class Arm(NamedTuple):
    """One arm of a bandit."""

    label: str
    rewards: Sequence[float]  # of its states, from 0 to 1
    state: int
    active: bool

    @property
    def note(self) -> str:
        return f"state {self.state} pays {self.rewards[self.state]:.2f}"

    def size(self) -> tuple[int, int]:
        return max(_WIDTH // 2, 10 * len(self.rewards)), 92

    def text(self) -> list[str]:
        track = "".join("o" if at == self.state else "." for at in range(len(self.rewards)))
        return [f"{'>' if self.active else ' '} {self.label:6} [{track}] {self.note}"]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        canvas.text(14, 18, self.label, 70, size=14)
        canvas.text(width - 14, 18, self.note, 140, align="r", size=12, colour=FAINT)
        step = (width - 28) / len(self.rewards)
        for state, reward in enumerate(self.rewards):
            colour = EMPTY if state != self.state else ORANGE if self.active else BLUE
            bar = 3 + 45 * reward
            canvas.box(Box(14 + step * (state + 0.1), 80 - bar, 0.8 * step, bar), colour)


class Flights(NamedTuple):
    """The seats left on each flight, under a line that says what is asked for."""

    label: str
    flights: Sequence[Count]

    def size(self) -> tuple[int, int]:
        return _WIDTH, 44 + 30 * len(self.flights)

    def text(self) -> list[str]:
        return [self.label, *_aligned(_bars(self.flights))]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        canvas.text(14, 18, self.label, _WIDTH - 28, size=14)
        largest = max(flight.limit or 0 for flight in self.flights)
        for lane, flight in enumerate(self.flights):
            y, seats = 52 + 30 * lane, [(flight.units, ORANGE if flight.active else BLUE)]
            canvas.text(14, y, flight.label, 90)
            canvas.units(Box(104, y - 11, 300, 22), seats, flight.limit or 0, largest)
            canvas.text(466, y, flight.amount, 60, align="r")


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


class Readout(NamedTuple):
    """A state of which only its label and its coordinates are known."""

    label: str
    gauges: Sequence[tuple[str, float, float]]  # a name, a value, and its share of its range

    def size(self) -> tuple[int, int]:
        return _WIDTH, 56 + 26 * len(self.gauges)

    def text(self) -> list[str]:
        rows = [
            ["", printable(name), f"[{'#' * round(share * _MARKS):.<{_MARKS}}]", f"{value:,}"]
            for name, value, share in self.gauges
        ]
        return [printable(self.label), *_aligned(rows)]

    def draw(self, canvas: Canvas, width: float, height: float) -> None:
        canvas.text(14, 28, self.label, _WIDTH - 28, size=16)
        for lane, (name, value, share) in enumerate(self.gauges):
            y = 60 + 26 * lane
            canvas.text(14, y, name, 130)
            canvas.box(Box(150, y - 7, 230, 14), EMPTY)
            if share > 0:
                canvas.box(Box(150, y - 7, 230 * share, 14), BLUE)
            canvas.text(466, y, f"{value:,}", 82, align="r")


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


def _bars(counts: Sequence[Count], mark: str = "#") -> list[list[str]]:
    return [count.cells(f"[{count.marks(mark)}]") for count in counts]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [" ".join(map(str.ljust, row, widths)) for row in rows]
