"""What a comparison measures, as plain values that cross processes and go into files.

Every figure is a reward. Tables and plots are drawn from these records alone.
"""

import contextlib
import functools
import json
import math
import platform
from dataclasses import asdict, dataclass, field, is_dataclass
from importlib import metadata
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.racing.statistics import shortfall
from sojourn.agents.result import Record
from sojourn.evaluation.gap import GapEstimate, Loss
from sojourn.evaluation.statistics import simulated_gap

DEFAULT_STEPS, GAP_SECONDS, MAX_SEEDS = 1_000_000, 30, 1000
_PACKAGES = "sojourn gymnasium numpy scipy numba highspy stable-baselines3 sb3-contrib torch"


@functools.cache
def installed_versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@dataclass(frozen=True)
class Scoring:
    """How policies are simulated. They share common random numbers."""

    steps: int
    seed: int

    @property
    def simulation_seed(self) -> int:
        """Far from any training seed, so that no agent has tuned itself on these numbers."""
        return int(np.random.SeedSequence(self.seed, spawn_key=(1985,)).generate_state(1)[0])


@dataclass(frozen=True)
class View:
    """The states at which every policy is drawn."""

    axes: list[int]  # the one or two coordinates that vary over `cells`
    cells: list[list[int]]
    sample: list[list[int]]  # where w is set against V*. The first is the start.


@dataclass(frozen=True)
class StateLine:
    """One state of a policy's table, in the model's labels."""

    state: str
    action: str
    share: float  # of the policy's decisions
    others: list[str]  # the best of the other legal actions
    losses: list[float]  # what each of those would lose


@dataclass(frozen=True)
class StateListing:
    """The states that a policy meets most."""

    lines: list[StateLine]
    is_exact: bool  # if not, the shares are simulated and there are no losses
    #: Where those lines say little: regions of states, each with its typical action.
    regions: list[StateLine] = field(default_factory=list)


@dataclass(frozen=True)
class PolicyMap:
    """A policy as the report draws it."""

    actions: list[int]  # in each cell of the view
    labels: dict[str, str]  # of each of those actions
    values: list[float] | None  # w at the view's sample
    times: list[float]  # of the decisions of a short rollout
    path: list[list[int]]  # its states
    listing: StateListing | None = None
    taken: list[list[int]] = field(default_factory=list)  # the parts of the rollout's actions
    taken_labels: list[str] = field(default_factory=list)
    parts: list[list[int]] = field(default_factory=list)  # in place of `actions` with no index


@dataclass(frozen=True)
class Reference:
    """A problem, and the optimum against which its policies are measured."""

    name: str
    arguments: Record
    costs: bool
    discount: float | None
    coordinate_names: list[str]
    states: int | None  # None without a table
    optimum: float | None
    upper: float | None  # proved
    view: View
    cell_labels: list[str] | None  # if states are not vectors
    optimal: PolicyMap | None
    why_no_optimum: str | None = None
    warnings: list[str] = field(default_factory=list)  # about the problem, whatever the policy
    #: For each coordinate whose values have names, by its own name: the name of each value.
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    #: If an action has several parts: for each by its name, the labels of its choices.
    action_parts: dict[str, list[str]] = field(default_factory=dict)
    #: Without a table: how many states the model's ranges allow. None if they have no limit.
    possible_states: float | None = None
    #: Where theory gives the optimum: the name of the optimal policy, and its simulation.
    optimal_rule: str | None = None
    optimal_batches: list[float] = field(default_factory=list, repr=False)
    #: For each real coordinate: the offset and the unit of the numbers in cells and paths.
    grids: dict[str, list[float]] = field(default_factory=dict)

    @property
    def has_gaps(self) -> bool:
        """A gap is a share of the optimum, so one that is 0 or infinite gives none."""
        return bool(self.optimum and math.isfinite(self.optimum))

    def gap(self, value: float | None) -> float | None:
        return None if value is None or self.optimum is None else shortfall(value, self.optimum)

    def gap_of(self, exact: float | None, batches: ArrayLike | None) -> tuple[Any, Any]:
        """The gap that every table and figure shows and, if it is simulated, its half-width."""
        if exact is not None or batches is None:
            return self.gap(exact), None
        if self.optimum and self.has_gaps:
            return simulated_gap(batches, self.optimum, self.optimal_batches)
        return self.gap(float(np.asarray(batches).mean())), None


@dataclass(frozen=True)
class Run:
    """One policy, from one training seed, and how it did."""

    name: str
    family: str  # "exact", "planner", "learner", "own learner", "heuristic" or "other"
    seed: int | None = None
    settings: Record = field(default_factory=dict)
    seconds: float | None = None
    table_seconds: float = 0.0  # the part of `seconds` that went into building the table
    train_steps: int | None = None
    stored_numbers: int | None = None
    simulated: float | None = None  # None if the policy is unstable, or may never end
    too_short: bool = False  # whether the simulation could not tell stable from unstable
    batches: list[float] = field(default_factory=list, repr=False)
    exact: float | None = None
    is_fixed: bool = True  # False if it is random or has a memory
    bounds: list[float] | None = None  # (3.7), or (2.6) and (2.4) at the start
    proved: bool = True
    tight_lower: float | None = None
    #: Steps, seconds and value at each checkpoint of the training.
    curve: list[list[float | None]] = field(default_factory=list, repr=False)
    portrait: PolicyMap | None = field(default=None, repr=False)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    versions: dict[str, str] = field(default_factory=installed_versions, repr=False)
    estimate: GapEstimate | None = field(default=None, repr=False)  # where no optimum is known
    summary: str | None = None  # what an agent that chooses its own method did
    is_tabular: bool = False  # whether a planner had a function for each state
    measures: dict[str, list[float]] = field(default_factory=dict, repr=False)  # their batches

    @property
    def value(self) -> float | None:
        return self.simulated if self.exact is None else self.exact

    @property
    def label(self) -> str:
        return self.name if self.seed is None else f"{self.name}, seed {self.seed}"


def plain(value: Any) -> Any:
    """Strict JSON values: NaN becomes None, and an infinity the text that `float` reads as one."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return None if math.isnan(value) else value
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    return value


def from_json(kind: Any, data: Any) -> Any:
    """The value of that type which `plain` gave as `data`. Fields that it lacks get defaults."""
    if isinstance(kind, UnionType):  # of one type and None
        return None if data is None else from_json(get_args(kind)[0], data)
    if get_origin(kind) in (list, tuple):
        return get_origin(kind)(from_json(get_args(kind)[0], entry) for entry in data)
    if kind is float and isinstance(data, str | None):
        return float(data or "nan")
    if is_dataclass(kind) and isinstance(kind, type):
        hints = get_type_hints(kind)
        return kind(**{key: from_json(hints[key], entry) for key, entry in data.items()})
    return Loss(*data) if kind is Loss else data


def json_text(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)
