import gc

import pytest

gc.set_threshold(50_000)  # compiling makes millions of objects, which are searched again and again


@pytest.fixture
def unrepaired(monkeypatch):
    """A planner's own answer. On a complete basis, the exact solver would mend a wrong one."""
    monkeypatch.setattr("sojourn.agents.solvers.planner.completed", lambda kept, *_: kept)
