"""`sojourn compare`."""

import os
import re
import sys
from pathlib import Path
from typing import Any

import click

from sojourn.envs.support.atomic_files import require_writable
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.cli.posing import named_problem
from sojourn.evaluation.cli.terminal import prints_diverted, say
from sojourn.evaluation.comparison.compare import Comparison, compare
from sojourn.evaluation.comparison.opening import discount_for
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.studies.run import StudyResult, run_study

RUNS_FAILED = 1
_FOR_STUDIES = {"workers": "--workers", "scheduler": "--scheduler", "own_problems": "--own-problem"}


def run(
    problem_or_study: str, pairs: tuple[str, ...], out: Path | None, as_json: bool, **options: Any
) -> None:
    name = problem_or_study
    given = {key: value for key, value in options.items() if value not in (None, ())}
    result: Comparison | StudyResult
    if re.fullmatch(r"standard(-\w*)?|.*\.toml", name, re.IGNORECASE):
        for option in sorted(given.keys() - _FOR_STUDIES) + ["set"] * bool(pairs):
            raise SojournError(
                f"--{option.replace('_', '-')} does not apply to a study. Put it in the study file."
            )
        out = out or Path("results") / Path(name).stem
        require_writable(out)
        entries = (each.rpartition("=") for each in dict.fromkeys(given.pop("own_problems", ())))
        own = [{label: code} for label, _, code in entries]  # with no label, that of its class
        with prints_diverted():
            result = run_study(name, out, own_problems=own, **given)
    else:
        for option in sorted(given.keys() & _FOR_STUDIES):
            raise SojournError(
                f"{_FOR_STUDIES[option]} is for a study. Name the problem in a .toml file."
            )
        if out is not None:
            require_writable(out)
        horizon = given.pop("horizon", None)
        given["discount"] = discount_for(given.get("discount"), horizon)
        with prints_diverted():
            result = compare(named_problem(name, pairs, horizon), **given)
    try:
        _show(result, as_json)
    except BrokenPipeError:  # as after `| head`: the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if out is not None:
        result.save(out)
        say(f"Wrote the tables, the picture and report.html to {out}.")
    if result.failures:
        raise SystemExit(RUNS_FAILED)


def _show(result: Comparison | StudyResult, as_json: bool) -> None:
    if as_json:
        click.echo(json_text(result.to_json()))
    elif sys.stdout.isatty():
        from rich.console import Console

        Console().print(result, crop=False)
    else:
        click.echo(result)
