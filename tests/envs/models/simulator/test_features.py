"""A simulator's own features join the bases that planners choose."""

import numpy as np
import pytest
from simulators import one_step

from sojourn.agents import PIAAgent, load_agent
from sojourn.envs import Simulator, SojournError, SojournWarning
from sojourn.envs.models.simulator.features import features_of


class Scrambled(Simulator):
    """Jump to one of two cells. A cell's pay looks like noise to any smooth basis."""

    def __init__(self):
        super().__init__(state={"cell": range(2003), "spare": [range(1)] * 2}, actions=range(2))
        self.modulus = 2003

    def step(self, state, action, rng):
        earned = self.pay(state.cell)
        state.cell = (5 * state.cell + 1 + 7 * action) % self.modulus
        return earned

    def pay(self, cell):
        return (31 * cell * cell + 17) % self.modulus / self.modulus

    def features(self, state):
        return self.pay(state.cell), state.spare + 1


def test_numbers_and_arrays_are_laid_end_to_end():
    found = features_of(Scrambled())(np.array([[0.0, 0, 0], [2, 0, 0]]))
    assert found.tolist() == [[17 / 2003, 1, 1], [141 / 2003, 1, 1]]


def test_a_planner_uses_them_and_its_file_needs_only_the_model(tmp_path):
    agent = PIAAgent(Scrambled(), discount=0.01, rounds=2).learn()
    assert "features" in agent.result.kept["basis"]
    cells = Scrambled().table.state_vectors
    assert np.corrcoef(agent.value(cells), Scrambled().pay(cells[:, 0]))[0, 1] > 0.99
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json", env=Scrambled())
    assert loaded.value(cells) == pytest.approx(agent.value(cells))


def test_features_that_do_not_compile_run_in_python_and_name_a_fault():
    def features(self, state):
        return len({state.x, 1}) / (2 - state.x), {}.get(0, 5)

    with pytest.warns(SojournWarning, match=r"features\(\) of Toy runs in Python"):
        function = features_of(one_step(None, methods={"features": features}))
    assert function(np.zeros((1, 3))).tolist() == [[1, 5]]
    with pytest.raises(SojournError, match="x=2.*ZeroDivisionError"):
        function(np.array([[2.0, 0, 0]]))
