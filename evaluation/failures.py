"""Telling a failure, which is recorded, from Ctrl-C, which stops the work."""

from sojourn.envs.support.errors import SojournError


def is_interrupt(error: BaseException | None) -> bool:
    """Compiled code and imports may hand Ctrl-C on as the cause of another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def failure_message(error: Exception) -> str:
    """What to record of an error. If Ctrl-C caused it, that is raised instead."""
    if is_interrupt(error):
        raise KeyboardInterrupt from None
    return str(error) if isinstance(error, SojournError) else f"{type(error).__name__}: {error}"
