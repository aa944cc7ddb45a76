"""Running jobs on a Dask cluster. Jobs and outcomes travel as text, so no disk is shared."""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sojourn.envs.support.errors import MissingExtraError, SojournError, SojournWarning
from sojourn.evaluation.studies.jobs import Job, execute, failure
from sojourn.evaluation.studies.processes import Runner

_SECONDS_TO_CONNECT = 10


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

    def run(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        # Dask gives the job of a worker that dies to another.
        pending = {client.submit(execute, *job, pure=False): job for job in jobs}
        for future in distributed.as_completed(list(pending), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # the cluster lost it, or it killed several workers
                outcome = failure(error)
            yield pending.pop(future), outcome

    with client:
        if not client.nthreads():
            warnings.warn(
                f"The scheduler has no workers yet. The study waits for `dask worker {address}`.",
                SojournWarning,
                stacklevel=4,
            )
        yield run
