"""Keeping compiled kernels between processes.

numba's own files go stale when a callee changes, and damage to them aborts the interpreter. Here a
file is named for all that went into it, and starts with a checksum. One that is missing, damaged
or cannot be written only means that the kernel is compiled again.
"""

import functools
import hashlib
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numba

from sojourn.envs.support.atomic_files import replacing

_IMPORT = re.compile(r"^from (sojourn\S+) import (\([^)]*\)|.*)", re.MULTILINE)
_WITHOUT_KERNELS = ("sojourn.envs.support", "sojourn.envs.rendering")


class KernelFiles:
    """The files of one function, by numba's key of a signature and a processor."""

    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        if folder.parent == Path(numba.config.CACHE_DIR):  # there, installations can share files
            folder = folder.with_name("sojourn")
        self._stem, self._stamp = folder / name, (stamp, sys.version, numba.__version__)

    def load(self, key: object) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        stored_key, compiled = pickle.loads(stored[32:])
        return compiled if stored_key == key else None

    def save(self, key: object, compiled: object) -> None:
        content = cloudpickle.dumps((key, compiled))
        with replacing(self._path(key)) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr((self._stamp, key)).encode()).hexdigest()
        return Path(f"{self._stem}-{digest[:20]}.nbc")


@functools.cache
def source_stamp(module_name: str, is_root: bool = True) -> str:
    """A digest of a module and of those from which its kernels take code, types or constants."""
    source = Path(str(sys.modules[module_name].__file__)).read_text("utf-8")
    digest = hashlib.sha256(source.encode())
    has_kernels = is_root or "sojourn.envs.engine.jit" in source
    for package, names in _IMPORT.findall(source) if has_kernels else ():
        for name in (package, *(f"{package}.{each}" for each in re.findall(r"\w+", names))):
            if name in sys.modules and not name.startswith(_WITHOUT_KERNELS):
                digest.update(source_stamp(name, False).encode())
    return digest.hexdigest()
