"""Step functions whose outcomes are listed while those are few, and are otherwise scenarios."""

from typing import Any

from sojourn.envs.catalogue.shared.counts import MAX_OUTCOMES
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.errors import SojournError

_SCENARIOS = 32  # saved agents act through them, so this must never change


class ListedOrDrawn(FullBox, Simulator):
    """`outcomes` is the most that a stay has. A user's number of `scenarios` joins `arguments`."""

    arguments: dict[str, Any]
    state_label, action_label = Model.state_label, Model.action_label  # type: ignore[assignment]

    def __init__(self, outcomes: int, scenarios: int | None, **description: Any) -> None:
        if hasattr(self, "write_outcomes") or hasattr(self, "write_actions"):
            raise SojournError(f"{self.name} is a Simulator. Override its step() or its legal().")
        if scenarios is not None:
            self.arguments["scenarios"] = scenarios = check_integer("scenarios", scenarios, 1)
        elif outcomes > MAX_OUTCOMES:
            scenarios = _SCENARIOS
        super().__init__(costs=True, scenarios=scenarios or 0, **description)
