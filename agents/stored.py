"""Reading numbers from a stored agent, which may be damaged."""

import numpy as np

from sojourn.agents.result import Record
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError


def numbers_in(record: Record, key: str, count: int) -> Floats:
    numbers = np.array(record[key], np.float64)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise SojournError(f'"{key}" should hold {count:,} finite numbers.')
    return numbers
