"""Running jobs in local processes. One that dies takes only its own job with it."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.studies.jobs import Job, execute, failure

#: Yields each job with its outcome, as it finishes.
Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[tuple[Job, str]]]


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with _deaf_to_interrupts():
            self.process.start()
        far_end.close()

    def execute(self, job: Job) -> tuple[Job, str]:
        with suppress(EOFError, OSError):
            self._pipe.send(tuple(job))
            return job, self._pipe.recv()
        self.process.join()
        cause = (
            f"Its process ended with code {self.process.exitcode}. If memory ran out, use fewer "
            "workers. A script must call run_study under `if __name__ == '__main__'`."
        )
        return job, failure(SojournError(cause))


@contextmanager
def local_runner(size: int) -> Iterator[Runner]:
    """A thread waits on each busy worker. With a size of 1, jobs run in this process."""
    workers: list[_Worker] = []

    def run_here(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        return ((job, execute(*job)) for job in jobs)

    def run(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        waiting = list(reversed(jobs))
        busy: dict[_Worker, Future[tuple[Job, str]]] = {}
        while waiting or busy:
            while waiting and len(busy) < size:
                free = (each for each in workers if each not in busy and each.process.is_alive())
                if (worker := next(free, None)) is None:
                    workers.append(worker := _Worker())
                busy[worker] = threads.submit(worker.execute, waiting.pop())
            wait(busy.values(), 1, FIRST_COMPLETED)  # on Windows, Ctrl-C cannot end a wait
            for worker in [each for each in busy if busy[each].done()]:
                yield busy.pop(worker).result()

    with ThreadPoolExecutor(size) as threads:
        try:
            yield run_here if size == 1 else run
        finally:
            for worker in workers:
                worker.process.kill()
                worker.process.join()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """A child inherits this, so that Ctrl-C during its imports prints no traceback."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and stops its workers
    sys.stdout = sys.stderr  # what the user's code prints is no part of the results
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(execute(*pipe.recv()))


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
