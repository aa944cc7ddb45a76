"""A multilayer perceptron in NumPy: a saved baseline, or a distilled policy."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sojourn.agents.result import Record, numbers_in
from sojourn.envs.support.arguments import check_choice, check_flag
from sojourn.envs.support.arrays import Array, Floats
from sojourn.envs.support.errors import SojournError

CLIP = 20.0  # of a scaled input
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x * (1 + np.tanh(x / 2)) / 2,
    "tanh": np.tanh,
}


def standardized(rows: Array, centre: Floats, spread: Floats) -> Floats:
    return np.asarray((rows - centre) / spread).clip(-CLIP, CLIP)


class Dense(NamedTuple):
    centre: Floats
    spread: Floats
    layers: list[Array]  # each (inputs + 1, outputs), with the biases last
    activation: str
    one_hot: bool = False  # whether the input is one index, which picks a row of the first layer

    def outputs(self, rows: Array) -> Floats:
        first = self.layers[0]
        if self.one_hot:
            x = first[(rows - self.centre)[:, 0].astype(int)] + first[-1]
        else:
            x = standardized(rows, self.centre, self.spread) @ first[:-1] + first[-1]
        for layer in self.layers[1:]:
            x = ACTIVATIONS[self.activation](x) @ layer[:-1] + layer[-1]
        return np.asarray(x)

    def rescaled(self, offset: Array, unit: Array) -> Self:
        """The network whose outputs are `offset + unit * outputs`."""
        last = self.layers[-1] * unit
        last[-1] += offset
        return self._replace(layers=[*self.layers[:-1], last])

    def to_json(self) -> Record:
        scales = {"centre": self.centre.tolist(), "spread": self.spread.tolist()}
        return self._asdict() | scales | {"layers": [layer.tolist() for layer in self.layers]}

    @classmethod
    def from_json(cls, record: Record, inputs: int) -> Self:
        made = cls(
            numbers_in(record, "centre", inputs),
            numbers_in(record, "spread", inputs),
            [np.array(layer, np.float64) for layer in record["layers"]],
            check_choice("activation", record["activation"], ACTIVATIONS),
            check_flag("one_hot", record["one_hot"]),
        )
        if not (made.spread.all() and all(np.isfinite(each).all() for each in made.layers)):
            raise SojournError("Its network is not finite.")
        return made
