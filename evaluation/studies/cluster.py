"""Running jobs on a Dask cluster. Jobs and outcomes travel as text, so no disk is shared."""

import importlib
import queue
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from sojourn.envs.support.errors import MissingExtraError, SojournError, warn
from sojourn.evaluation.studies.jobs import Job, execute, failure
from sojourn.evaluation.studies.processes import Runner

_SECONDS_TO_CONNECT = 10
SECONDS_WITHOUT_WORKERS = 30  # enough for Dask to restart one


@contextmanager
def cluster_runner(address: str) -> Iterator[Runner]:
    try:
        distributed = importlib.import_module("distributed")
    except ImportError as error:
        raise MissingExtraError.needed_for("A study on a cluster", "cluster") from error
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SojournError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one with `dask scheduler`."
        ) from error

    had_workers = bool(client.nthreads())

    def next_done(done: queue.SimpleQueue[Any]) -> Any:
        nonlocal had_workers
        idle = 0
        while idle < SECONDS_WITHOUT_WORKERS:
            with suppress(queue.Empty):
                return done.get(timeout=1)
            has_workers = client.status == "running" and bool(client.nthreads())
            had_workers |= has_workers
            idle = idle + 1 if had_workers and not has_workers else 0
        raise SojournError(
            f"The scheduler at {address} has lost all its workers. The finished runs are stored: "
            "start a worker, and run the study again."
        )

    def run(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        # Dask gives the job of a worker that dies to another.
        pending = {client.submit(execute, *job, pure=False): job for job in jobs}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(done.put)
        while pending:
            future = next_done(done)
            try:
                outcome = future.result()
            except Exception as error:  # the cluster lost it, or it killed several workers
                outcome = failure(error)
            yield pending.pop(future), outcome

    with client:
        if not had_workers:
            warn(f"The scheduler has no workers yet. The study waits for `dask worker {address}`.")
        yield run
