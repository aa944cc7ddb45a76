"""Passing any nest of tuples, numbers and arrays to a kernel that is called by address.

Such a kernel has a fixed signature, with one flat array of parameters. `pack` writes a word for
each number, and the address and shape of each array. Nothing is copied, so scratch space works.
"""

import hashlib
import struct
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from sojourn.envs.support.arrays import Floats

T = TypeVar("T")


class _Base:
    """The base of a packed array. It keeps alive all that the words point to."""

    def __init__(self, value: object, owner: object) -> None:
        self.owner, self._value = owner, value
        words = [word for leaf in _leaves(value) for word in _words(leaf)]
        self._words = np.array([*words, id(self)], np.int64).view(np.float64)
        self.__array_interface__ = self._words.__array_interface__


# A kernel can hold a number but no Python object, so the last word is a key of this dictionary.
_bases: weakref.WeakValueDictionary[int, _Base] = weakref.WeakValueDictionary()


def pack(value: object, owner: object = None) -> Floats:
    """Arrays must be C-contiguous, and numbers of 64 bits or booleans."""
    base = _Base(value, owner)
    _bases[id(base)] = base
    return np.asarray(base)


def owner_of(packed: Floats) -> Any:
    """For Python that a kernel has called back: the `owner` that `pack` was given."""
    return _bases[int(packed.view(np.int64)[-1])].owner


def digest_of(value: object) -> bytes:
    """Equal for values with the same contents, whose packed words would differ."""
    digest = hashlib.sha256()
    for leaf in _leaves(value):
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.digest()


def _leaves(value: object) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _words(leaf: Any) -> tuple[int, ...]:
    if isinstance(leaf, np.ndarray):
        assert leaf.flags.c_contiguous
        return leaf.__array_interface__["data"][0], *leaf.shape
    return struct.unpack("q", struct.pack("d", leaf)) if isinstance(leaf, float) else (int(leaf),)


def unpacker(example: T) -> Callable[[Floats], T]:
    """Make `unpack(packed)` for use inside kernels, for values of the type of `example`."""
    kind = numba.typeof(example)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        words = builder.bitcast(data, context.get_value_type(types.int64).as_pointer())
        places = (context.get_constant(types.intp, place) for place in range(2**31))
        return _build(
            context, builder, kind, (builder.load(builder.gep(words, [p])) for p in places)
        )

    def unpack(typing_context: Any, packed: Any) -> Any:
        return kind(packed), generate

    return cast(Callable[[Floats], T], intrinsic(unpack))


def _build(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, BaseTuple):
        parts = [_build(context, builder, part, words) for part in kind]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.Float):
        return builder.bitcast(next(words), context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    data = builder.inttoptr(next(words), context.get_data_type(kind.dtype).as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    strides = [context.get_constant(types.intp, size)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array, itemsize = context.make_array(kind)(context, builder), strides[-1]
    context.populate_array(
        array, data=data, shape=shape, strides=strides[: kind.ndim], itemsize=itemsize, meminfo=None
    )
    return array._getvalue()  # noqa: SLF001


def _word_typing(typing_context: Any, address: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.inttoptr(values[0], context.get_value_type(types.int64).as_pointer())
        return builder.load(builder.gep(words, [values[1]]))

    return types.int64(types.int64, types.int64), generate


#: An entry of the vector of int64 that starts at an address.
word_at = cast(Callable[[int, int], int], intrinsic(_word_typing))
