"""A unit of a study's work, as text that holds all that a worker on another machine needs.

Every problem and agent is made once as its jobs are written, to find mistakes early.
"""

import functools
import hashlib
import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import NamedTuple

import gymnasium as gym
from threadpoolctl import threadpool_limits

from sojourn.agents.result import Record
from sojourn.envs.gym_api.stepped import seeded_globals
from sojourn.envs.gym_api.unwrap import NoTableError, kind_of, plain_codec_of
from sojourn.envs.model_json import model_from_json, model_to_json
from sojourn.envs.support import shipping
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.walker import Walk
from sojourn.evaluation.comparison.candidates import HEURISTICS, make_policies
from sojourn.evaluation.comparison.opening import with_horizon
from sojourn.evaluation.comparison.own_code import OwnProblem
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.runs import describe, find_reference, perform
from sojourn.evaluation.comparison.views import check_axes
from sojourn.evaluation.failures import failure_message
from sojourn.evaluation.records.runs import Run, Scoring, View, installed_versions, json_text
from sojourn.evaluation.studies.reader import Entry, Instance, Study, located

# Timing, the catching of warnings and torch's generators all belong to the whole process.
_TURN = threading.Lock()
_THREADS = "OMP_NUM_THREADS"  # our own kernels follow it
_PYTHON = "{}.{}".format(*sys.version_info)


class Job(NamedTuple):
    model: str
    #: Everything that shapes the result, a digest of the model included.
    task: str

    @property
    def key(self) -> str:
        return digest(self.task)


class Workload:
    """The work on one problem. Its runs wait for its reference, which says where to draw them."""

    def __init__(self, study: Study, instance: Instance) -> None:
        self.instance, self.scoring = instance, Scoring(instance.steps, study.seeds[0])
        #: By name and seed: what is known of each run, and its part of the task.
        self.runs: dict[tuple[str, int | None], tuple[Run, Record]] = {}
        with located(f"{study.path.name}: {instance.name}"):
            env = instance.open()
            # Before any use of it leaves a trace.
            self._model, self._digest = _packed(env, instance.maker is not None, instance.arguments)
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


def _packed(env: OwnProblem, is_own: bool, arguments: Record) -> tuple[str, str]:
    """A problem as a worker gets it, and its digest. It has its code unless data will do."""
    if not is_own and kind_of(env) != "plain":
        with suppress(NoTableError):
            text = json_text(model_to_json(plain_codec_of(env).model))
            return text, digest(text)
    text = shipping.pack(env)
    parcel = shipping.unpack(text)
    with parcel.at_home(), seeded_globals(0):
        if isinstance(parcel.content, gym.Env):
            parcel.content.reset(seed=0)  # its constructor may have left it in a random state
        walk = Walk((parcel.content, parcel.modules))
    stamp = json.dumps([walk.digest if walk.is_complete else text, arguments], sort_keys=True)
    return json_text({"python": _PYTHON, "parcel": text}), digest(stamp)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def execute(model: str, task: str) -> str:
    """The outcome as JSON: a record, or an error."""
    try:
        with _TURN, _one_thread():
            return json_text({"record": _work(model, json.loads(task))})
    except Exception as error:
        return failure(error)


@contextmanager
def _one_thread() -> Iterator[None]:
    """So that results, those of a time budget above all, do not depend on the number of cores."""
    before, os.environ[_THREADS] = os.environ.get(_THREADS), "1"
    try:
        with threadpool_limits(1):
            yield
    finally:
        if before is None:
            del os.environ[_THREADS]
        else:
            os.environ[_THREADS] = before


def failure(error: Exception) -> str:
    return json_text({"error": failure_message(error)})


def _work(model: str, task: Record) -> object:
    if task["sojourn"] != (here := installed_versions().get("sojourn")):
        raise SojournError(
            f"A worker has Sojourn {here}, and the study was started with {task['sojourn']}. "
            "Install the same version everywhere."
        )
    with _unpacked(model).at_home():
        scoring = Scoring(**task["scoring"])
        problem = _problem(model, task["discount"], task["horizon"], scoring, task["score_seconds"])
        if "agent" not in task:
            return find_reference(problem, task["axes"], problem.find_optimum())
        kind, seeds = task["agent"], [task["seed"]]
        (policy,) = make_policies(problem, kind, seeds, task["train_steps"], task["given"])
        return perform(problem, kind, policy, View(**task["view"]))


@functools.lru_cache(1)
def _problem(
    model: str, discount: float | None, horizon: int | None, scoring: Scoring, seconds: float | None
) -> Problem:
    """Jobs come problem by problem, so a worker keeps the last table that it built."""
    return Problem(with_horizon(_unpacked(model).content, horizon, {}), discount, scoring, seconds)


@functools.lru_cache(1)
def _unpacked(model: str) -> shipping.Parcel:
    data = json.loads(model)
    if "parcel" not in data:
        return shipping.Parcel(model_from_json(data))
    if data["python"] != _PYTHON:
        raise SojournError(
            f"A worker has Python {_PYTHON}, and your problem's code was sent from "
            f"{data['python']}. Use the same version everywhere."
        )
    return shipping.unpack(data["parcel"])
