"""The text of an exported file. Users' names enter it only as literals, through `repr`."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sojourn.agents.baselines.dense import CLIP, Dense
from sojourn.envs.gym_api.masks import MASK_KEY
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector
from sojourn.envs.support.arrays import Array, Floats, Ints
from sojourn.envs.support.errors import SojournError

_WIDTH = 100
_NUMERIC = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
_ACTIVATIONS = {
    "relu": "np.maximum(x, 0)",
    "silu": "x * (1 + np.tanh(x / 2)) / 2",
    "tanh": "np.tanh(x)",
}

_ACT = '''def act(observation, action_mask=None):
    """The action for one observation. A mask flags each legal choice, part after part."""{opening}
    x = np.concatenate([np.ravel(part) for part in [{observed}]], dtype=float)
    if len(x) != len(OBSERVATION) or not np.isfinite(x).all():
        raise ValueError(f"Expected {{len(OBSERVATION)}} finite numbers, not {{observation!r}}.")
    mask = None if action_mask is None else np.hstack(action_mask)[None] != 0
    (parts,) = decide(x[None], mask){closing}
    return {action}
'''
_BY_LABEL = """
    if isinstance(observation, str):  # a state's label gets an action's label
        return ACTION_LABELS[act(STATE_LABELS.index(observation) + {0}, action_mask) - {1}]"""
_OWN_MASK = f"""
    action_mask = observation[{MASK_KEY!r}] if action_mask is None else action_mask"""
_MOST_ON = """
    least = np.array({0})  # the environment allows only {1} of the parts to be above that
    parts = np.where(np.cumsum(parts > least) <= {1}, parts, least)"""

_CHOOSE = '''def decide(rows, masks=None):
    """A part with one output is that amount. Any other takes the choice that scores highest."""
    found, parts, first, slot = outputs(rows), [], 0, 0
    for low, high, step, width in PARTS:
        scores, first = found[:, first : first + width], first + width
        if width == 1 and masks is None:
            amounts = scores[:, 0]
            if step:
                amounts = low % step + step * np.floor((amounts - low % step) / step + 0.5)
            parts.append(np.clip(amounts, low, high))
            continue
        choices = np.arange(low, high + step / 2, step)
        scores = scores if width > 1 else -abs(choices - scores - 1e-9)
        if masks is not None:
            scores = np.where(masks[:, slot : slot + len(choices)], scores, -np.inf)
            slot += len(choices)
        parts.append(choices[scores.argmax(axis=1)])
    return np.column_stack(parts)
'''

_DENSE = """def outputs(rows):
    x = {first} + LAYERS[0][-1]
    for layer in LAYERS[1:]:
        x = ({activation}) @ layer[:-1] + layer[-1]
    return x
"""

_FORMULAS = """def outputs(rows):
    known = {1: np.ones(len(rows)), **dict(zip(OBSERVATION, rows.T))}
    for name, (entry, value) in INDICATORS.items():
        known[name] = np.isclose(known[entry], value)
    for name, terms in SUMS.items():
        total = sum((weight * known[term] for term, weight in terms.items()), 0 * known[1])
        known[name] = np.maximum(total, 0) if name in RECTIFIED else total
    for name, (gate, least) in GATES.items():
        known[name] = np.where(known[gate] > 0, known[name], least)
    return np.column_stack([known[name] for name in OUTPUTS])
"""

_LOOK_UP = """@functools.cache
def table():
    lines = np.loadtxt(TABLE.splitlines(), ndmin=2)
    states, actions = np.split(lines, [len(OBSERVATION)], axis=1)
    index = dict(zip(map(tuple, states.tolist()), range(len(states))))
    return states, actions, index, (states % 1).any()


def look_up(row):
    states, actions, index, has_fractions = table()
    if tuple(row) in index:
        return actions[index[tuple(row)]]
    if has_fractions and (near := np.isclose(states, row, 4e-6, 4e-7).all(axis=1)).any():
        return actions[near.argmax()]
    {unknown}


def decide(rows, masks=None):{binning}
    return np.array([look_up(row) for row in rows.tolist()])
"""
_BINNING = """
    bins = np.clip(np.floor((rows - CENTRE) / SPREAD), -{0}, {0} - 1)
    rows = np.where(IS_BINNED, bins, rows)"""


class Interface(NamedTuple):
    """What the file's policy is given, and what it gives."""

    problem: str
    observation_space: spaces.Space[Any]
    observations: ObservationVector
    actions: ActionVector
    observation_names: list[str]
    action_names: list[str]
    steps: Floats  # between the choices of each part of an action. 0 if it has none
    state_labels: Sequence[str] = ()  # if an observation is an index
    action_labels: Sequence[str] = ()  # if an action is one

    def source(self, body: str) -> str:
        """All but the docstring, round a `body` that defines `decide`."""
        names = {"OBSERVATION": self.observation_names, "ACTION": self.action_names}
        names |= {"STATE_LABELS": [*self.state_labels], "ACTION_LABELS": [*self.action_labels]}
        constants = _constants(**{key: [*map(str, each)] for key, each in names.items() if each})
        opening = ""
        if self.state_labels and self.action_labels:
            opening = _BY_LABEL.format(int(self.observations.low[0]), int(self.actions.low[0]))
        space, actions = self.observation_space, self.actions
        if isinstance(space, spaces.Dict) and MASK_KEY in space.spaces:
            opening = _OWN_MASK * (ObservationVector(space[MASK_KEY]).size == sum(actions.choices))
        closing = _MOST_ON.format(actions.low.tolist(), actions.most_on) if actions.most_on else ""
        observed = ", ".join(_observed(space, "observation"))
        action = _action(actions.space, [0], actions.as_numbers)
        act = _ACT.format(opening=opening, closing=closing, observed=observed, action=action)
        imports = "import functools\n\n" * (_LOOK_UP[:16] in body) + "import numpy as np\n"
        head = f"{imports}\nPROBLEM = {str(self.problem)!r}\n{constants}"
        return "\n\n".join([head, act, body])

    def table(self, rows: Array, actions: Array, bins: Any = None, is_whole: bool = True) -> str:
        """Unless it `is_whole`, a state that it lacks gets each part's first choice."""
        unknown = 'raise ValueError(f"{row} is no state of {PROBLEM}.")'
        if not is_whole:
            unknown = f"return np.array({self.actions.low.tolist()})  # the state was never met"
        binning, scales = "", ""
        if bins is not None:
            binning = _BINNING.format(int(bins["count"]))
            named = {"CENTRE": "centre", "SPREAD": "spread", "IS_BINNED": "is_continuous"}
            scales = _constants(**{name: bins[key] for name, key in named.items()})
        seen, taken = (
            (" ".join(f"{x:.17g}" for x in row) for row in each.tolist())
            for each in (rows, actions)
        )
        lines = "\n".join(f"{state}   {action}" for state, action in zip(seen, taken, strict=True))
        text = f'# Each line is an OBSERVATION, and then its ACTION.\nTABLE = """\n{lines}\n"""\n'
        return f"{_LOOK_UP.format(unknown=unknown, binning=binning)}\n\n{scales}{text}"

    def dense(self, network: Dense, widths: Ints) -> str:
        first = f"np.clip((rows - CENTRE) / SPREAD, -{CLIP:g}, {CLIP:g}) @ LAYERS[0][:-1]"
        if network.one_hot:
            first = "LAYERS[0][(rows - CENTRE)[:, 0].astype(int)]"
        code = _DENSE.format(first=first, activation=_ACTIVATIONS[network.activation])
        scales = _constants(CENTRE=network.centre.tolist(), SPREAD=network.spread.tolist())
        layers = "".join(f"    np.array({_literal(at.tolist(), 4)}),\n" for at in network.layers)
        text = f"# Each has a row for each input, and then the biases.\nLAYERS = [\n{layers}]\n"
        return self._choosing(widths, code, scales + text)

    def formulas(self, named: dict[str, Any], widths: Ints) -> str:
        text = f"# Each sum gives the weight of each term.\n{_constants(**named)}"
        return self._choosing(widths, _FORMULAS, text)

    def _choosing(self, widths: Ints, code: str, numbers: str) -> str:
        ends = self.actions.low, self.actions.high, self.steps, widths
        parts = _literal([*zip(*(each.tolist() for each in ends), strict=True)], 0, form="")
        about = "# For each part of ACTION: its least and greatest value, its step and its outputs."
        return f"{_CHOOSE}\n\n{code}\n\n{about}\nPARTS = {parts}\n{numbers}"


def docstring(paragraphs: Iterable[str]) -> str:
    """Of our own words alone."""
    text = "\n\n".join(textwrap.fill(each, _WIDTH - 3) for each in paragraphs)
    return f'"""{text}\n"""\n\n'


def _constants(**named: Any) -> str:
    return "".join(f"{name} = {_literal(value, 0)}\n" for name, value in named.items())


def _literal(value: Any, indent: int, form: str = ".10g") -> str:
    if isinstance(value, float):
        return format(value, form) if math.isfinite(value) else f'float("{value}")'
    if not isinstance(value, dict | list | tuple):
        return repr(value)
    if isinstance(value, dict):
        ends, entries = "{}", [f"{k!r}: {_literal(v, indent + 4)}" for k, v in value.items()]
    else:
        ends, entries = "[]", [_literal(each, indent + 4, form) for each in value]
    lines = [""]
    for entry in entries:
        lines += [""] * bool(lines[-1] and indent + len(lines[-1] + entry) > _WIDTH - 6)
        lines[-1] += f"{entry}, "
    if len(lines) == 1 and len(lines[0]) + indent < _WIDTH - 30:
        return ends[0] + lines[0][:-2] + ends[1]
    inner = "".join(f"{' ' * (indent + 4)}{line.rstrip()}\n" for line in lines)
    return f"{ends[0]}\n{inner}{' ' * indent}{ends[1]}"


def _entries(space: Any) -> Iterator[tuple[str, Any]]:
    for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
        if type(key) not in (str, int):
            raise SojournError(f"To be exported, a Dict's keys must be text or integers: {key!r}.")
        yield repr(key), inner


def _observed(space: Any, path: str) -> Iterator[str]:
    """An expression for each part that `ObservationVector` reads."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in _entries(space):
            if f"{path}[{key}]" != f"observation[{MASK_KEY!r}]":
                yield from _observed(inner, f"{path}[{key}]")
    elif isinstance(space, _NUMERIC):
        yield path
    elif ObservationVector(space).size:
        raise SojournError(
            f"An observation of {space} cannot be exported. Describe it by a vector, with "
            "gymnasium.wrappers.TransformObservation."
        )


def _action(space: Any, used: list[int], as_numbers: bool = False) -> str:
    """An expression for the member of the space that has the numbers in `parts`."""
    if isinstance(space, spaces.Dict):
        entries = (f"{key}: {_action(each, used, as_numbers)}" for key, each in _entries(space))
        return "{" + ", ".join(entries) + "}"
    if isinstance(space, spaces.Tuple):
        return "(" + "".join(f"{_action(each, used)}, " for each in space) + ")"
    first, used[0] = used[0], used[0] + math.prod(space.shape)
    if isinstance(space, spaces.Discrete):
        return f"int(parts[{first}])"
    shape = tuple(map(int, space.shape))
    shaping = "item()" if as_numbers and math.prod(shape) == 1 else f"reshape({shape})"
    return f"parts[{first}:{used[0]}].astype({np.dtype(space.dtype).name!r}).{shaping}"
