"""Writing a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from sojourn.envs.support.errors import SojournError

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that takes the place of `path` on success."""
    with replacing_all([Path(path)]) as (scratch,):
        yield scratch


@contextmanager
def replacing_all(targets: list[Path]) -> Iterator[list[Path]]:
    """Likewise for files of one folder. None is replaced until all are on the disk."""
    scratches = [each.parent / f".{uuid.uuid4().hex}.partial{each.suffix}" for each in targets]
    place = targets[0] if len(targets) == 1 else f"in {targets[0].parent}"
    try:
        targets[0].parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratches
            for scratch in scratches:
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
            for scratch, target in zip(scratches, targets, strict=True):
                scratch.replace(target)
        finally:
            for scratch in scratches:
                scratch.unlink(missing_ok=True)
    except OSError as error:
        raise SojournError(
            f"Cannot write {place}: {error.strerror or error}. Choose another path."
        ) from error


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def require_writable(folder: PathLike) -> None:
    """Fail now rather than after the work. Nothing is left behind."""
    path = Path(folder).absolute()
    try:
        nearest = next(each for each in (path, *path.parents) if each.exists())
        # On Windows, tempfile takes a refusal for a name in use, and tries two billion others.
        probe = nearest / f".{uuid.uuid4().hex}.partial"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise SojournError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another folder."
        ) from error
