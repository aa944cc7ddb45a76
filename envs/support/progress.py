"""Long work announces its progress here; a front end may listen, or show it as bars."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeAlias

from sojourn.envs.support.arguments import check_flag
from sojourn.envs.support.deadline import check_time

Advance: TypeAlias = Callable[[float], None]
Listener: TypeAlias = Callable[[str, float | None], AbstractContextManager[Advance]]

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


@contextmanager
def track(description: str, total: float | None = None) -> Iterator[Advance]:
    """Open a task. Call what it yields with each further amount of work done."""
    listener = _listener.get() or (lambda *_: nullcontext(lambda amount: None))
    with listener(description, total) as tell:

        def advance(amount: float) -> None:
            tell(amount)
            check_time()

        yield advance


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def showing_progress(progress_bar: bool) -> AbstractContextManager[None]:
    return listening(Bars()) if check_flag("progress_bar", progress_bar) else nullcontext()


class Bars:
    """A bar for each open task, which goes when the task ends."""

    def __init__(self) -> None:
        self._display: Any = None

    @contextmanager
    def __call__(self, description: str, total: float | None) -> Iterator[Advance]:
        if self._display is None:
            from rich import progress
            from rich.console import Console

            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
        display = self._display
        task = display.add_task(description, total=total)
        try:
            display.start()
            yield lambda amount: display.advance(task, amount)
        finally:
            display.remove_task(task)
            if not display.tasks:
                display.stop()
