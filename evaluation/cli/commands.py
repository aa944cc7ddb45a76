"""The commands and their options."""

import atexit
import gc
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import click

from sojourn.evaluation.cli import terminal


def count(text: Any) -> int:
    """A number of steps, written like 1000000, 1_000_000 or 1e6."""
    with suppress(InvalidOperation):
        if 1 <= (number := Decimal(text)) <= 10**12 and number == int(number):
            return int(number)
    raise click.BadParameter(f"{text!r} is not a whole number from 1 to 1e12.")


_FILE = click.Path(dir_okay=False, path_type=Path)
_set = click.option(
    "--set", "pairs", metavar="NAME=VALUE", multiple=True, help="An argument of the problem."
)
_discount = click.option(
    "--discount",
    type=float,
    metavar="X",
    help="The factor per unit of time, or 1 for an episode's total. Without it, the long run.",
)
_horizon = click.option(
    "--horizon",
    type=count,
    metavar="N",
    help="End each episode after N decisions. The discount is then 1 by default.",
)
_gap_seconds = click.option(
    "--gap-seconds",
    type=float,
    metavar="X",
    help="Where no optimum is known, the time to estimate a gap. 30 by default, and 0 for none.",
)
_score_seconds = click.option(
    "--score-seconds",
    type=float,
    metavar="X",
    help="The time for each simulation. If --steps would take longer, fewer are taken.",
)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, which is in rewards.")


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with terminal.session():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sojourn", prog_name="sojourn")
def main() -> None:
    """Solve semi-Markov decision problems, and tell how good any policy is."""
    # Searching numba's and SciPy's objects for garbage, as they load and on the way out, would be
    # a quarter of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


@main.command("list")
@_json
def list_all(as_json: bool) -> None:
    """List the problems, agents and standard studies."""
    from sojourn.evaluation.cli import listing

    listing.run(as_json)


@main.command()
@click.argument("problem")
@_set
@click.option(
    "--agent",
    default="pia",
    metavar="NAME",
    help="auto, for the best policy within --seconds, or another from 'list'. By default pia.",
)
@click.option("--degree", type=int, metavar="N", help="Use the polynomials of this degree.")
@_discount
@_horizon
@click.option("--seed", type=int, default=0, metavar="N", help="The agent's seed.")
@click.option(
    "--seconds", type=float, metavar="X", help="The agent's budget. For auto, 120 by default."
)
@click.option(
    "--steps",
    type=count,
    default="1e6",
    metavar="N",
    help="Of the simulation that scores it where there is no table. 1e6 by default.",
)
@_score_seconds
@_gap_seconds
@click.option("--save", type=_FILE, help="Write the agent to this file.")
@_json
def solve(**options: Any) -> None:
    """Find a policy, and tell how far it is from the optimum.

    PROBLEM is a name from 'sojourn list', a Gymnasium id such as FrozenLake-v1, a model file
    (.csv, .xlsx, .npz or .mat), or your own model or environment, as fleet.py:Fleet or
    package.module:Fleet.
    """
    with terminal.compiling_announced():
        from sojourn.evaluation.cli import solving

        solving.run(**options)


@main.command()
@click.argument("agent_file", type=_FILE)
@click.argument("problem", required=False)
@_set
@click.option("--discount", type=float, metavar="X", help="In place of the agent's own.")
@click.option("--horizon", type=count, metavar="N", help="End each episode after N decisions.")
@click.option("--steps", type=count, default="1e6", metavar="N", help="Decisions. 1e6 by default.")
@click.option("--seed", type=int, default=0, metavar="N", help="The simulation's seed.")
@_score_seconds
@click.option("--control", is_flag=True, help="Narrow the interval with a control variate.")
@click.option("--out", type=_FILE, help="Write a run: 100,000 steps at most as .csv, 200 as .gif.")
@_json
def rollout(**options: Any) -> None:
    """Simulate a saved agent, and report its mean and interval.

    AGENT_FILE is the JSON file from an agent's save(), or from solve --save. It holds no code, so
    if the agent learned on your own problem, name that again as PROBLEM, with its --set.
    """
    with terminal.compiling_announced():
        from sojourn.evaluation.cli import rolling_out

        rolling_out.run(**options)


@main.command()
@click.argument("agent_file", type=_FILE)
@click.argument("problem", required=False)
@_set
@_horizon
@click.option("--out", type=_FILE, default="policy.py", help="By default policy.py.")
@click.option("--seconds", type=float, default=60, metavar="X", help="To distil. 60 by default.")
def export(**options: Any) -> None:
    """Write a saved agent as a Python file that needs only NumPy.

    AGENT_FILE and PROBLEM are as for 'rollout'.
    """
    with terminal.compiling_announced():
        from sojourn.evaluation.cli import rolling_out

        rolling_out.export(**options)


@main.command()
@click.argument("problem_or_study")
@_set
@click.option(
    "--agents",
    metavar="A,B,...",
    help="Agents, heuristics by name, 'heuristics' or 'random'. By default exact,lp,pia,ls,ppo.",
)
@_discount
@_horizon
@click.option("--seeds", type=int, metavar="N", help="Training seeds for each agent. 1 by default.")
@click.option("--seed", type=int, metavar="N", help="The first seed. 0 by default.")
@click.option("--steps", type=count, metavar="N", help="Of each simulation. 1e6 by default.")
@click.option("--train-steps", type=count, metavar="N", help="The budget of each learner.")
@click.option("--seconds", type=float, metavar="X", help="The budget of auto and of each planner.")
@_score_seconds
@_gap_seconds
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write the tables, the picture and the report here. For a study, results/NAME by default.",
)
@click.option(
    "--workers", type=int, metavar="N", help="A study's processes. One a core by default."
)
@click.option(
    "--own-problem",
    "own_problems",
    metavar="[NAME=]FILE.py:CLASS",
    multiple=True,
    help="Your own model or environment, for a study that names it.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run a study on this Dask cluster.")
@_json
def compare(**options: Any) -> None:
    """Compare agents on a problem, or run a study.

    PROBLEM_OR_STUDY is a problem as for 'solve', a .toml file, or standard-quick, -full or -large.
    A study goes on from the runs that its folder holds. If a run fails, the exit code is 1.
    """
    with terminal.compiling_announced():
        from sojourn.evaluation.cli import comparing

        comparing.run(**options)
