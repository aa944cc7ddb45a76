"""A saved agent acts through scenarios, so they are a stored format."""

import sys

import numpy as np
import pytest
from drawing import Loops, LoopsInPython

from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.models.simulator.scenarios import (
    UNNAMED,
    scenarios_to_json,
    with_scenarios_from_json,
)

pytestmark = pytest.mark.filterwarnings("ignore:LoopsInPython runs in Python")


def mean_reward(model):
    dynamics = dynamics_of(model, for_planning=True)
    numbers = dynamics.numbers[: outcomes_of(dynamics, np.array([1]), 0)]
    return numbers[:, 0] @ numbers[:, 1]


@pytest.mark.parametrize(
    ("kind", "on_python_3_11"), [(Loops, 20.35075607885764), (LoopsInPython, 16.298771329284065)]
)
def test_scenarios_are_the_same_on_every_python(kind, on_python_3_11):
    assert scenarios_to_json(kind()) == {"scheme": 2, "count": 16}
    assert mean_reward(kind()) == pytest.approx(on_python_3_11, rel=1e-12)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="The release's differ between versions.")
@pytest.mark.parametrize(
    ("kind", "by_the_release"), [(Loops, 19.927610743240443), (LoopsInPython, 20.933835211468693)]
)
def test_the_first_scheme_gives_the_scenarios_of_release_5e6644a(kind, by_the_release):
    model = with_scenarios_from_json(kind(), UNNAMED)
    assert scenarios_to_json(model) == {"scheme": 1, "count": 16}
    assert mean_reward(model) == pytest.approx(by_the_release, rel=1e-12)
