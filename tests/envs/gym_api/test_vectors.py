import json

import numpy as np
import pytest
from gymnasium import spaces

from sojourn.envs import SojournError
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector

SEEN = spaces.Dict(
    action_mask=spaces.MultiBinary(3),
    mission=spaces.Text(9),
    place=spaces.Tuple([spaces.Discrete(4, start=1), spaces.Box(0, np.inf, (2,))]),
)
ORDER = spaces.Dict(
    amount=spaces.Box(0, np.inf, (2,)), mode=spaces.Discrete(3, start=-1), on=spaces.MultiBinary(2)
)


def test_an_observation_is_its_numbers_without_mask_or_text_even_outside_its_bounds():
    vector = ObservationVector(SEEN)
    loaded = ObservationVector.from_json(json.loads(json.dumps(vector.to_json())))
    seen = {"action_mask": [1, 0, 1], "mission": "go", "place": (2, [-1, 0.5])}
    for each in (vector, loaded):
        assert each(seen).tolist() == [2, -1, 0.5]
        assert each.is_label.tolist() == [True, False, False]
        assert (each.low.tolist(), each.high.tolist()) == ([1, 0, 0], [4, np.inf, np.inf])
    assert vector.rows(seen)[1]
    assert vector.rows([seen, seen])[0].tolist() == [[2, -1, 0.5]] * 2
    with pytest.raises(SojournError, match=r"observation\['place'\]\[1\] is not of its space"):
        vector({"place": (2, [1.0])})


def test_a_vector_builds_the_nearest_action():
    vector = ActionVector(ORDER)
    action = vector.build(np.array([-3, 2.5, -0.8, 0.7, 0.2]))
    assert ORDER.contains(action)
    assert vector(action).tolist() == [0, 2.5, -1, 1, 0]
    assert vector.is_real.tolist() == [True, True, False, False, False]
    assert vector.choices == ()


def test_a_sequence_is_its_length_and_its_first_entries():
    vector = ObservationVector(
        spaces.Dict({"jobs": spaces.Sequence(spaces.Discrete(9)), "mode": spaces.Discrete(3)})
    )
    rows, single = vector.rows({"jobs": (4, 7), "mode": 2})
    assert single and rows.tolist() == [[2, 4, 7, *[0] * 14, 2]]
    assert vector.rows({"jobs": [(), (1,)], "mode": [0, 1]})[0][:, 0].tolist() == [0, 1]
