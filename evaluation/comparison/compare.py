"""Training and scoring several policies on one problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes

from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import check_choice, check_integer, check_number, check_positive
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import showing_progress, track
from sojourn.evaluation.comparison.candidates import name_candidates
from sojourn.evaluation.comparison.policy_table import PolicyTable, tabulate
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import describe, find_reference, perform
from sojourn.evaluation.comparison.views import LivePolicies, check_axes
from sojourn.evaluation.failures import failure_message
from sojourn.evaluation.records.comparison import ComparisonRecord, Row
from sojourn.evaluation.records.runs import DEFAULT_STEPS, GAP_SECONDS, MAX_SEEDS, Scoring
from sojourn.evaluation.report import comparison_tables, pages
from sojourn.evaluation.report.figures import policy_maps, scores
from sojourn.evaluation.report.figures.style import axes_or_new
from sojourn.evaluation.report.publication import Publication
from sojourn.evaluation.simulation import Simulation
from sojourn.evaluation.simulation.measures import Measures


class Comparison(Publication):
    """Several policies on one problem. Print it, `save` it, or take a policy's row by name.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "comparison"
    _wording = comparison_tables
    _page, _picture = staticmethod(pages.comparison_page), staticmethod(scores.picture)
    _record: ComparisonRecord

    def __init__(self, record: ComparisonRecord, live: LivePolicies | None = None) -> None:
        self._record, self._live = record, live
        #: The trained policies by name, one for each seed. A study keeps none.
        self.policies = {name: [*each] for name, each in live.by_name.items()} if live else {}

    @property
    def optimum(self) -> float | None:
        """The optimal gain, or value from the start. None if it is not known."""
        return self._record.reference.optimum

    def __getitem__(self, name: str) -> Row:
        return self._record[name]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._record.rows)

    def __len__(self) -> int:
        return len(self._record.rows)

    def difference(self, name: str, other: str) -> Simulation:
        """One policy's simulated reward less another's, paired on common random numbers.

        The interval is that of the simulation, for the seeds that were trained.
        """
        return self._record.difference(name, other)

    def policy_table(self, name: str | None = None, *, limit: int = 10_000) -> PolicyTable:
        """A policy's action in the states that it meets most. By default the optimal one's."""
        live = self._alive()
        acting = live.acting(self._record, name)
        return tabulate(live.problem, acting, check_integer("limit", limit, 1))

    def plot_intervals(self, ax: Axes | None = None) -> Axes:
        """Each policy's simulated interval, against its bounds and the optimum."""
        return scores.draw_intervals(axes_or_new(ax), self._record)

    def plot_gaps(self, ax: Axes | None = None) -> Axes:
        """Each policy's gap as a bar, or its estimated gap where no optimum is known."""
        return scores.draw_gaps(axes_or_new(ax), self._record)

    def plot_curves(self, ax: Axes | None = None, *, against: str = "seconds") -> Axes:
        """The learners' gaps against "steps" or "seconds", with the other policies as points."""
        check_choice("against", against, ["steps", "seconds"])
        return scores.draw_curves(axes_or_new(ax), self._record, against)

    def plot_policy(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        *,
        over: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        part: str | None = None,
    ) -> Axes:
        """A policy's actions over two coordinates of the state. By default the optimal one's.

        Args:
            over: The names of the two coordinates.
            at: Values of any of the others, by name. The rest are chosen so that the action varies.
            part: The name of one part of the action, to draw on its own.
        """
        record = self._record
        if over is not None or at is not None:
            record = self._alive().sliced(record, over, at)
        return policy_maps.draw_map(axes_or_new(ax), record, name, part)

    def plot_values(self, name: str, ax: Axes | None = None) -> Axes:
        """A planner's w against V*."""
        return policy_maps.draw_values(axes_or_new(ax), self._record, name)

    def plot_rollout(self, name: str, ax: Axes | None = None) -> Axes:
        """The state over a short run of a policy."""
        return policy_maps.draw_rollout(axes_or_new(ax), self._record, name)

    def _alive(self) -> LivePolicies:
        if self._live is None:
            raise SojournError(
                "A study keeps no policies, so it has only the maps and tables of its report. "
                "Set map_over in the study, or run compare() on this problem."
            )
        return self._live


def compare(
    env: EnvLike,
    agents: Any = None,
    *,
    discount: float | None = None,
    seeds: int = 1,
    seed: int = 0,
    steps: int = DEFAULT_STEPS,
    train_steps: int | None = None,
    map_over: Sequence[str] | None = None,
    seconds: float | None = None,
    gap_seconds: float = GAP_SECONDS,
    score_seconds: float | None = None,
    progress_bar: bool = False,
    measures: Measures | None = None,
) -> Comparison:
    """Score policies by simulation and, if the problem has a table, exactly.

    Args:
        env: A model, a table, or any Gymnasium environment.
        agents: A list, or a dict from your own names. Each entry is the name of an agent or of a
            heuristic, "heuristics" for all of those, "random", an agent, any object with `predict`,
            a function, or a list of policies from several seeds. An agent that has not learned yet
            learns here. By default: exact, lp, pia, ls and ppo; or with no model, ppo and random.
        discount: The factor per unit of time, 1 for total reward, or None for the long run.
        seeds: How many times to train each agent that is given by name.
        seed: The first training seed. The simulation's own seed is derived from it.
        steps: The length of each policy's simulation.
        train_steps: The budget of each learner that is given by name. By default its own.
        map_over: The names of the two coordinates over which policies are drawn.
        seconds: The budget of time of "auto" and of each planner that is given by name. By default
            its own. Scoring comes on top.
        gap_seconds: Where a model has no table and no known optimum, the time in which each
            policy's gap is estimated. 0 leaves the estimates out.
        score_seconds: The time for each policy's simulation. If `steps` would take longer, fewer
            are taken, with a warning.
        progress_bar: Whether to show progress in the terminal or the notebook.
        measures: Functions of a step by name, as for `simulate`. Each gets a column.
    """
    scoring = Scoring(check_integer("steps", steps, 1), check_integer("seed", seed))
    problem = Problem(env, discount, scoring, score_seconds, measures)
    training = range(scoring.seed, scoring.seed + check_integer("seeds", seeds, 1, MAX_SEEDS))
    if train_steps is not None:
        train_steps = check_integer("train_steps", train_steps, 1)
    if seconds is not None:
        seconds = check_positive("seconds", seconds)
    gap_seconds = check_number("gap_seconds", gap_seconds)
    axes = check_axes(problem, map_over)
    with problem.warned():
        candidates = name_candidates(problem, agents, training, train_steps, seconds)
        optimum = problem.find_optimum()
        reference = find_reference(problem, axes, optimum)
    gap_seconds *= problem.needs_estimates(optimum)

    runs = []
    queue = [(name, policy) for name, policies in candidates.items() for policy in policies]
    with (
        showing_progress(progress_bar),
        track(f"Comparing on {reference.name}", len(queue)) as advance,
    ):
        for name, policy in queue:
            try:
                run = perform(problem, name, policy, reference.view, gap_seconds)
            except Exception as error:  # the others' training should not be lost with it
                run = replace(describe(problem, name, policy), error=failure_message(error))
                warn(f"{name} failed: {run.error}")
            for message in run.warnings:
                warn(f"{name}: {message}")
            runs.append(run)
            advance(1)
    record = ComparisonRecord(reference, scoring, runs)
    live = LivePolicies(problem, optimum.policy, candidates)
    if problem.has_model and optimum.policy is None:
        # Only now is there a policy by which to choose the slice that is drawn.
        try:
            record = live.sliced(record, map_over, None)
        except Exception as error:  # the scores stand, and so do the first maps
            warn(f"No better slice could be chosen for the maps: {failure_message(error)}")
    return Comparison(record, live)
