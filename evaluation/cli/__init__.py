"""The `sojourn` command. Each sub-command imports what it needs only when it runs."""

from sojourn.evaluation.cli.commands import main

__all__ = ["main"]
