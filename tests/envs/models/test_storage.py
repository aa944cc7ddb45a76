import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_models import CompiledWalk, Walk, assert_same_table, labels_of, unequal_stays

from sojourn.envs import SemiMarkovEnv, SojournError, SojournWarning, TransitionTable, make_model
from sojourn.envs.gym_api.unwrap import codec_of
from sojourn.envs.model_json import check_same_problem, model_from_json, model_to_json
from sojourn.envs.models.derived import OneClockModel, RestartingModel
from sojourn.envs.models.own_spaces import is_estimated

SAMPLE = Path(__file__).parent / "samples" / "model_v1.json"
STORABLE = {
    "catalogue": lambda: make_model("CrissCross", buffer=2),
    "table of the catalogue": lambda: make_model("LostSales", lead_time=1).table,
    "listing": unequal_stays,
    "episodic": lambda: codec_of(gym.make("FrozenLake-v1"), 0.9).model,
    "restarting": lambda: RestartingModel(codec_of(gym.make("FrozenLake-v1"), 0.9).model),
    "one clock": lambda: OneClockModel(unequal_stays(), 0.9, 0.05),
}


def stored(model):
    return json.loads(json.dumps(model_to_json(model), allow_nan=False))


@pytest.mark.parametrize("kind", STORABLE)
def test_a_stored_model_comes_back_the_same(kind):
    model = STORABLE[kind]()
    loaded = model_from_json(stored(model))
    assert_same_table(loaded.table, model.table, rtol=0)
    assert labels_of(loaded.table) == labels_of(model.table)
    assert loaded.terminal_state == model.terminal_state
    check_same_problem(stored(model), loaded)


def test_the_version_1_sample_loads():
    table = model_from_json(json.loads(SAMPLE.read_text())).table
    assert labels_of(table) == (["playing", "won"], ["try"])
    assert table.transitions.toarray().tolist() == [[1, 0], [1, 0]]
    assert table.rewards.tolist() == [0.25 * 8, 0]


def test_the_version_2_sample_loads():
    model = model_from_json(json.loads(SAMPLE.with_name("model_v2.json").read_text()))
    env = SemiMarkovEnv(model)
    assert env.reset(seed=0)[0].tolist() == [0.5, 2]
    assert env.step([3, 0])[0].tolist() == [0.25, 1]
    assert env.step([4, 0])[1:3] == (0.25, True)
    assert SemiMarkovEnv(model.source).reset()[0]["level"].tolist() == [0.5]


def test_the_version_3_sample_loads():
    data = json.loads(SAMPLE.with_name("model_v3.json").read_text())
    model = model_from_json(data)
    assert is_estimated(model)
    assert SemiMarkovEnv(model).reset()[0]["mission"] == "fill"
    assert stored(model) == data


def test_the_users_own_code_is_described_but_not_rebuilt():
    assert model_from_json(stored(Walk())) is None
    assert model_from_json(stored(OneClockModel(Walk(), None, 0.1))) is None
    check_same_problem(stored(Walk()), Walk().table)
    with pytest.warns(SojournWarning, match="learned on Walk"):
        check_same_problem(stored(Walk()), CompiledWalk())


@pytest.mark.parametrize(
    ("saved", "other", "message"),
    [
        (Walk, lambda: Walk(4), r"high is \[4\], not \[3\]"),
        (STORABLE["catalogue"], lambda: make_model("CrissCross", regime="BH", buffer=2), "BH"),
        (unequal_stays, lambda: TransitionTable.from_arrays([[[1]], [[1]]], [[1, 3]]), "outcomes"),
        (unequal_stays, STORABLE["one clock"], "one-clock form"),
    ],
)
def test_another_problem_is_refused(saved, other, message):
    with pytest.raises(SojournError, match=message):
        check_same_problem(stored(saved()), other())


def test_a_file_cannot_name_code_to_import():
    with pytest.raises(SojournError, match="Unknown problem"):
        model_from_json({**stored(STORABLE["catalogue"]()), "name": "os.system"})


def test_a_later_version_is_refused():
    with pytest.raises(SojournError, match="Upgrade"):
        model_from_json({**stored(Walk()), "version": 4})


_ATOMS = st.none() | st.integers(-2, 4) | st.floats() | st.text(max_size=2) | st.just(10**400)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.data(), _ATOMS | st.lists(_ATOMS, max_size=3) | st.just({}), st.sampled_from([1, 2]))
def test_any_damage_gives_a_sound_model_or_our_error(data, value, version):
    root = json.loads(SAMPLE.with_name(f"model_v{version}.json").read_text())
    source = root["source"]
    spaces = source.get("spaces")
    inner = (
        [spaces, spaces["actions"], spaces["observations"]] if spaces else [source["listing"]] * 3
    )
    node = data.draw(st.sampled_from([root, source, source["listing"], *inner]))
    while True:
        key = data.draw(st.sampled_from(list(node if isinstance(node, dict) else range(len(node)))))
        if not (isinstance(node[key], list) and node[key]) or data.draw(st.booleans()):
            break
        node = node[key]
    node[key] = value
    try:
        table = model_from_json(root).table
    except SojournError:
        return
    assert np.allclose(table.transitions.sum(axis=1), 1)
    assert np.isfinite(table.rewards).all()


def test_a_catalogue_model_that_was_changed_is_not_rebuilt_from_its_arguments():
    model = make_model("DualSourcing", fast_cost=10)
    assert model_from_json(model_to_json(model)).fast_cost == 10
    model.fast_cost = 20
    assert model_from_json(model_to_json(model)) is None
