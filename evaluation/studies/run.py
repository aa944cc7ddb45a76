"""Running a study: first each problem's optimum, and then its agents."""

import inspect
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from sojourn.agents.result import Record
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.atomic_files import PathLike, require_writable
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import track
from sojourn.envs.support.threads import thread_count
from sojourn.evaluation.comparison.compare import Comparison
from sojourn.evaluation.comparison.opening import with_horizon
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import perform
from sojourn.evaluation.failures import failure_message
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Reference, Run, View, from_json
from sojourn.evaluation.records.study import StudyRecord, Summary
from sojourn.evaluation.report import pages, study_tables
from sojourn.evaluation.report.figures import overview
from sojourn.evaluation.report.figures.style import axes_or_new
from sojourn.evaluation.report.publication import Publication
from sojourn.evaluation.studies.cluster import cluster_runner
from sojourn.evaluation.studies.jobs import Job, Workload
from sojourn.evaluation.studies.own_problems import OwnProblems, OwnProblemsLike
from sojourn.evaluation.studies.processes import Runner, local_runner
from sojourn.evaluation.studies.reader import Study, read_study
from sojourn.evaluation.studies.store import Store

logger = logging.getLogger(__name__)


class StudyResult(Publication):
    """A `Comparison` for each problem of a study, and each agent's summary over them.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "study"
    _wording = study_tables
    _page, _picture = staticmethod(pages.study_page), staticmethod(overview.picture)
    _record: StudyRecord

    def __init__(self, record: StudyRecord) -> None:
        self._record = record
        self.comparisons = {name: Comparison(each) for name, each in record.comparisons.items()}

    @property
    def summaries(self) -> list[Summary]:
        """For the agents that have a gap in every run."""
        return self._record.summaries

    def plot_gaps(self, ax: Axes | None = None) -> Axes:
        """The gap of each agent on each problem."""
        return overview.draw_gaps(axes_or_new(ax), self._record)

    def plot_summary(self, ax: Axes | None = None) -> Axes:
        """Each agent's interquartile mean, with its interval, against its time to learn."""
        return overview.draw_summary(axes_or_new(ax), self._record)

    def plot_profiles(self, ax: Axes | None = None) -> Axes:
        """The share of each agent's runs that come within each gap."""
        return overview.draw_profiles(axes_or_new(ax), self._record)


def run_study(
    study: PathLike,
    folder: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    own_agents: Mapping[str, Callable[..., Any]] | None = None,
    own_problems: OwnProblemsLike = (),
) -> StudyResult:
    """Do the runs of a study that `folder` does not hold yet, and return the results of all.

    Args:
        study: A TOML file, "standard-quick", "standard-full" or "standard-large".
        folder: Where each run is stored as soon as it ends. A run that failed is tried again.
        workers: How many local processes to use. By default one a core, and with 1, this one.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        own_agents: Further agents by name. Each is called as `make(env, discount=..., seed=...)`
            and returns a policy, or yields `(steps so far, policy)` at each checkpoint. If it
            takes `steps`, it gets the study's `train_steps`. They run in this process, every
            time, and are not stored.
        own_problems: Your own models and environments, which the file names: a list, or a dict
            by name. Each is a class, a function that makes one, an instance, or text such as
            "fleet.py:Fleet" or "package.module:Fleet". Workers are sent their code.
    """
    if scheduler is not None and workers is not None:
        raise SojournError("Give a number of local workers or a scheduler, not both.")
    size = thread_count() if workers is None else check_integer("workers", workers, 1, 1024)
    read, own = read_study(study, OwnProblems(own_problems)), dict(own_agents or {})
    require_writable(Path(folder) / "runs")
    plans = [Workload(read, instance) for instance in read.instances]
    taken = {name for each in plans for name, _ in each.runs}
    for name in (name for name, make in own.items() if name in taken or not callable(make)):
        raise SojournError(f"own_agents[{name!r}] must be a function, under a name not yet in use.")

    store = Store(Path(folder))
    with local_runner(size) if scheduler is None else cluster_runner(scheduler) as runner:
        firsts = _outcomes([each.reference_job for each in plans], store, runner, "Optima")
        solved = [
            (each, from_json(Reference, outcome["record"]))
            for each, outcome in zip(plans, firsts, strict=True)
            if "record" in outcome
        ]
        jobs = [job for each, reference in solved for job in each.run_jobs(reference.view)]
        outcomes = iter(_outcomes(jobs, store, runner, "Runs"))

    comparisons = {}
    for each, reference in solved:
        runs = [_run(known, next(outcomes)) for known, _ in each.runs.values()]
        runs += _own_runs(read, each, reference.view, own) if own else []
        for run in runs:
            for message in run.warnings:
                warn(f"{each.instance.name}: {run.label}: {message}")
        comparisons[each.instance.name] = ComparisonRecord(reference, each.scoring, runs)
    unsolved = zip(read.instances, firsts, strict=True)
    errors = {instance.name: first["error"] for instance, first in unsolved if "error" in first}
    record = StudyRecord(read.name, read.text, read.seeds[0], comparisons, errors)
    if record.failures:
        warn(f"{len(record.failures)} of the runs failed. The first: {record.failures[0]}")
    return StudyResult(record)


def _outcomes(jobs: Sequence[Job], store: Store, runner: Runner, title: str) -> list[Record]:
    found = {job: store.load(job.key) or {} for job in dict.fromkeys(jobs)}
    missing = [job for job, outcome in found.items() if "record" not in outcome]
    stored = len(found) - len(missing)
    logger.info("%s: %d are stored, and %d are to do.", title, stored, len(missing))
    with track(title, len(found)) as advance:
        advance(stored)
        for job, text in runner(missing):
            found[job] = json.loads(text)
            store.save(job, found[job])
            advance(1)
    return [found[job] for job in jobs]


def _run(known: Run, outcome: Record) -> Run:
    if "error" in outcome:
        return replace(known, error=outcome["error"])
    run: Run = from_json(Run, outcome["record"])
    return replace(run, name=known.name)


def _own_runs(
    study: Study, planned: Workload, view: View, own: Mapping[str, Callable[..., Any]]
) -> Iterator[Run]:
    instance = planned.instance
    env = with_horizon(instance.open(), instance.horizon, {})
    env = SemiMarkovEnv(env) if isinstance(env, Model) else env
    problem = Problem(env, instance.discount, planned.scoring, instance.score_seconds)
    _ = problem.table  # timed apart, as it is for the study's own planners
    for name, make in own.items():
        is_budgeted = study.train_steps and "steps" in inspect.signature(make).parameters
        budget = {"steps": study.train_steps} if is_budgeted else {}
        for seed in study.seeds:
            try:
                with stopwatch() as watch:
                    policy = make(problem.env, discount=problem.discount, seed=seed, **budget)
                    making = watch.seconds
                run = perform(problem, name, policy, view)
                # A Rule must keep its own column, apart from the problem's best heuristic.
                family = "other" if run.family == "heuristic" else run.family
                yield replace(run, family=family, seed=seed, seconds=making + (run.seconds or 0.0))
            except Exception as error:
                family = "own learner" if inspect.isgeneratorfunction(make) else "other"
                yield Run(name, family, seed, error=failure_message(error))
