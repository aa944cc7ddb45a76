"""A scene is a list of panels under a title. It becomes text or a picture."""

import math
from typing import TypeAlias

import numpy as np

from sojourn.envs.rendering.canvas import FAINT, PAPER, Box, Canvas, printable
from sojourn.envs.rendering.panels import Panel
from sojourn.envs.support.arrays import Array

_MARGIN, _HEADER = 16, 56
_MACROBLOCK = 16  # video codecs want each side to be a multiple of this
_WIDEST_PAIR = 600  # wider panels stand one under another

Drawing: TypeAlias = str | Array | list[Panel]


def write_scene(title: str, caption: str, panels: list[Panel]) -> str:
    lines = [f"{printable(title)}   {printable(caption)}"]
    lines += [line for panel in panels for line in panel.text()]
    return "".join(f"{line.rstrip()}\n" for line in lines)


def draw_scene(title: str, caption: str, panels: list[Panel]) -> Array:
    sizes = np.array([panel.size() for panel in panels])
    width, height = sizes.max(axis=0).tolist()
    columns = 1 if width >= _WIDEST_PAIR else min(len(sizes), 2 if len(sizes) <= 8 else 3)
    rows = math.ceil(len(sizes) / columns)
    frame = (columns * (width + _MARGIN) + _MARGIN, _HEADER + rows * (height + _MARGIN))
    canvas = Canvas(*(_MACROBLOCK * math.ceil(side / _MACROBLOCK) for side in frame))
    canvas.text(_MARGIN, 19, title, frame[0] - 2 * _MARGIN, size=17)
    canvas.text(_MARGIN, 41, caption, frame[0] - 2 * _MARGIN, colour=FAINT)
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        canvas.origin = (_MARGIN + column * (width + _MARGIN), _HEADER + row * (height + _MARGIN))
        canvas.box(Box(0, 0, width, height), PAPER, radius=8)
        panel.draw(canvas, width, height)
    return canvas.pixels()
