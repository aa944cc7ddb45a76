"""The backward pass for a problem with a clock."""

import itertools

import numpy as np
import pytest
from offers import Offers, best_sales

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.planners.backward import backward_values


def test_a_pass_backward_with_a_function_for_each_state_gives_the_optimal_values():
    model = Offers()
    visited = np.array(list(itertools.product(range(10), range(5), range(15))))
    features = Features(model, [(Factor(1, "ramp", (items, items)),) for items in range(4)])
    found = backward_values(features, 2, (0,), visited, np.array([[0, 4, 1], [0, 1, 14]]))
    assert found == pytest.approx([best_sales(), 4.5], rel=5e-3)  # the ridge costs a little
