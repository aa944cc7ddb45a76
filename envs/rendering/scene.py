"""What there is to see in a state, with no word on how it is drawn."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from sojourn.envs.support.arrays import Array

_LONGEST_LABEL = 200


class Count(NamedTuple):
    """Jobs in a queue, units in stock, or the servers that one class holds."""

    label: str
    units: int
    limit: int | None
    note: str = ""
    active: bool = False  # the action is about this one

    @property
    def amount(self) -> str:
        return f"{self.units:,}" if self.limit is None else f"{self.units:,}/{self.limit:,}"


class Station(NamedTuple):
    """Queues in front of one server."""

    label: str
    queues: Sequence[Count]
    status: str


class Cell(NamedTuple):
    """One machine that fills several buffers."""

    buffers: Sequence[Count]
    status: str


class Stock(NamedTuple):
    """Goods move from right to left: the order, those on their way, and those on the shelf."""

    shelf: Sequence[Count]
    coming: Sequence[Count]
    order: int | None
    largest_order: int


class Pool(NamedTuple):
    """Servers that classes share."""

    servers: int
    classes: Sequence[Count]


class Workshop(NamedTuple):
    """Machines, each with its condition as a count that ends in failure."""

    machines: Sequence[Count]


class Arm(NamedTuple):
    """One arm of a bandit."""

    label: str
    rewards: Sequence[float]  # of its states, from 0 to 1
    state: int
    active: bool

    @property
    def note(self) -> str:
        return f"state {self.state} pays {self.rewards[self.state]:.2f}"


class Flights(NamedTuple):
    """The seats left on each flight, under a line that says what is asked for."""

    label: str
    flights: Sequence[Count]


class Towns(NamedTuple):
    names: Sequence[str]
    cab: int  # the town in which it is


class Gauge(NamedTuple):
    label: str
    value: float
    low: float
    high: float

    @property
    def share(self) -> float:
        return (self.value - self.low) / (self.high - self.low or 1)


class Readout(NamedTuple):
    """A state of which only its label and its coordinates are known."""

    label: str
    gauges: Sequence[Gauge]


class Lines(NamedTuple):
    """A user's own text."""

    lines: Sequence[str]


Panel: TypeAlias = (
    Lines | Station | Cell | Stock | Pool | Workshop | Arm | Flights | Towns | Readout
)
Drawing: TypeAlias = str | Array | list[Panel]


class Scene(NamedTuple):
    title: str
    caption: str
    panels: Sequence[Panel]


def printable(text: str) -> str:
    """One short line, with control characters spelt out so that no terminal obeys them."""
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 3] + "..."
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
