"""Standard error: progress, warnings and errors. Results alone go to standard output."""

import io
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from typing import Any

import click

from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.envs.support.progress import Advance, Bars, listening
from sojourn.envs.support.user_files import error_text, user_line
from sojourn.evaluation.failures import is_interrupt

BAD_INPUT, INTERRUPTED = 2, 130
_SECONDS_BETWEEN_LINES = 15
_SECONDS_OF_COMPILING = 1.5
_COMPILING = (
    "Compiling. The library's code is compiled on first use and then cached; a model of your own "
    "is compiled in each run."
)


def say(message: str) -> None:
    """One line, whatever the message holds."""
    line = " ".join(message.split())
    shown = (each if each.isprintable() else ascii(each)[1:-1] for each in line)
    click.echo("".join(shown), file=sys.stderr)  # a live display replaces sys.stderr


def prints_diverted() -> AbstractContextManager[object]:
    """What the user's code prints must not end up among the results, which may be JSON."""
    return redirect_stdout(sys.stderr)


@contextmanager
def session() -> Iterator[None]:
    """Show progress and warnings, and turn bad input and Ctrl-C into exit codes."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the encoding
    said: set[str] = set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"Warning: {message}")

    try:
        with warnings.catch_warnings(), listening(Bars() if sys.stderr.isatty() else _Lines()):
            warnings.simplefilter("always", SojournWarning)
            warnings.showwarning = show_warning
            yield
    except BaseException as error:
        if is_interrupt(error):
            say("Interrupted.")
            raise SystemExit(INTERRUPTED) from None
        if (complaint := _complaint(error)) is None:
            raise
        say(f"Error: {complaint}")
        raise SystemExit(BAD_INPUT) from None


@contextmanager
def compiling_announced() -> Iterator[None]:
    """Say once why a command is silent for so long, if numba keeps it waiting."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        depth, seconds, last, is_said = 0, 0.0, 0.0, False

        def on_start(self, _: Any) -> None:
            self.count(1)

        def on_end(self, _: Any) -> None:
            self.count(-1)

        def count(self, change: int) -> None:
            now = time.monotonic()
            self.seconds += (now - self.last) * bool(self.depth)
            self.depth, self.last = self.depth + change, now
            if self.seconds > _SECONDS_OF_COMPILING and not self.is_said:
                self.is_said = True
                say(_COMPILING)

    with event.install_listener("numba:compile", Announcer()):
        yield


def _complaint(error: BaseException) -> str | None:
    """What to tell the user, if their input caused the error."""
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "sojourn"
        return f"{error.format_message()} See '{command} --help'."
    if isinstance(error, MemoryError):
        return "Memory ran out. Make the problem smaller."
    is_bad_input = isinstance(error, SojournError) or user_line(error)
    return error_text(error) if is_bad_input and isinstance(error, Exception) else None


class _Lines:
    """For a log file: now and then, a line on the open tasks."""

    def __init__(self) -> None:
        self._open: list[list[Any]] = []
        self._last = time.monotonic()

    @contextmanager
    def __call__(self, description: str, total: float | None) -> Iterator[Advance]:
        task: list[Any] = [description, total, 0.0]

        def advance(amount: float) -> None:
            task[2] += amount
            if time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
                self._last = time.monotonic()
                parts = (f"{name} {done / of:.0%}" if of else name for name, of, done in self._open)
                say(" > ".join(parts))

        self._open.append(task)
        try:
            yield advance
        finally:
            self._open.pop()
