"""Long work announces its progress here; a front end may listen. The library never prints."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

Advance: TypeAlias = Callable[[float], None]
Listener: TypeAlias = Callable[[str, float | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


def track(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Open a task. Call what it yields with each further amount of work done."""
    listener = _listener.get()
    return nullcontext(lambda amount: None) if listener is None else listener(description, total)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
