"""Running a study: first each problem's optimum, and then its agents."""

import inspect
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sojourn.agents.result import Record
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.atomic_files import PathLike, require_writable
from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.envs.support.progress import track
from sojourn.envs.support.threads import thread_count
from sojourn.evaluation.comparison.opening import open_problem
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import perform
from sojourn.evaluation.failures import failure_message
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Reference, Run, View, run_label
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.studies.cluster import cluster_runner
from sojourn.evaluation.studies.jobs import Job
from sojourn.evaluation.studies.own_problems import OwnProblems, OwnProblemsLike
from sojourn.evaluation.studies.plan import Workload, plan
from sojourn.evaluation.studies.processes import Runner, local_runner
from sojourn.evaluation.studies.reader import Study, read_study
from sojourn.evaluation.studies.result import StudyResult
from sojourn.evaluation.studies.store import Store

logger = logging.getLogger(__name__)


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
    plans = [plan(read, instance) for instance in read.instances]
    taken = {run.name for each in plans for run, _ in each.runs}
    for name in (name for name, make in own.items() if name in taken or not callable(make)):
        raise SojournError(f"own_agents[{name!r}] must be a function, under a name not yet in use.")

    store = Store(Path(folder))
    with local_runner(size) if scheduler is None else cluster_runner(scheduler) as runner:
        firsts = _outcomes([each.reference_job() for each in plans], store, runner, "Optima")
        solved = [
            (each, Reference.from_json(outcome["record"]))
            for each, outcome in zip(plans, firsts, strict=True)
            if "record" in outcome
        ]
        jobs = [job for each, reference in solved for job in each.run_jobs(reference.view)]
        outcomes = iter(_outcomes(jobs, store, runner, "Runs"))

    comparisons = {}
    for each, reference in solved:
        runs = [_run(known, next(outcomes)) for known, _ in each.runs]
        runs += _own_runs(read, each, reference.view, own) if own else []
        comparisons[each.instance.name] = ComparisonRecord(reference, each.scoring, runs)
    unsolved = zip(read.instances, firsts, strict=True)
    errors = {instance.name: first["error"] for instance, first in unsolved if "error" in first}
    result = StudyResult(StudyRecord(read.name, read.text, read.seed, comparisons, errors))
    _pass_on_warnings(result)
    return result


def _outcomes(jobs: Sequence[Job], store: Store, runner: Runner, title: str) -> list[Record]:
    found = {job: store.load(job.key) or {} for job in dict.fromkeys(jobs)}
    missing = [job for job, outcome in found.items() if "record" not in outcome]
    logger.info(
        "%s: %d are stored, and %d are to do.", title, len(found) - len(missing), len(missing)
    )
    with track(title, len(found)) as advance:
        advance(len(found) - len(missing))
        for job, text in runner(missing):
            found[job] = json.loads(text)
            store.save(job, found[job])
            advance(1)
    return [found[job] for job in jobs]


def _run(known: Run, outcome: Record) -> Run:
    if "error" in outcome:
        return replace(known, error=outcome["error"])
    return replace(Run.from_json(outcome["record"]), name=known.name)


def _own_runs(
    study: Study, planned: Workload, view: View, own: Mapping[str, Callable[..., Any]]
) -> Iterator[Run]:
    instance = planned.instance
    env = open_problem(
        instance.source,
        instance.arguments,
        study.folder,
        maker=instance.maker,
        horizon=instance.horizon,
    )
    env = SemiMarkovEnv(env) if isinstance(env, Model) else env
    problem = Problem(env, instance.discount, instance.score_seconds)
    _ = problem.table  # timed apart, as it is for the study's own planners
    for name, make in own.items():
        is_budgeted = study.train_steps and "steps" in inspect.signature(make).parameters
        budget = {"steps": study.train_steps} if is_budgeted else {}
        for seed in study.seeds:
            try:
                with stopwatch() as watch:
                    policy = make(problem.env, discount=problem.discount, seed=seed, **budget)
                    making = watch.seconds
                run = perform(problem, name, policy, planned.scoring, view)
                # A Rule must keep its own column, apart from the problem's best heuristic.
                family = "other" if run.family == "heuristic" else run.family
                yield replace(run, family=family, seed=seed, seconds=making + (run.seconds or 0.0))
            except Exception as error:
                family = "own learner" if inspect.isgeneratorfunction(make) else "other"
                yield Run(name, family, seed, error=failure_message(error))


def _pass_on_warnings(result: StudyResult) -> None:
    messages = [
        f"{problem}: {run_label(run)}: {message}"
        for problem, comparison in result.comparisons.items()
        for row in comparison
        for run in row.runs
        for message in run.warnings
    ]
    if result.failures:
        messages.append(
            f"{len(result.failures)} of the runs failed. The first: {result.failures[0]}"
        )
    for message in messages:
        warnings.warn(message, SojournWarning, stacklevel=3)
