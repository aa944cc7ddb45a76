import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor
from scipy import ndimage

from sojourn.envs import Model, Outcome, SemiMarkovEnv, SojournError, TransitionTable, make_model
from sojourn.envs.catalogue.registry import PROBLEMS
from sojourn.envs.rendering import canvas, render_state

LARGE = [
    (
        "AdmissionControl",
        {"servers": 10_000, "arrival_rates": [1] * 16, "holding_times": 1, "fees": 1},
    ),
    ("LostSales", {"lead_time": 20, "penalty": 39, "demand": "geometric"}),
    ("LostSales", {"lead_time": 1, "penalty": 0.1, "demand": "geometric"}),
    ("Maintenance", {"machines": 8}),
    ("ManufacturingCell", {"buffer": 10**6}),
    ("QueueingNetwork", {"arrival_rates": 1, "service_rates": 2}),
    ("QueueingNetwork", {"preset": "tandem"}),
    ("ReentrantLine", {"stations": 10}),
    ("RevenueManagement", {"spokes": 8}),
    ("Bandit", {"arms": 20, "states": 50}),
]


class Labelled(Model):
    def __init__(self, label, coordinates=1):
        super().__init__(
            low=[-3] * coordinates,
            high=[9] * coordinates,
            n_actions=1,
            coordinate_names=[label] * coordinates,
            action_names=[label],
        )

    def outcomes(self, state, action):
        return [Outcome(1.0, state)]


def shapes_of(frame, colour):
    """How many separate patches of a colour a frame has."""
    return ndimage.label((frame == ImageColor.getrgb(colour)).all(axis=2))[1]


@pytest.mark.parametrize(("name", "arguments"), [(name, {}) for name in PROBLEMS] + LARGE)
def test_frames_keep_one_size_that_video_accepts(name, arguments):
    model = make_model(name, **arguments)
    fullest = np.r_[model.high[0], model.low[1:]]
    views = [(model.low, None, None), (fullest, 0, 1e9), (fullest, model.n_actions - 1, 0.0)]
    frames, texts = (
        [
            render_state(model, state, mode, action=action, time=time)
            for state, action, time in views
        ]
        for mode in ("rgb_array", "ansi")
    )
    ((height, width, channels),) = {frame.shape for frame in frames}
    assert (height % 16, width % 16, channels, frames[0].dtype) == (0, 0, 3, np.uint8)
    assert len({frame.tobytes() for frame in frames}) == len(set(texts)) == 3
    assert all(text.isascii() for text in texts)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_coordinate_shows_in_both_modes(name):
    model = make_model(name)
    states = [model.low, *(model.low + np.eye(len(model.low), dtype=int))]
    assert len({render_state(model, state, "ansi") for state in states}) == len(states)
    assert len({render_state(model, at, "rgb_array").tobytes() for at in states}) == len(states)


@pytest.mark.parametrize(
    ("name", "state", "units"),
    [
        ("ReentrantLine", (4, 0, 2, 7, 1, 0), 14),
        ("LostSales", (11, 3), 11),
        ("ManufacturingCell", (5, 0, 3), 8),
    ],
)
def test_a_picture_has_one_mark_for_each_job_or_unit_in_stock(name, state, units):
    assert shapes_of(render_state(make_model(name), state, "rgb_array"), canvas.BLUE) == units


def test_text_shows_queues_and_marks_the_one_in_service():
    text = render_state(make_model("CrissCross", buffer=4), (2, 0, 3), "ansi", action=1, time=1.5)
    assert text.splitlines() == [
        "CrissCross   time 1.50   action: class 3",
        "station 1 (busy)",
        "  class 1 ..oo]   2/4 arrives, then class 2",
        "> class 3 .ooo]   3/4 arrives, then exit",
        "station 2 (idle)",
        "  class 2 ....]   0/4 then exit",
    ]


def test_an_environment_shows_the_time_since_reset_and_the_action_that_was_taken():
    env = gym.make("sojourn/Maintenance-v0", render_mode="ansi")
    env.reset(seed=0, options={"state": [5]})
    env.step(0)  # illegal, so the two-day repair is made
    assert env.render().startswith("Maintenance   time 2.00   last action: repair\n")
    env.reset()
    assert env.render().startswith("Maintenance   time 0.00\n")


def test_a_table_is_drawn_as_its_source():
    model = make_model("Maintenance", machines=2)
    assert render_state(model.table, (2, 5), "ansi") == render_state(model, (2, 5), "ansi")


def test_a_table_without_vectors_shows_the_label_of_its_state():
    env = SemiMarkovEnv(
        TransitionTable.from_arrays([np.eye(3)], np.ones((3, 1))), render_mode="ansi"
    )
    env.reset(options={"state": 2})
    assert env.render().splitlines()[1] == "state 2"


@pytest.mark.parametrize("label", ["$\\frac{a$", "<b>[red]x", "usé 機械 🚕", "", "w" * 5000])
def test_any_label_stays_text_and_leaves_the_frame_its_size(label):
    model, plain = Labelled(label), Labelled("x")
    assert label[:100] in render_state(model, [2], "ansi", action=0)
    frames = [render_state(each, [2], "rgb_array", action=0) for each in (model, plain)]
    assert frames[0].shape == frames[1].shape
    assert not np.array_equal(*frames)


def test_control_characters_in_a_label_are_spelt_out():
    text = render_state(Labelled("\x1b[2Ja\nb"), [2], "ansi", action=0)
    assert "\x1b" not in text
    assert text.count(r"\x1b[2Ja\nb") == 2


def test_every_coordinate_of_a_wide_model_gets_a_gauge():
    assert shapes_of(render_state(Labelled("x", 30), [2] * 30, "rgb_array"), canvas.BLUE) == 30


@pytest.mark.parametrize(
    ("state", "mode", "action", "message"),
    [
        ([1], "human", None, "Choose from: ansi, rgb_array"),
        ([6], "ansi", None, "is not a state"),
        ([[1], [2]], "ansi", None, "One state"),
        ([1], "ansi", 2, "action must be a whole number from 0 to 1"),
    ],
)
def test_what_cannot_be_drawn_is_an_error(state, mode, action, message):
    with pytest.raises(SojournError, match=message):
        render_state(make_model("Maintenance"), state, mode, action=action)


def test_rendering_without_a_mode_warns_and_gives_nothing():
    with pytest.warns(UserWarning, match="render_mode"):
        assert SemiMarkovEnv(make_model("Maintenance")).render() is None


def test_drawing_does_not_touch_pyplot():
    script = (
        "import sys; from sojourn.envs import make_model; "
        "from sojourn.envs.rendering import render_state; "
        "render_state(make_model('Taxicab'), [0], 'rgb_array'); "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_record_video_writes_a_film_with_a_frame_for_each_step(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make("sojourn/CrissCross-v0", render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "films"), lambda _: True) as recording:
        recording.reset(seed=0)
        first = env.render()
        for _ in range(3):
            recording.step(np.zeros_like(env.action_space.sample()))
    (path,) = (tmp_path / "films").glob("*.mp4")
    with moviepy.VideoFileClip(path) as film:
        assert round(film.duration * film.fps) == 4
        assert np.abs(film.get_frame(0).astype(int) - first).mean() < 4


class Drawn(Model):
    def __init__(self, drawing):
        super().__init__(high=[3], n_actions=1)
        self.drawing = drawing

    def scene(self, state, action):
        return self.drawing(state)


def test_a_model_draws_itself_as_text_in_frames_of_one_size():
    model = Drawn(lambda state: "\n".join(["[#]\x1b"] * state[0]) or "empty")
    assert render_state(model, [2], "ansi").splitlines()[1:] == ["[#]\\x1b"] * 2
    one, other = (render_state(model, [count], "rgb_array") for count in (0, 3))
    assert one.shape == other.shape and (one != other).any()


def test_a_model_draws_itself_as_a_picture():
    model = Drawn(lambda state: np.full((16, 32, 3), state[0], np.uint8))
    assert render_state(model, [2], "rgb_array").tolist() == [[[2] * 3] * 32] * 16
    assert "state (2)" in render_state(model, [2], "ansi")


@pytest.mark.parametrize("drawing", [7, np.zeros((4, 4)), ["text"]])
def test_a_scene_that_is_neither_text_nor_a_picture_is_refused(drawing):
    with pytest.raises(SojournError, match="Drawn.scene.. returns"):
        render_state(Drawn(lambda _: drawing), [0], "rgb_array")
