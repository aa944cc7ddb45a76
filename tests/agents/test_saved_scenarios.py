"""An agent acts through the scenarios that its file names."""

import json
from pathlib import Path

import numpy as np
import pytest
from drawing import Market

from sojourn.agents import load_agent
from sojourn.envs.engine.process import is_exact

SAMPLES = Path(__file__).parent / "samples"
#: What release 5e6644a gave for the agent that it saved, at price 5 and charge 40.
Q_VALUES = [254.17550639117374, 250.99270356290944, 247.69833269777936, 244.29239379578016]


@pytest.mark.parametrize("version", [2, 3])
def test_an_agent_keeps_its_scenarios_though_the_model_is_now_listed(version, tmp_path):
    model = Market()
    agent = load_agent(SAMPLES / f"scenarios_v{version}.json", env=model)
    assert agent.q_values(np.array([5.0, 40.0]))[:4] == pytest.approx(Q_VALUES, rel=1e-12)
    assert is_exact(model)
    agent.save(tmp_path / "again.json")
    stored = json.loads((tmp_path / "again.json").read_text())
    assert stored["scenarios"] == {"scheme": 1, "count": 64}
