"""The shapes of state space that several problems share, in lexicographic order."""

import numpy as np

from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Ints


class FullBox(Model):
    """A model in which every vector from `low` to `high` is a state."""

    def list_states(self) -> Ints:
        vectors: Ints = np.indices((self.high - self.low + 1).tolist()).reshape(len(self.low), -1).T
        vectors += self.low
        return vectors


def simplex(dimension: int, total: int, later_limit: int | None = None) -> Ints:
    """Every vector of counts whose sum is at most `total`.

    `later_limit` caps each coordinate but the first.
    """
    vectors = np.arange(total + 1)[:, None]
    for _ in range(dimension - 1):
        room = total - vectors.sum(axis=1, keepdims=True)
        rows, counts = np.nonzero(
            np.arange((total if later_limit is None else later_limit) + 1) <= room
        )
        vectors = np.column_stack([vectors[rows], counts])
    return vectors
