"""Five domains of the probabilistic planning competitions of 2011 and 2014, as step functions.

    pip install rddlrepository pyRDDLGym
    python benchmarks/competition.py [--episodes 100] [names]    # check them against pyRDDLGym

The rules and instances are those of the `rddlrepository` package (MIT), whose files are read as
text. An episode has 40 steps. Action 0 does nothing, and the others follow the domain's order.
"""

import argparse
import csv
import importlib.util
import itertools
import math
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from sojourn.envs import FiniteHorizon, Rule, Simulator
from sojourn.evaluation import simulate

HORIZON = 40
PLANNERS = {"prost": "PROST", "jaxplan": "JaxPlan", "gurobiplan": "GurobiPlan"}
BIT = range(2)


class Instance:
    """The objects and the facts of an RDDL instance, with its domain's defaults."""

    def __init__(self, folder, number):
        package = importlib.util.find_spec("rddlrepository")
        if package is None:
            raise ModuleNotFoundError(
                "The competitions' instances need: pip install rddlrepository"
            )
        folder = Path(package.origin).parent / "archive" / "competitions" / folder / "MDP"
        self.files = folder / "domain.rddl", folder / f"instance{number}.rddl"
        domain, self.text = (re.sub(r"//.*|[ \t]", "", f.read_text("latin-1")) for f in self.files)
        declared = re.findall(r"([\w-]+)(?:\((.*)\))?:\{.*default=(.*)\}", domain)
        self.declared = {name: (types, default) for name, types, default in declared}
        self.concurrency = int(re.search(r"max-nondef-actions=(\d+)", self.text)[1])

    def objects(self, kind):
        return re.search(rf"\b{kind}:\{{(.*?)\}}", self.text)[1].split(",")

    def __getitem__(self, name):
        """A number, or an array with an axis for each of the fluent's arguments."""
        types, default = self.declared[name]
        axes = [self.objects(kind) for kind in types.split(",") if kind]
        values = np.full([len(axis) for axis in axes], _literal(default))
        facts = re.findall(rf"^{name}(?:\((.*)\))?(?:=(.*))?;", self.text, re.MULTILINE)
        for objects, value in facts:
            at = tuple(map(list.index, axes, objects.split(",")))
            values[at] = _literal(value or "true")
        return values[()]


def _literal(text):
    return int(text == "true") if text in ("true", "false") else float(text)


def _neighbours(instance):
    """Row k lists the neighbours of cell k, and then -1s."""
    cells = math.isqrt(instance["NEIGHBOR"].size)
    return _lists(instance["NEIGHBOR"].reshape(cells, cells))


def _lists(matrix):
    lists = np.full((len(matrix), matrix.sum(axis=1).max()), -1)
    for row, marks in zip(lists, matrix, strict=True):
        row[: marks.sum()] = np.flatnonzero(marks)
    return lists


def count(bits, listed):
    total = 0
    for k in listed:
        if k >= 0:
            total += bits[k]
    return total


def _bits(instance, **fluents):
    """The arguments `state` and `start` of a Simulator."""
    start = {part: instance[name].ravel().tolist() for part, name in fluents.items()}
    return {"state": {part: [BIT] * len(bits) for part, bits in start.items()}, "start": start}


class SysAdmin(Simulator):
    """Computers crash, the sooner for crashed neighbours. One may be rebooted in each step."""

    folder, action_fluents = "IPPC2011/SysAdmin", ("reboot",)

    def __init__(self, instance):
        self.sources = _lists(instance["CONNECTED"].T)
        self.degrees = instance["CONNECTED"].sum(axis=0)
        self.recovery, self.penalty = instance["REBOOT-PROB"], instance["REBOOT-PENALTY"]
        super().__init__(**_bits(instance, running="running"), actions=range(len(self.degrees) + 1))

    def step(self, state, action, rng):
        running = state.running.copy()
        for k in range(len(running)):
            if action == k + 1:
                chance = 1.0
            elif running[k]:
                chance = 0.45 + 0.5 * (1 + count(running, self.sources[k])) / (1 + self.degrees[k])
            else:
                chance = self.recovery
            state.running[k] = rng.random() < chance
        return running.sum() - self.penalty * (action > 0)


class GameOfLife(Simulator):
    """Conway's rule with noise. One cell may be set alive in each step."""

    folder, action_fluents = "IPPC2011/GameOfLife", ("set",)

    def __init__(self, instance):
        self.neighbours, self.noise = _neighbours(instance), instance["NOISE-PROB"].ravel()
        super().__init__(**_bits(instance, alive="alive"), actions=range(len(self.noise) + 1))

    def step(self, state, action, rng):
        alive = state.alive.copy()
        for k in range(len(alive)):
            around = count(alive, self.neighbours[k])
            lives = around == 3 or (around == 2 and alive[k] == 1) or action == k + 1
            state.alive[k] = rng.random() < (1 - self.noise[k] if lives else self.noise[k])
        return alive.sum() - 1.0 * (action > 0)


class Wildfire(Simulator):
    """Fire spreads towards targets. In each step one cell may be put out, or cleared of fuel."""

    folder, action_fluents = "IPPC2014/Wildfire", ("put-out", "cut-out")

    def __init__(self, instance):
        self.neighbours, self.target = _neighbours(instance), instance["TARGET"].ravel()
        self.put_out, self.cut_out = instance["COST_PUTOUT"], instance["COST_CUTOUT"]
        self.target_burnt = instance["PENALTY_TARGET_BURN"]
        self.other_burning = instance["PENALTY_NONTARGET_BURN"]
        super().__init__(
            **_bits(instance, burning="burning", out_of_fuel="out-of-fuel"),
            actions=range(2 * len(self.target) + 1),
        )

    def step(self, state, action, rng):
        burning, cells = state.burning.copy(), len(self.target)
        reward = 0.0 if action == 0 else self.put_out if action <= cells else self.cut_out
        for k in range(cells):
            is_spent = burning[k] == 1 or state.out_of_fuel[k] == 1
            if self.target[k]:
                reward += self.target_burnt * is_spent
            else:
                reward += self.other_burning * burning[k]
            around = count(burning, self.neighbours[k])
            if action == k + 1:
                state.burning[k] = 0
            elif not is_spent and (around > 0 or not self.target[k]):
                state.burning[k] = rng.random() < 1 / (1 + math.exp(4.5 - around))
            state.out_of_fuel[k] = is_spent or (action == cells + k + 1 and not self.target[k])
        return reward


class AcademicAdvising(Simulator):
    """Pass the required courses, which is likelier after their prerequisites.

    The action has a part for each course that may be taken at once. One named twice counts once.
    """

    folder, action_fluents = "IPPC2014/AcademicAdvising", ("takeCourse",)

    def __init__(self, instance):
        self.prerequisites = _lists(instance["PREREQ"].T)
        self.degrees, self.required = instance["PREREQ"].sum(0), instance["PROGRAM_REQUIREMENT"]
        self.prior = np.where(
            self.degrees, instance["PRIOR_PROB_PASS"], instance["PRIOR_PROB_PASS_NO_PREREQ"]
        )
        self.first_take, self.retake = instance["COURSE_COST"], instance["COURSE_RETAKE_COST"]
        self.incomplete = instance["PROGRAM_INCOMPLETE_PENALTY"]
        super().__init__(
            **_bits(instance, passed="passed", taken="taken"),
            actions=[range(len(self.prior) + 1)] * instance.concurrency,
        )

    def step(self, state, action, rng):
        passed, is_complete, reward = state.passed.copy(), True, 0.0
        for k in range(len(passed)):
            is_complete = is_complete and passed[k] >= self.required[k]
            if k + 1 in action:
                reward += self.retake[k] if state.taken[k] else self.first_take[k]
                state.taken[k] = 1
                share = count(passed, self.prerequisites[k]) / (1 + self.degrees[k])
                if not passed[k]:
                    state.passed[k] = rng.random() < self.prior[k] + (1 - self.prior[k]) * share
        return reward if is_complete else reward + self.incomplete


class Tamarisk(Simulator):
    """A tree invades a river's reaches. In each step one reach may be cleared, or replanted."""

    folder, action_fluents = "IPPC2014/Tamarisk", ("eradicate", "restore")

    def __init__(self, instance):
        at, downstream = instance["SLOT-AT-REACH"], instance["DOWNSTREAM-REACH"]
        self.reach, self.slots = at.argmax(axis=1), _lists(at.T)
        # The chance that a tree in the column's slot does not seed the row's, if that is empty.
        same_or_above = at @ (np.eye(len(downstream)) + downstream) @ at.T
        self.spared = (1 - instance["DOWNSTREAM-SPREAD-RATE"]) ** same_or_above
        self.spared *= (1 - instance["UPSTREAM-SPREAD-RATE"]) ** (at @ downstream.T @ at.T)
        self.eradication = instance["ERADICATION-RATE"]
        self.restoration = instance["RESTORATION-RATE"]
        self.death, self.arrival, self.win = (
            [instance[f"{rate}-{species}"] for species in ("TAMARISK", "NATIVE")]
            for rate in ("DEATH-RATE", "EXOGENOUS-PROD-RATE", "COMPETITION-WIN-RATE")
        )
        self.reach_cost = instance["COST-PER-INVADED-REACH"]
        self.tree_cost, self.empty_cost = instance["COST-PER-TREE"], instance["COST-PER-EMPTY-SLOT"]
        self.eradication_cost = instance["ERADICATION-COST"]
        self.restoration_cost = instance["RESTORATION-COST"]
        self.planting_cost = instance["RESTORATION-COST-FOR-EMPTY-SLOT"]
        super().__init__(
            **_bits(instance, tamarisk="tamarisk-at", native="native-at"),
            actions=range(2 * len(self.slots) + 1),
        )

    def step(self, state, action, rng):
        tamarisk, reaches = state.tamarisk.copy(), len(self.slots)
        cost = self.tree_cost * tamarisk.sum()
        if action > 0:
            cost += self.eradication_cost if action <= reaches else self.restoration_cost
        for reach in range(reaches):
            cost += self.reach_cost * (count(tamarisk, self.slots[reach]) > 0)
        for k in range(len(tamarisk)):
            # The domain excepts a reach that holds all the river's slots, which none does.
            is_cleared = action == 1 + self.reach[k]
            is_planted = action == 1 + reaches + self.reach[k]
            if tamarisk[k] and state.native[k]:
                invader, native = self.win[0], self.win[1]
            elif tamarisk[k]:
                invader, native = 1 - (self.eradication if is_cleared else self.death[0]), 0.0
            elif state.native[k]:
                invader, native = 0.0, 1.0 if is_planted else 1 - self.death[1]
            else:
                cost += self.empty_cost + self.planting_cost * is_planted
                spared = 1 - self.arrival[0]
                for other in range(len(tamarisk)):
                    if tamarisk[other]:
                        spared *= self.spared[k, other]
                invader = 0.0 if is_cleared else 1 - spared
                native = self.restoration if is_planted else self.arrival[1]
            state.tamarisk[k] = rng.random() < invader
            state.native[k] = rng.random() < native
        return -cost


DOMAINS = {
    "sysadmin": SysAdmin,
    "life": GameOfLife,
    "wildfire": Wildfire,
    "advising": AcademicAdvising,
    "tamarisk": Tamarisk,
}
NAMES = [f"{domain}-{number}" for domain in DOMAINS for number in (4, 7, 10)]


def _load(name):
    domain, number = name.split("-")
    instance = Instance(DOMAINS[domain].folder, number)
    return DOMAINS[domain](instance), instance


def episodic(name):
    """The model of a name such as "life-10". Use it with discount=1."""
    return FiniteHorizon(_load(name)[0], HORIZON)


def published(name):
    """The published means and standard errors by column, or {} if they are not on file."""
    domain, number = name.split("-")
    lines = Path(__file__).with_name("competition_published.csv").read_text().splitlines()
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        if (row.pop("domain"), row.pop("instance")) == (DOMAINS[domain].__name__, number):
            return {column: float(value) for column, value in row.items()}
    return {}


class _Peer:
    """pyRDDLGym's environment, with our actions."""

    def __init__(self, model, instance):
        import pyRDDLGym

        self.env = pyRDDLGym.make(*map(str, instance.files), vectorized=True)
        self.blanks = {name: instance[name] for name in model.action_fluents}

    def step(self, action):
        blanks = self.blanks
        flags = np.isin(1 + np.arange(sum(each.size for each in blanks.values())), action)
        parts = zip(blanks.items(), np.split(flags, len(blanks)), strict=True)
        return self.env.step({name: part.reshape(blank.shape) for (name, blank), part in parts})[:2]


class _OneNumber:
    """Stands in for a generator, so that every draw of a step, ours or theirs, is `value`."""

    value = 0.5

    def random(self):
        return self.value

    def uniform(self, size=None):
        return np.full(size or (), self.value)


def _require_same_steps(model, peer, random_action, rng, episodes=10):
    """Given the same draws, each reward and each next state must be pyRDDLGym's."""
    parts = list(dict.fromkeys(re.match(r"\w+", each)[0] for each in model.coordinate_names))
    draws = _OneNumber()
    for _ in range(episodes):
        peer.env.reset()
        peer.env.sampler.rng = draws
        ours = np.array(model.start)
        state = SimpleNamespace(**dict(zip(parts, np.split(ours, len(parts)), strict=True)))
        for _ in range(HORIZON):
            action, draws.value = random_action(), rng.random()
            theirs, reward = peer.step(action)
            is_listed = isinstance(model, AcademicAdvising)
            our_reward = model.step(state, action if is_listed else action[0], draws)
            assert math.isclose(our_reward, reward, abs_tol=1e-9), (our_reward, reward)
            assert np.array_equal(ours, np.ravel(list(theirs.values()))), (ours, theirs)


class _Uniform:
    def __init__(self, actions):
        self.actions = actions

    def action_probabilities(self, observations):
        return np.full((len(observations), self.actions), 1 / self.actions)


def do_nothing(parameters, state):
    return 0


def check(name, episodes):
    (model, instance), rng = _load(name), np.random.default_rng(0)
    peer, ours = _Peer(model, instance), FiniteHorizon(model, HORIZON)
    assert (peer.env.horizon, peer.env.discount) == (HORIZON, 1)
    _require_same_steps(model, peer, lambda: rng.integers(model.choices), rng)
    policies = {
        "doing nothing": (Rule(ours, do_nothing), lambda: 0),
        "random": (_Uniform(math.prod(model.choices)), lambda: rng.integers(model.choices)),
    }
    cells, seeds = [f"{name}: the same steps"], itertools.count()
    for label, (policy, action) in policies.items():
        run, totals = simulate(ours, policy, steps=1000 * HORIZON, discount=1), []
        for _ in range(episodes):
            peer.env.reset(seed=next(seeds))
            totals.append(sum(peer.step(action())[1] for _ in range(HORIZON)))
        mean, half_width = np.mean(totals), 1.96 * np.std(totals, ddof=1) / math.sqrt(episodes)
        assert abs(run.mean - mean) <= 2 * math.hypot(run.half_width, half_width) + 1e-9, (
            run,
            mean,
        )
        cells.append(
            f"{label} {run.mean:.1f} ± {run.half_width:.1f}, "
            f"pyRDDLGym {mean:.1f} ± {half_width:.1f}"
        )
    if figures := published(name):
        cells[1] += f", published {figures['no_op']:.1f} ± {1.96 * figures['no_op_se']:.1f}"
    return " | ".join(cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"one of {', '.join(DOMAINS)}, and -1 to -10")
    parser.add_argument("--episodes", type=int, default=100, help="of pyRDDLGym, for each policy")
    arguments = parser.parse_args()
    for name in arguments.names or NAMES:
        if not re.fullmatch(rf"({'|'.join(DOMAINS)})-([1-9]|10)", name):
            parser.error(f"no instance is named {name}")
        print(check(name, arguments.episodes), flush=True)
