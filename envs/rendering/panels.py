"""The size and the drawing of each kind of panel."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.envs.rendering.canvas import (
    BLUE,
    EMPTY,
    FAINT,
    GREEN,
    INK,
    ORANGE,
    PINK,
    RED,
    SKY,
    WHITE,
    Box,
    Canvas,
)
from sojourn.envs.rendering.scene import (
    Arm,
    Cell,
    Count,
    Flights,
    Lines,
    Panel,
    Pool,
    Readout,
    Station,
    Stock,
    Towns,
    Workshop,
)

_WIDTH, _LANE = 480, 50
_QUEUE_SLOTS = 20
_MOST_UNITS = 300  # past this, one square stands for several units
_PILE, _MACHINE = 100, 120  # the least width of each
_TEXT_WIDTH, _TEXT_LINES, _LINE = 660, 20, 17  # fixed, since a video's frames have one size
_CLASS_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, FAINT)


def size_of(panel: Panel) -> tuple[int, int]:
    match panel:
        case Lines():
            return _TEXT_WIDTH, _LINE * (_TEXT_LINES + 1)
        case Station():
            return _WIDTH, 48 + _LANE * len(panel.queues)
        case Cell():
            return _WIDTH, 40 + _LANE * len(panel.buffers)
        case Stock():
            return max(_WIDTH, _PILE * (len(panel.shelf) + len(panel.coming) + 1)), 216
        case Pool():
            return _WIDTH, max(168, 40 + 32 * len(panel.classes))
        case Workshop():
            return max(_WIDTH, _MACHINE * len(panel.machines)), 184
        case Arm():
            return max(_WIDTH // 2, 10 * len(panel.rewards)), 92
        case Flights():
            return _WIDTH, 44 + 30 * len(panel.flights)
        case Towns():
            return _WIDTH, 216
        case Readout():
            return _WIDTH, 56 + 26 * len(panel.gauges)


def draw_panel(canvas: Canvas, panel: Panel, width: float, height: float) -> None:
    match panel:
        case Lines(lines):
            shown = lines if len(lines) <= _TEXT_LINES else [*lines[: _TEXT_LINES - 1], "…"]
            for row, line in enumerate(shown, start=1):
                canvas.text(14, _LINE * row, line, width - 28, face="DejaVuSansMono")
        case Station():
            _draw_station(canvas, panel, height)
        case Cell():
            _draw_cell(canvas, panel, height)
        case Stock():
            _draw_stock(canvas, panel, width)
        case Pool():
            _draw_pool(canvas, panel, height)
        case Workshop():
            _draw_workshop(canvas, panel, width)
        case Arm():
            _draw_arm(canvas, panel, width)
        case Flights():
            _draw_flights(canvas, panel)
        case Towns():
            _draw_towns(canvas, panel)
        case Readout():
            _draw_readout(canvas, panel)


def _draw_station(canvas: Canvas, station: Station, height: float) -> None:
    canvas.text(14, 18, station.label, 300, size=14)
    server = (430, height / 2 + 20)
    for lane, queue in enumerate(station.queues):
        y = server[1] + _LANE * (lane - (len(station.queues) - 1) / 2)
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
    serving = any(queue.active for queue in station.queues)
    canvas.disc(*server, 26, ORANGE if serving else WHITE, INK)
    canvas.text(*server, station.status, 48, align="m")


def _draw_cell(canvas: Canvas, cell: Cell, height: float) -> None:
    middle = height / 2 + 6
    making = any(buffer.active for buffer in cell.buffers)
    canvas.box(Box(14, middle - 32, 72, 64), ORANGE if making else WHITE, 6, INK)
    canvas.text(50, middle - 10, "cell", 68, align="m", size=14)
    canvas.text(50, middle + 11, cell.status, 68, align="m", size=12)
    for lane, buffer in enumerate(cell.buffers):
        y = middle + _LANE * (lane - (len(cell.buffers) - 1) / 2)
        canvas.arrow((90, middle), (136, y), buffer.active)
        canvas.text(142, y - 21, f"buffer {buffer.amount}", 200, size=11, colour=FAINT)
        canvas.box(Box(140, y - 13, 196, 26), WHITE, 4)
        _draw_units(canvas, Box(143, y - 11, 190, 22), [(buffer.units, BLUE)], buffer.limit or 0)
        canvas.arrow((340, y), (370, y), False)
        canvas.box(Box(374, y - 19, 92, 38), GREEN if buffer.units else RED, 6)
        canvas.text(420, y - 8, buffer.label, 88, align="m", colour=WHITE)
        canvas.text(420, y + 8, buffer.note, 88, align="m", size=11, colour=WHITE)


def _draw_stock(canvas: Canvas, stock: Stock, width: float) -> None:
    order = Count("order", stock.order or 0, stock.largest_order, active=stock.order is not None)
    piles = [(pile, BLUE) for pile in stock.shelf] + [(pile, SKY) for pile in stock.coming]
    piles.append((order, ORANGE))
    step, largest = width / len(piles), max(pile.limit or 0 for pile, _ in piles)
    for place, (pile, colour) in enumerate(piles):
        middle = step * (place + 0.5)
        area = Box(middle - 34, 36, 68, 124)
        _draw_units(canvas, area, [(pile.units, colour)], pile.limit or 0, largest)
        amount = "?" if pile is order and not order.active else f"{pile.units:,}"
        canvas.text(middle, 180, amount, step, align="m", size=16)
        canvas.text(middle, 200, pile.label, step - 4, align="m", colour=FAINT)
        if place:
            canvas.arrow((step * place + 12, 140), (step * place - 12, 140), pile.active)
    shelf = step * len(stock.shelf)
    canvas.line([(10, 163), (shelf - 10, 163)], INK, 3)
    canvas.text(shelf / 2, 18, "on the shelf", shelf, align="m", size=14)
    if stock.coming:
        road = step * len(stock.coming)
        canvas.text(shelf + road / 2, 18, "on its way", road, align="m", size=14)


def _draw_pool(canvas: Canvas, pool: Pool, height: float) -> None:
    groups = []
    for lane, kind in enumerate(pool.classes):
        y = height / 2 + 8 + 32 * (lane - (len(pool.classes) - 1) / 2)
        colour = _CLASS_COLOURS[lane % len(_CLASS_COLOURS)]
        groups.append((kind.units, colour))
        canvas.box(Box(14, y - 7, 14, 14), colour, 2)
        canvas.text(36, y, f"{kind.label}: {kind.amount}", 96)
        canvas.text(134, y, kind.note, 96, size=12, colour=FAINT)
        canvas.arrow((232, y), (266, y), kind.active)
    busy = sum(kind.units for kind in pool.classes)
    canvas.text(276, 18, f"{busy:,} of {pool.servers:,} servers busy", 200, size=14)
    _draw_units(canvas, Box(276, 36, 190, height - 50), groups, pool.servers)


def _draw_workshop(canvas: Canvas, workshop: Workshop, width: float) -> None:
    step = width / len(workshop.machines)
    for place, machine in enumerate(workshop.machines):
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
        _draw_units(canvas, Box(x - 44, 122, 88, 18), [(machine.units, colour)], worst)
        canvas.text(x, 160, machine.note, step, align="m", colour=FAINT)


def _draw_arm(canvas: Canvas, arm: Arm, width: float) -> None:
    canvas.text(14, 18, arm.label, 70, size=14)
    canvas.text(width - 14, 18, arm.note, 140, align="r", size=12, colour=FAINT)
    step = (width - 28) / len(arm.rewards)
    for state, reward in enumerate(arm.rewards):
        colour = EMPTY if state != arm.state else ORANGE if arm.active else BLUE
        height = 3 + 45 * reward
        canvas.box(Box(14 + step * (state + 0.1), 80 - height, 0.8 * step, height), colour)


def _draw_flights(canvas: Canvas, panel: Flights) -> None:
    canvas.text(14, 18, panel.label, _WIDTH - 28, size=14)
    largest = max(flight.limit or 0 for flight in panel.flights)
    for lane, flight in enumerate(panel.flights):
        y, seats = 52 + 30 * lane, [(flight.units, ORANGE if flight.active else BLUE)]
        canvas.text(14, y, flight.label, 90)
        _draw_units(canvas, Box(104, y - 11, 300, 22), seats, flight.limit or 0, largest)
        canvas.text(466, y, flight.amount, 60, align="r")


def _draw_towns(canvas: Canvas, towns: Towns) -> None:
    angles = np.linspace(0, 2 * math.pi, len(towns.names), endpoint=False)
    places = [(_WIDTH / 2 + 160 * math.sin(turn), 127 - 74 * math.cos(turn)) for turn in angles]
    canvas.line([*places, places[0]], EMPTY, 10)
    for town, (x, y) in enumerate(places):
        canvas.disc(x, y, 42, WHITE, INK)
        canvas.text(x, y - 17, f"town {towns.names[town]}", 70, align="m", size=14)
        if town == towns.cab:
            canvas.box(Box(x - 12, y - 3, 24, 14), ORANGE, 4)
            canvas.box(Box(x - 23, y + 7, 46, 14), ORANGE, 4)
            for wheel in (x - 13, x + 13):
                canvas.disc(wheel, y + 21, 5, INK)


def _draw_readout(canvas: Canvas, readout: Readout) -> None:
    canvas.text(14, 28, readout.label, _WIDTH - 28, size=16)
    for lane, gauge in enumerate(readout.gauges):
        y = 60 + 26 * lane
        canvas.text(14, y, gauge.label, 130)
        canvas.box(Box(150, y - 7, 230, 14), EMPTY)
        if gauge.share > 0:
            canvas.box(Box(150, y - 7, 230 * gauge.share, 14), BLUE)
        canvas.text(466, y, f"{gauge.value:,}", 82, align="r")


def _draw_units(
    canvas: Canvas, area: Box, groups: Sequence[tuple[int, str]], places: int, scale: int = 0
) -> None:
    """Fill `places` squares from the bottom left, of a size at which `scale` would fit too."""
    scale = max(scale, places, 1)
    units = math.ceil(scale / _MOST_UNITS)
    squares = math.ceil(scale / units)
    side, columns = max(
        (min(area.width / columns, area.height / math.ceil(squares / columns), 32), columns)
        for columns in range(1, squares + 1)
    )
    ends = np.cumsum([count for count, _ in groups])
    colours = [colour for _, colour in groups] + [EMPTY]
    left = area.x + (area.width - side * columns) / 2
    for square, group in enumerate(np.searchsorted(ends, range(0, places, units), side="right")):
        row, column = divmod(square, columns)
        x, y = left + side * (column + 0.06), area.y + area.height - side * (row + 0.94)
        canvas.box(Box(x, y, 0.85 * side, 0.85 * side), colours[group])
