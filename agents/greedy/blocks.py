"""Running a kernel over many states, on every core, in blocks that keep Python listening."""

import time
from collections.abc import Callable

from sojourn.envs.engine.process import Process, calls_python
from sojourn.envs.support.arrays import Array
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.threads import team, thread_count

_FIRST_BLOCK = 4
_SECONDS_PER_BLOCK = 0.05  # Ctrl-C and a time limit wait for a kernel to return
_WORTH_THREADS = 0.005  # seconds of work


def in_blocks(
    model: Process, kernel: Callable[..., None], prepare: Callable[[], object], *arrays: Array
) -> None:
    """Call `kernel(scratch, *blocks)` on all rows of `arrays`. Each thread `prepare`s its own."""
    scratch, count, done, size, pace = [prepare()], len(arrays[0]), 0, _FIRST_BLOCK, 0.0

    def work(thread: int) -> None:
        if (first := done + thread * size) < count:
            kernel(scratch[thread], *(array[first : first + size] for array in arrays))

    for _ in range(2):  # the first call may compile, so the second tells the pace
        began = time.perf_counter()
        work(0)
        done, pace = done + size, (time.perf_counter() - began) / size
    is_shared = pace * (count - done) > _WORTH_THREADS and not calls_python(model)
    scratch += [prepare() for _ in range(1, thread_count() if is_shared else 1)]
    with team(len(scratch)) as run_all:
        while done < count:
            check_time()
            size = int(min(_SECONDS_PER_BLOCK / (pace or 1e-9), (count - done) / len(scratch))) + 1
            began = time.perf_counter()
            run_all(work)
            done, pace = done + size * len(scratch), (time.perf_counter() - began) / size
