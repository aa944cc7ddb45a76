"""Time and peak memory of TransitionTable.from_file as a model file grows to a million rows.

    python benchmarks/read_large_file.py [--format xlsx] [--rows 10000 100000]

Each file has text labels, two actions, five outcomes a pair, rewards of 17 digits, and its rows in
random order. Each is read in a fresh process, after a tiny one has loaded the compiled code.
"""

import argparse
import csv
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from sojourn.envs import TransitionTable

PROBABILITIES = (0.1, 0.15, 0.2, 0.25, 0.3)
ACTIONS = ("run", "repair")


def rows_of(count: int) -> Iterator[list[Any]]:
    generator = np.random.default_rng(0)
    states = count // (len(ACTIONS) * len(PROBABILITIES))
    order = generator.permutation(states * len(ACTIONS) * len(PROBABILITIES))
    targets, rewards = generator.integers(states, size=count), generator.normal(size=count)
    yield ["state", "action", "next_state", "probability", "reward", "time"]
    for row, target, reward in zip(order.tolist(), targets, rewards.tolist(), strict=False):
        pair, outcome = divmod(row, len(PROBABILITIES))
        state, action = divmod(pair, len(ACTIONS))
        yield [f"s{state}", ACTIONS[action], f"s{target}", PROBABILITIES[outcome], reward, 1.5]


def write(path: Path, count: int) -> None:
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows_of(count))
        return
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()
    for row in rows_of(count):
        page.append(row)
    book.save(path)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(tiny: Path, path: Path) -> tuple[float, float]:
    TransitionTable.from_file(tiny)
    before, started = peak_megabytes(), time.perf_counter()
    TransitionTable.from_file(path)
    return time.perf_counter() - started, peak_megabytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", choices=["csv", "xlsx"], default="csv")
    parser.add_argument("--rows", type=int, nargs="+", default=[250_000, 500_000, 1_000_000])
    arguments = parser.parse_args()
    print(f"{'rows':>10} {'file MB':>8} {'seconds':>8} {'added MB':>9} {'us/row':>7} {'B/row':>6}")
    workers = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, workers:
        tiny, path = (Path(folder, f"{name}.{arguments.format}") for name in ("tiny", "large"))
        write(tiny, 100)
        for count in arguments.rows:
            workers.apply(write, (path, count))  # a child would inherit the parent's peak
            seconds, megabytes = workers.apply(measure, (tiny, path))
            print(
                f"{count:>10,} {path.stat().st_size / 1e6:>8.1f} {seconds:>8.2f} {megabytes:>9.0f} "
                f"{1e6 * seconds / count:>7.1f} {1e6 * megabytes / count:>6.0f}"
            )


if __name__ == "__main__":
    main()
