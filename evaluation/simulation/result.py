"""What `simulate` returns."""

import math
from dataclasses import dataclass, field

import numpy as np

from sojourn.agents.racing.statistics import skewed_half_width
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError


@dataclass(frozen=True)
class Simulation:
    """A policy's gain, discounted value or return, estimated as `mean` +- `half_width` at 95%."""

    mean: float
    half_width: float
    steps: int
    seed: int
    discount: float | None
    #: False if a queue grows for ever, or an episode pays for ever. There is then no finite figure
    #: to estimate, and both are NaN. None if the run is too short to tell whether a queue does.
    stable: bool | None = True
    #: One estimate per replication. Their average is `mean`.
    batches: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    #: The steps that were asked for, if `seconds` allowed fewer.
    steps_asked: int | None = field(default=None, repr=False, compare=False)
    #: Each named measure, with its own `mean`, `half_width` and `minus`.
    measures: dict[str, "Simulation"] = field(default_factory=dict, repr=False, compare=False)
    #: In a model, about what share of the policy's actions were illegal, and so were replaced.
    illegal_share: float = field(default=0.0, repr=False, compare=False)

    def __str__(self) -> str:
        if self.stable is False:
            return "No estimate: the policy looks unstable, or may never end."
        doubt = "" if self.stable else ", too few to tell whether the policy is stable"
        line = f"{self.mean:.5g} ± {self.half_width:.2g} (95%, from {self.steps:,} steps{doubt})"
        return "\n".join([line, *(f"{name}: {each}" for name, each in self.measures.items())])

    def minus(self, other: "Simulation") -> "Simulation":
        """This mean less the other's, with the narrower interval of common random numbers."""
        run = min(self.steps, other.steps), self.seed, self.discount
        asked = {each.steps_asked or each.steps for each in (self, other)}
        if len(asked) > 1 or run[1:] != (other.seed, other.discount):
            raise SojournError(
                "To pair two simulations, give both the same steps, seed and discount."
            )
        if self.stable is False or other.stable is False:
            return Simulation(math.nan, math.nan, *run, stable=False)
        return summarize_batches(self.batches - other.batches, *run, self.stable and other.stable)


def summarize_batches(
    batches: Floats, steps: int, seed: int, discount: float | None, stable: bool | None = True
) -> Simulation:
    mean = float(batches.mean())
    return Simulation(mean, skewed_half_width(batches), steps, seed, discount, stable, batches)
