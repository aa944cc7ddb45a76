"""Random numbers for kernels: SplitMix64 (Steele, Lea and Flood 2014).

A stream is one integer in an array. NumPy's `Generator` costs about 10 microseconds to pass into
a kernel, which is more than a whole step, and cannot give each of 1,024 copies its own stream.
"""

import math

import numpy as np

from sojourn.envs.engine.dynamics import TINY_CV
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Streams

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ONE = 0x3FF << 52


def new_streams(generator: np.random.Generator, shape: int | tuple[int, ...]) -> Streams:
    return generator.integers(2**64, size=shape, dtype=np.uint64)


@inline
def uniform(streams: Streams, stream: int) -> float:
    """A number strictly between 0 and 1."""
    draw = fraction(peek(streams, stream))
    skip(streams, stream)
    return draw


@inline
def peek(streams: Streams, stream: int) -> int:
    """The bits of which `uniform` would next give the `fraction`."""
    return mix(np.int64(streams[stream] + _INCREMENT))  # type: ignore[arg-type]


@inline
def skip(streams: Streams, stream: int) -> None:
    streams[stream] += _INCREMENT


@inline
def mix(value: int) -> int:
    """The finalizer of SplitMix64."""
    bits = np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inline
def fraction(bits: int) -> float:
    """(k + 1/2) / 2^52 for the highest 52 bits. Unlike a conversion, this can be vectorized."""
    above_one = np.int64(((bits >> 12) & (2**52 - 1)) | _BITS_OF_ONE).view(np.float64)
    return above_one - (1 - 2.0**-53)


@inline
def keyed_bits(bits: int, key: int) -> int:
    """The first bits under a key, in a step function whose seed is the `fraction` of `bits`."""
    return mix(mix(((bits >> 11) & (2**53 - 1)) | 1) ^ key)


@inline
def holding_time(mean: float, cv: float, streams: Streams, stream: int) -> float:
    if cv < TINY_CV:
        return mean
    if cv == 1.0:
        return -mean * math.log(uniform(streams, stream))
    return mean * cv * cv * _gamma(1.0 / (cv * cv), streams, stream)


@kernel
def _gamma(shape: float, streams: Streams, stream: int) -> float:
    boost = 1.0
    if shape < 1.0:
        boost = uniform(streams, stream) ** (1.0 / shape)
        shape += 1.0
    variate = 0.0
    while variate == 0.0:
        radius = math.sqrt(-2.0 * math.log(uniform(streams, stream)))
        normal = radius * math.cos(2.0 * math.pi * uniform(streams, stream))
        if normal > -math.sqrt(9.0 * shape - 3.0):
            variate = gamma_try(shape, normal, uniform(streams, stream))
    return boost * variate


@inline
def gamma_try(shape: float, normal: float, draw: float) -> float:
    """A gamma variate of shape at least 1, or 0 if it is rejected (Marsaglia and Tsang 2000)."""
    centre = shape - 1.0 / 3.0
    root = 1.0 + normal / math.sqrt(9.0 * centre)
    cube = root * root * root
    if cube <= 0.0:
        return 0.0
    threshold = 0.5 * normal * normal + centre * (1.0 - cube + math.log(cube))
    return centre * cube if math.log(draw) < threshold else 0.0
