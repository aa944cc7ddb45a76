"""From a study to its jobs. Every problem and agent is made once here, to find mistakes early."""

import json
from collections.abc import Iterator
from dataclasses import asdict

from sojourn.agents.result import Record
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.candidates import HEURISTICS, make_policies
from sojourn.evaluation.comparison.opening import with_horizon
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import describe
from sojourn.evaluation.comparison.views import check_axes
from sojourn.evaluation.records.runs import Run, Scoring, View, installed_versions
from sojourn.evaluation.studies.jobs import Job, packed
from sojourn.evaluation.studies.reader import Entry, Instance, Study, located


class Workload:
    """The work on one problem. Its runs wait for its reference, which says where to draw them."""

    def __init__(self, study: Study, instance: Instance) -> None:
        self.instance, self.scoring = instance, Scoring(instance.steps, study.seeds[0])
        #: By name and seed: what is known of each run, and its part of the task.
        self.runs: dict[tuple[str, int | None], tuple[Run, Record]] = {}
        with located(f"{study.path.name}: {instance.name}"):
            env = instance.open()
            # Before any use of it leaves a trace.
            self._model, self._digest = packed(env, instance.maker is not None, instance.arguments)
            problem = Problem(with_horizon(env, instance.horizon, {}), instance.discount)
            kinds: dict[str, str] = {}
            for entry in instance.entries:
                with located(entry.name):
                    for run, task in _runs(problem, entry):
                        if kinds.setdefault(run.name, task["agent"]) != task["agent"]:
                            raise SojournError(f"Another agent is called {run.name!r}. Rename one.")
                        self.runs.setdefault((run.name, run.seed), (run, task))
            self.reference_job = self._job({"axes": check_axes(problem, instance.map_over)})

    def run_jobs(self, view: View) -> list[Job]:
        drawn = {"view": asdict(view)}
        return [self._job(task | drawn) for _, task in self.runs.values()]

    def _job(self, task: Record) -> Job:
        task |= {key: vars(self.instance)[key] for key in ("discount", "horizon", "score_seconds")}
        task |= {"scoring": asdict(self.scoring), "model": self._digest}
        task["sojourn"] = installed_versions().get("sojourn")
        return Job(self._model, json.dumps(task, sort_keys=True, allow_nan=False))


def _runs(problem: Problem, entry: Entry) -> Iterator[tuple[Run, Record]]:
    kinds = {entry.name: entry.kind}
    if entry.kind == HEURISTICS:
        kinds = {name: name for name in problem.heuristics()}
    for name, kind in kinds.items():
        for policy in make_policies(problem, kind, entry.seeds, entry.train_steps, entry.settings):
            run = describe(problem, name, policy)
            seed = entry.seeds[0] if run.seed is None else run.seed
            task = {"agent": kind, "seed": seed, "train_steps": run.train_steps}
            # With all its settings, so that a changed default is seen too.
            yield run, task | {"given": entry.settings, "settings": run.settings}
