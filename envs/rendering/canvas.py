"""A few shapes on a Pillow image, which is drawn large and then shrunk for smooth edges."""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.support.arrays import Array

INK, FAINT, EMPTY, PAPER, WHITE = "#1f2933", "#66727f", "#dde2e8", "#f4f6f8", "#ffffff"
# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, ORANGE, SKY = "#0072b2", "#e69f00", "#56b4e9"
_SCALE = 2
_MOST_SQUARES = 300  # past this, one stands for several units
_LONGEST_LABEL = 200


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


class Canvas:
    """Coordinates are pixels of the finished frame, counted from `origin`."""

    def __init__(self, width: int, height: int) -> None:
        from PIL import Image, ImageDraw  # slow to import

        self._image = Image.new("RGB", (width * _SCALE, height * _SCALE), WHITE)
        self._draw = ImageDraw.Draw(self._image)
        self.origin = (0.0, 0.0)

    def pixels(self) -> Array:
        return np.array(self._image.reduce(_SCALE))

    def box(self, box: Box, fill: str, radius: float = 0, outline: str | None = None) -> None:
        corners = [*self._at(box.x, box.y), *self._at(box.x + box.width, box.y + box.height)]
        self._draw.rounded_rectangle(corners, radius * _SCALE, fill, outline, 2 * _SCALE)

    def disc(
        self, x: float, y: float, radius: float, fill: str, outline: str | None = None
    ) -> None:
        corners = [*self._at(x - radius, y - radius), *self._at(x + radius, y + radius)]
        self._draw.ellipse(corners, fill, outline, 2 * _SCALE)

    def line(self, points: list[tuple[float, float]], colour: str, width: float = 1.5) -> None:
        self._draw.line([self._at(*point) for point in points], colour, round(width * _SCALE))

    def arrow(self, tail: tuple[float, float], tip: tuple[float, float], active: bool) -> None:
        colour = ORANGE if active else FAINT
        angle = math.atan2(tail[1] - tip[1], tail[0] - tip[0])
        left, neck, right = (
            (tip[0] + reach * math.cos(angle + turn), tip[1] + reach * math.sin(angle + turn))
            for reach, turn in ((10, -0.45), (8, 0), (10, 0.45))
        )
        self.line([tail, neck], colour, 3 if active else 1)
        self._draw.polygon([self._at(*point) for point in (tip, left, right)], colour)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        room: float,
        *,
        align: str = "l",
        size: int = 13,
        colour: str = INK,
        face: str = "DejaVuSans",
    ) -> None:
        """One line centred on y, cut short to fit `room`. `align` is l, m or r."""
        font, text = _font(face, size), printable(text)
        while len(text) > 1 and (length := font.getlength(text)) > room * _SCALE:
            text = text[: min(len(text) - 2, int(len(text) * room * _SCALE / length))] + "…"
        self._draw.text(self._at(x, y), text, colour, font, f"{align}m")

    def pile(self, area: Box, count: int, colour: str, places: int, scale: int) -> None:
        """Squares from the bottom left, `count` in colour, at a size that would fit `scale`."""
        units = math.ceil(max(scale, 1) / _MOST_SQUARES)
        squares = math.ceil(max(scale, 1) / units)
        side, columns = max(
            (min(area.width / columns, area.height / math.ceil(squares / columns), 32), columns)
            for columns in range(1, squares + 1)
        )
        left = area.x + (area.width - side * columns) / 2
        for square, unit in enumerate(range(0, places, units)):
            row, column = divmod(square, columns)
            x, y = left + side * (column + 0.06), area.y + area.height - side * (row + 0.94)
            self.box(Box(x, y, 0.85 * side, 0.85 * side), colour if unit < count else EMPTY)

    def _at(self, x: float, y: float) -> tuple[int, int]:
        return round((x + self.origin[0]) * _SCALE), round((y + self.origin[1]) * _SCALE)


def printable(text: str) -> str:
    """One short line, with control characters spelt out so that no terminal obeys them."""
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 3] + "..."
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


@cache
def _font(face: str, size: int) -> Any:
    import matplotlib
    from PIL import ImageFont

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{face}.ttf")
    return ImageFont.truetype(str(path), size * _SCALE, layout_engine=ImageFont.Layout.BASIC)
