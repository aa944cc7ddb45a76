"""Showing a state to a person. A model gives a scene, and a scene becomes text or a picture."""

from typing import Any

from numpy.typing import ArrayLike

from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_choice, check_integer
from sojourn.envs.support.errors import SojournError

MODES = ("ansi", "rgb_array")


def render_state(
    model: Model,
    state: ArrayLike,
    mode: str,
    *,
    action: int | None = None,
    time: float | None = None,
    last_action: int | None = None,
) -> Any:
    """Text for "ansi". For "rgb_array", (height, width, 3) bytes, of one size for each model.

    Args:
        state: A state vector.
        action: The index of the action that is taken in this state. The scene shows it at work.
        time: The model time.
        last_action: The index of the action that led here. It is only named.
    """
    # These load the whole catalogue and Pillow, which an environment that never draws can spare.
    from sojourn.envs.rendering.picture import draw_scene
    from sojourn.envs.rendering.problems import panels_of
    from sojourn.envs.rendering.scene import Scene
    from sojourn.envs.rendering.text import write_scene

    check_choice("render mode", mode, MODES)
    states = model._check_states(state)
    if len(states) != 1:
        raise SojournError(f"One state can be drawn at a time, not {len(states)}.")
    notes = [] if time is None else [f"time {time:,.2f}"]
    for name, index in (("action", action), ("last action", last_action)):
        if index is not None:
            label = model.action_label(check_integer(name, index, 0, model.n_actions - 1))
            notes.append(f"{name}: {label}")
    panels = panels_of(model, states[0].tolist(), None if action is None else int(action))
    scene = Scene(model.name, "   ".join(notes), panels)
    return write_scene(scene) if mode == "ansi" else draw_scene(scene)
