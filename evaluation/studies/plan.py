"""From a study to its jobs. Every problem and agent is made once here, to find mistakes early."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass

from sojourn.agents.result import Record
from sojourn.envs.gym_api.unwrap import NoTableError, kind_of, plain_codec_of
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.candidates import HEURISTICS, make_policies
from sojourn.evaluation.comparison.opening import open_problem, with_horizon
from sojourn.evaluation.comparison.own_code import OwnProblem
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import describe
from sojourn.evaluation.comparison.views import check_axes
from sojourn.evaluation.records.runs import Run, Scoring, View
from sojourn.evaluation.studies.jobs import Job, Posted
from sojourn.evaluation.studies.reader import Entry, Instance, Study, located


@dataclass(frozen=True)
class Workload:
    """The work on one problem. Its runs wait for its reference, which says where to draw them."""

    instance: Instance
    posted: Posted
    scoring: Scoring
    axes: list[int] | None
    runs: list[tuple[Run, Record]]  # what is known of each run, and its part of the task

    def reference_job(self) -> Job:
        return self._job({"axes": self.axes})

    def run_jobs(self, view: View) -> list[Job]:
        drawn = {"view": asdict(view)}
        return [self._job(task | drawn) for _, task in self.runs]

    def _job(self, task: Record) -> Job:
        shared: Record = {"discount": self.instance.discount, "scoring": asdict(self.scoring)}
        for key in ("horizon", "score_seconds"):
            if (value := getattr(self.instance, key)) is not None:
                shared[key] = value  # a key for none would change stored runs' digests
        return Job.of(self.posted, task | shared)


def plan(study: Study, instance: Instance) -> Workload:
    with located(f"{study.file_name}: {instance.name}"):
        env = open_problem(instance.source, instance.arguments, study.folder, maker=instance.maker)
        posted = _posted(env, instance)  # before any use of it leaves a trace
        problem = Problem(with_horizon(env, instance.horizon, {}), instance.discount)
        runs: dict[tuple[str, int | None], tuple[Run, Record]] = {}
        kinds: dict[str, str] = {}
        for entry in instance.entries:
            with located(entry.name):
                for run, task in _runs(problem, entry):
                    if kinds.setdefault(run.name, task["agent"]) != task["agent"]:
                        raise SojournError(f"Another agent is called {run.name!r}. Rename one.")
                    runs.setdefault((run.name, run.seed), (run, task))
        axes = None if instance.map_over is None else check_axes(problem.model, instance.map_over)
    scoring = Scoring(instance.steps, study.seed)
    return Workload(instance, posted, scoring, axes, list(runs.values()))


def _posted(env: OwnProblem, instance: Instance) -> Posted:
    """As data where that is the whole problem, and else with its code."""
    if instance.maker is None and kind_of(env) != "plain":
        with suppress(NoTableError):
            return Posted.as_data(plain_codec_of(env).model)
    return Posted.as_code(env, instance.arguments)


def _runs(problem: Problem, entry: Entry) -> Iterator[tuple[Run, Record]]:
    kinds = {entry.name: entry.kind}
    if entry.kind == HEURISTICS:
        kinds = {name: name for name in problem.heuristics()}
    for name, kind in kinds.items():
        for policy in make_policies(problem, kind, entry.seeds, entry.train_steps, entry.settings):
            run = describe(problem, name, policy)
            yield (
                run,
                {
                    "agent": kind,
                    "seed": entry.seeds[0] if run.seed is None else run.seed,
                    "train_steps": run.train_steps,
                    "given": entry.settings,
                    "settings": run.settings,  # so that a changed default is seen too
                },
            )
