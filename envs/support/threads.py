"""Running a kernel on every core. Kernels release the GIL, so plain threads do."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


def thread_count() -> int:
    """The cores on offer, at most 8, or as many as OMP_NUM_THREADS allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores or 1, int(allowed) if allowed.isdigit() else 8), 1)


@contextmanager
def team(size: int) -> Iterator[Callable[[Callable[[int], object]], object]]:
    """Yield a function that calls `work(0)` to `work(size - 1)` at once, and waits for them."""
    if size == 1:
        yield lambda work: work(0)
        return
    with ThreadPoolExecutor(size) as pool:
        yield lambda work: list(pool.map(work, range(size)))
