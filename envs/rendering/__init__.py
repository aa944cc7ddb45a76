"""Showing a state to a person. A model gives a scene, and a scene becomes text or a picture."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.process import Process, check_states, is_numbered, shown_states
from sojourn.envs.rendering.canvas import FAINT, PAPER, Box, Canvas, printable
from sojourn.envs.rendering.panels import Gauge, Lines, Panel, readouts
from sojourn.envs.support.arguments import check_choice, check_integer
from sojourn.envs.support.arrays import Array, State
from sojourn.envs.support.errors import SojournError

MODES = ("ansi", "rgb_array")
_MARGIN, _HEADER = 16, 56
_MACROBLOCK = 16  # video codecs want each side to be a multiple of this
_WIDEST_PAIR = 600  # wider panels stand one under another


def render_state(
    model: Process,
    state: ArrayLike,
    mode: str,
    *,
    action: Any = None,
    time: float | None = None,
    last_action: Any = None,
) -> Any:
    """Text for "ansi". For "rgb_array", (height, width, 3) bytes, of one size for each model.

    Args:
        state: A state vector.
        action: The index of the action that is taken in this state. The scene shows it at work.
            Where actions are too many to number, it is a choice for each part.
        time: The model time.
        last_action: The index of the action that led here. It is only named.
    """
    check_choice("render mode", mode, MODES)
    states = check_states(model, state)
    if len(states) != 1:
        raise SojournError(f"One state can be drawn at a time, not {len(states)}.")
    notes = [] if time is None else [f"time {time:,.2f}"]
    action = _checked(model, "action", action)
    last_action = _checked(model, "last action", last_action)
    for name, each in (("action", action), ("last action", last_action)):
        if each is not None:
            notes.append(f"{name}: {model.action_label(each)}")
    vector, caption = tuple(states[0].tolist()), "   ".join(notes)
    drawing = model.scene(tuple(shown_states(model, vector).tolist()), action)
    if isinstance(drawing, np.ndarray) and mode == "rgb_array":
        return _checked_picture(model, drawing)
    if drawing is None or isinstance(drawing, np.ndarray):
        drawing = _gauges(model, vector)
    if isinstance(drawing, str):
        drawing = [Lines(drawing.splitlines())]
    if not (isinstance(drawing, list) and drawing and all(isinstance(p, Panel) for p in drawing)):
        raise SojournError(
            f"{model.name}.scene() returns {type(drawing).__name__}. Return text or an array."
        )
    return (_write if mode == "ansi" else _draw)(model.name, caption, drawing)


def _checked(model: Process, name: str, action: Any) -> Any:
    if action is None or is_numbered(model):
        return None if action is None else check_integer(name, action, 0, model.n_actions - 1)
    if np.shape(action) != (len(model.choices),):
        raise SojournError(f"{name} must hold a choice for each of {len(model.choices)} parts.")
    pairs = zip(action, model.choices, strict=True)
    return tuple(check_integer(f"Each part of {name}", each, 0, size - 1) for each, size in pairs)


def _checked_picture(model: Process, picture: Array) -> Array:
    if picture.dtype != np.uint8 or picture.shape[2:] not in ((3,), (4,)):
        raise SojournError(
            f"{model.name}.scene() returns an array of {picture.dtype} and shape {picture.shape}. "
            "A picture is (height, width, 3) of uint8."
        )
    return picture[:, :, :3].copy()


def _gauges(model: Process, state: State) -> list[Panel]:
    columns = shown_states(model, np.array([state, model.low, model.high])).tolist()
    gauges = [
        Gauge(name, (value - low) / (high - low or 1), f"{value:,}")
        for name, value, low, high in zip(model.coordinate_names, *columns, strict=True)
    ]
    return readouts(f"state {model.state_label(state)}", gauges if model.has_vectors else [])


def _write(title: str, caption: str, panels: list[Panel]) -> str:
    lines = [f"{printable(title)}   {printable(caption)}"]
    lines += [line for panel in panels for line in panel.text()]
    return "".join(f"{line.rstrip()}\n" for line in lines)


def _draw(title: str, caption: str, panels: list[Panel]) -> Array:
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
