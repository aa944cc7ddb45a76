"""The arrays in a .npy, .npz or .mat file. Sizes are checked first, and no pickle is loaded."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from sojourn.envs.files import columns

NPY, MAT = b"\x93NUMPY", b"MATLAB 5.0"
#: Stands for an array of Python objects, which only unpickling could read.
PICKLED = object()

_MAT_HEADER, _MAT_COMPRESSED = 128, 15  # its length, and the type of a compressed element
_BLOCK = 1 << 20
_FLOAT_BYTES = 8  # what each number takes once read, however it was stored


def holds_arrays(data: bytes) -> bool:
    if data.startswith(columns.ZIP):
        with suppress(Exception), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    return data.startswith((NPY, MAT))


def read_arrays(name: str, data: bytes) -> dict[str, Any]:
    """By name: arrays, sparse matrices, lists of either, and `PICKLED`."""
    with columns.unreadable(name, "an array file", "Save it again."):
        if data.startswith(MAT):
            return _read_mat(name, data)
        if data.startswith(NPY):
            _require_small(name, _npy_size(io.BytesIO(data)))
            return {Path(name).stem: _read_npy(io.BytesIO(data))}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".npy")]
            _require_small(name, sum(part.file_size for part in parts))
            _require_small(name, sum(_npy_size(archive.open(part)) for part in parts))
            return {part.filename[:-4]: _read_npy(archive.open(part)) for part in parts}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, kind = read(file)
    return shape, kind


def _npy_size(file: IO[bytes]) -> int:
    """By its header, since NumPy sets that much memory aside whatever follows."""
    shape, kind = _npy_header(file)
    return abs(math.prod(shape)) * max(kind.itemsize, _FLOAT_BYTES)


def _read_npy(file: IO[bytes]) -> Any:
    if _npy_header(file)[1].hasobject:
        return PICKLED
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_mat(name: str, data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # slow to import

    size = 0
    for block in _unpacked_blocks(data):
        size += len(block)
        _require_small(name, size)
    listed = whosmat(io.BytesIO(data))
    counts = (math.prod(shape) for _, shape, kind in listed if kind != "sparse")
    _require_small(name, _FLOAT_BYTES * sum(counts))
    found: dict[str, Any] = {}
    for key, value in loadmat(io.BytesIO(data)).items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields and value.size == 1:  # a struct, such as mdp.P and mdp.R
            found |= {field: _from_matlab(value[field].item()) for field in fields}
        elif not key.startswith("__"):
            found[key] = _from_matlab(value)
    return found


def _unpacked_blocks(data: bytes) -> Iterator[bytes | memoryview]:
    tag, at = struct.Struct("<II" if data[126:128] == b"IM" else ">II"), _MAT_HEADER
    while at + tag.size <= len(data):
        kind, length = tag.unpack_from(data, at)
        element = memoryview(data)[at + tag.size : at + tag.size + length]
        at += tag.size + length
        if kind != _MAT_COMPRESSED:
            yield element
            continue
        unpacker = zlib.decompressobj()
        for start in range(0, len(element), _BLOCK):
            yield unpacker.decompress(element[start : start + _BLOCK], _BLOCK)
            while unpacker.unconsumed_tail:
                yield unpacker.decompress(unpacker.unconsumed_tail, _BLOCK)


def _from_matlab(value: Any) -> Any:
    """MATLAB has no vectors or lists: it saves them as matrices and cell arrays."""
    if sparse.issparse(value):
        if value.format == "csc":
            value.check_format(full_check=True)  # SciPy's routines trust its indices
        return value
    if value.dtype == object:
        return [_from_matlab(entry) for entry in value.ravel()]
    return value.squeeze() if value.ndim == 2 and 1 in value.shape else value


def _require_small(name: str, size: int) -> None:
    if size > columns.MAX_BYTES:
        raise columns.too_large(name, "bytes when unpacked", columns.MAX_BYTES)
