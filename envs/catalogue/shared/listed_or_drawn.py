"""Problems that list their outcomes while those are few, and otherwise draw them.

A listing is cached on disk and builds a table several times faster than a step function does, so
it stays in use at the sizes that it can serve.
"""

from typing import Any

from sojourn.envs.catalogue.shared.counts import MAX_OUTCOMES
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.engine.process import Kernels, kernels_of
from sojourn.envs.models.compiled import CompiledModel
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.errors import TooLargeError

_SCENARIOS = 32  # saved agents act through them, so this must never change


def scenarios_for(outcomes: int, scenarios: int | None, arguments: dict[str, Any]) -> int:
    """0 if the outcomes are to be listed. A number that the user chose joins `arguments`."""
    if scenarios is None:
        return _SCENARIOS if outcomes > MAX_OUTCOMES else 0
    arguments["scenarios"] = count = check_integer("scenarios", scenarios, 1)
    return count


class ListedOrDrawn(FullBox, CompiledModel):
    """It runs as `simulator`, if there is one, which has the same states, actions and law."""

    _simulator: Simulator | None = None

    def __init__(self, *, simulator: Simulator | None, **description: Any) -> None:
        if simulator is not None:
            listers = type(self).write_outcomes, type(self).write_actions
            if any(each.__module__ != type(simulator).__module__ for each in listers):
                raise TooLargeError(
                    f"{self.name} lists outcomes or actions of its own, and so cannot run on "
                    "scenarios. Make it smaller, or write it as a Simulator."
                )
            self._simulator, description["max_outcomes"] = simulator, simulator.max_outcomes
        super().__init__(**description)

    def _kernels(self, for_planning: bool) -> Kernels:
        if self._simulator is None:
            return super()._kernels(for_planning)
        kernels = kernels_of(self._simulator, for_planning)
        return kernels._replace(inexact="its outcomes are drawn rather than listed")
