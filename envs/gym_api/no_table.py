"""The errors for an environment that can be stepped, but whose table cannot be had."""

from sojourn.envs.support.errors import SojournError, TooLargeError

WITHOUT_TABLE = "AutoAgent and DirectSearchAgent work without a table."


class NoTableError(SojournError):
    """What needs no table catches this, and falls back on the environment's own `step`."""


class TooManyStatesError(NoTableError, TooLargeError):
    """The table is past the limits of the search."""
