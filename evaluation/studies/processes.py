"""Running jobs in local processes. One that dies takes only its own job with it."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, TypeAlias

from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.studies.jobs import Job, execute, failure

#: Yields each job with its outcome, as it finishes.
Runner: TypeAlias = Callable[[Sequence[Job]], Iterator[tuple[Job, str]]]

_MOST_PIPES = 60  # that Windows can wait on at once: 64 handles, less those that Python adds
_SECONDS_PER_GROUP = 0.01


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with _deaf_to_interrupts():
            self.process.start()
        far_end.close()

    def begin(self, job: Job) -> None:
        with suppress(OSError):  # if it has died, `outcome` says so
            self.pipe.send(tuple(job))

    def outcome(self) -> str:
        try:
            return str(self.pipe.recv())
        except (EOFError, OSError):
            self.process.join()
        cause = (
            f"Its process ended with code {self.process.exitcode}. If memory ran out, use fewer "
            "workers. A script must call run_study under `if __name__ == '__main__'`."
        )
        return failure(SojournError(cause))

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


@contextmanager
def local_runner(size: int) -> Iterator[Runner]:
    """With a size of 1, jobs run in this process."""
    workers: list[_Worker] = []

    def run_here(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        return ((job, execute(*job)) for job in jobs)

    def run(jobs: Sequence[Job]) -> Iterator[tuple[Job, str]]:
        waiting = list(reversed(jobs))
        busy: dict[_Worker, Job] = {}
        while waiting or busy:
            while waiting and len(busy) < size:
                free = [each for each in workers if each not in busy and each.process.is_alive()]
                if not free:
                    workers.append(_Worker())
                    continue
                busy[free[0]] = waiting.pop()
                free[0].begin(busy[free[0]])
            ready = _ready([each.pipe for each in busy])
            for worker in [each for each in busy if each.pipe in ready]:
                yield busy.pop(worker), worker.outcome()

    try:
        yield run_here if size == 1 else run
    finally:
        for worker in workers:
            worker.stop()


def _ready(pipes: list[Any]) -> list[Any]:
    """Wait until some of the pipes can be read. Many are watched in turn, a group at a time."""
    groups = [pipes[at : at + _MOST_PIPES] for at in range(0, len(pipes), _MOST_PIPES)]
    timeout = None if len(groups) == 1 else _SECONDS_PER_GROUP
    while not (ready := [pipe for group in groups for pipe in wait(group, timeout)]):
        continue
    return ready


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
