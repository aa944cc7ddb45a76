"""One call for any problem: the best policy that can be found in a given time."""

import warnings
from typing import NamedTuple

import numpy as np

from sojourn.agents.auto_weights.gap_check import warn_if_estimated_poor
from sojourn.agents.bases.basis import BasisLike, Polynomial
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.greedy.policy import FittedValue, compiled_value_of
from sojourn.agents.greedy.scoring import PYTHON_SLOWNESS, race, work_per_decision
from sojourn.agents.policy_value import visited_by
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.agent import Agent, policy_to_json, restore, values_at
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.agents.solvers.planner import builds_in
from sojourn.agents.solvers.search_agent import FirstFit, PolicySearchAgent, limit_of_search
from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.policy import Compiled, compile_policy, decide
from sojourn.envs.engine.process import calls_python, has_events
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import check_choice, check_integer, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, seconds_left
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.support.threads import thread_count
from sojourn.envs.tables.size import estimate_size

_SECONDS_PER_ENTRY = 2e-8  # the least that building a table takes
# Shares of the time that is left when each stage begins.
_BUILDING, _SOLVING, _CHECKING, _SEARCHING = 0.35, 0.6, 0.07, 0.88
# Fits are noisy where queues are long, and there the search does most of the work.
_PLANNING, _PLANNING_ON_NETWORKS, _PLANNING_EPISODES = 0.6, 0.2, 0.85
_QUADRATIC, _QUADRATIC_ROUNDS = 0.15, 4
_MANY_QUEUES = range(5, 41)  # the planner's bases serve fewer well, and more have too many pairs
_LEAST_SECONDS = 1e-3  # a stage needs some budget, even if none is left
_SECONDS_PER_WORK, _FEWEST_SEARCH_STEPS = 1.5e-7, 1e6
_PARTS: dict[str, type[Agent]] = {
    agent.kind: agent for agent in (ExactAgent, FirstFit, PolicySearchAgent)
}
_NAMES = {"exact": "the exact solver", "pia": "PIA", "search": "policy search"}


class _Choice(NamedTuple):
    agent: FittedAgent
    reason: StopReason
    score: float | None = None  # in a race, whose runs are the longest


class AutoAgent(Agent):
    """The best policy that can be found in the time, with nothing to tune.

    It solves the problem exactly if that fits the budget. Otherwise it runs PIA over several bases,
    improves the best fit by policy search, and chooses between the two by simulation. It warns if
    the result still seems over 5% off. `summary` says what it did. After Ctrl-C, `learn` returns
    with the best policy so far.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        seconds: The time budget, which leaves out compiling. Unless the problem is solved exactly,
            all of it is used, and the result depends on the machine's speed.
        seed: For every simulation.
    """

    kind = "auto"
    _critic: FittedValue | None = None  # PIA's w, a better control variate than the search's

    def __init__(
        self, env: EnvLike, discount: float | None = None, seconds: float = 120, seed: int = 0
    ) -> None:
        super().__init__(env, discount=discount)
        self.seconds = check_positive("seconds", seconds)
        self.seed = check_integer("seed", seed)

    @property
    def summary(self) -> str:
        """What it tried and what it kept, in a few lines."""
        return "\n".join(str(stage["note"]) for stage in self.result.history)

    @property
    def fitted(self) -> FittedValue | None:
        """The w by which it acts. None if it solved the problem exactly, or has not learned."""
        return getattr(self._chosen, "fitted", None) if self._result else None

    @property
    def stored_numbers(self) -> int:
        return self._learned().stored_numbers

    def bounds(self, tolerance: float | None = None) -> Bounds:
        return self._learned().bounds(tolerance)

    bounds.__doc__ = FittedAgent.bounds.__doc__

    def _settings(self) -> Record:
        return {"seconds": self.seconds, "seed": self.seed}

    def _learn(self) -> None:
        self._stages, self._critic = list[Record](), None
        with time_limit(self.seconds):
            exact = self._solve_exactly()
            if exact is not None:
                self._chosen: Agent = exact
                self._gain, self._stored_settings = exact.gain, None
                self._result = Result(exact.result.stop_reason, self._stages, self._stages[-1])
                return
            with warnings.catch_warnings():  # only the stage that is kept matters
                warnings.filterwarnings("ignore", ".* did not converge", SojournWarning)
                with time_limit((1 - _CHECKING) * seconds_left()):
                    self._chosen, reason, score = self._approximate()
        self._gain = score if self.discount is None and score is not None else self._chosen.gain
        kept = next(stage for stage in self._stages if stage["stage"] == self._chosen.kind)
        remedy = "It keeps the best policy so far, which may be poor. Give it more seconds."
        self._finish(Result(reason, self._stages, kept), remedy)
        if self.result.converged:
            seconds = _CHECKING * self.seconds
            try:
                found = warn_if_estimated_poor(self, self.discount, self.seed, seconds, self._fits)
                self._note("check", f"Last, {found.summary}.")
            except KeyboardInterrupt:
                self._note("check", "The check of its gap was interrupted.")

    def _solve_exactly(self) -> ExactAgent | None:
        model = self.model
        try:
            size = estimate_size(model)
            least = size.entries * _SECONDS_PER_ENTRY * PYTHON_SLOWNESS ** calls_python(model)
            if not size.fits:
                cause = f", and {size.obstacle}" if size.obstacle else ""
                self._note("table", f"No table fits: it has about {size.states:.2g} states{cause}.")
                return None
            if least < self.seconds and builds_in(model, _BUILDING * seconds_left()):
                with time_limit(_SOLVING * seconds_left()):
                    exact = ExactAgent(model, discount=self.discount).learn()
                count = f"{model.table.n_states:,} states"
                self._note(exact.kind, f"Solved its table of {count} ({exact.result.stop_reason}).")
                return exact
        except OutOfTimeError:
            pass
        self._note("table", "Solving its table exactly would take too much time or memory.")
        return None

    def _approximate(self) -> _Choice:
        model, discount = self.model, self.discount
        seeds = np.random.default_rng(self.seed).integers(2**31, size=3).tolist()
        try:
            obstacle = self._obstacle_to_search()
        except OutOfTimeError:
            obstacle = "there is no time"
        share = _PLANNING_ON_NETWORKS if self._is_network else _PLANNING
        share = 1 if obstacle else _PLANNING_EPISODES if discount == 1 else share
        seconds = max(share * seconds_left(), _LEAST_SECONDS)
        states = "sample" if model.has_vectors else "auto"
        planner = FirstFit(model, discount=discount, states=states, seconds=seconds, seed=seeds[0])
        fits = planner.learn().result
        kept, self._fits = fits.kept or {}, fits.history
        best = f"; the best has {kept['functions']} functions ({kept['basis']})" if kept else ""
        self._note(planner.kind, f"Fits by PIA: {len(fits.history)}{best}.", **kept)
        ended = (StopReason.INTERRUPTED, StopReason.OUT_OF_TIME)
        if obstacle:
            self._note("no search", f"Policy search was left out: {obstacle}.")
        if obstacle or fits.stop_reason in ended or seconds_left() <= 0:
            return _Choice(planner, fits.stop_reason)
        try:
            start = self._start_of_search(planner, seeds[0])
            seconds = max(_SEARCHING * seconds_left(), _LEAST_SECONDS)
            search = PolicySearchAgent(
                model, discount=discount, start=start, seconds=seconds, seed=seeds[1]
            ).learn()
        except KeyboardInterrupt:
            return _Choice(planner, StopReason.INTERRUPTED)
        if not search.result.history:
            self._note("no search", "Policy search had too little time to score a policy.")
            is_interrupted = search.result.stop_reason == StopReason.INTERRUPTED
            return _Choice(planner, StopReason.INTERRUPTED if is_interrupted else fits.stop_reason)
        origin = "that fit" if start is planner else "a quadratic fit"
        self._note(search.kind, f"Policy search went on from {origin}.")
        return self._choose(planner, search, seeds[2])

    @property
    def _is_network(self) -> bool:
        """A single station is as stable in one order of service as in another, so fits serve it."""
        return has_events(self.model) and len(self.model.choices) > 1

    def _start_of_search(self, planner: FirstFit, seed: int) -> FirstFit:
        """The search's soft policy keeps many queues stable only if w grows as their cost does.

        The planner's runs are too short to see that, and often prefer a flatter w.
        """
        if not self._is_network or len(self.model.high) not in _MANY_QUEUES:
            return planner
        quadratic = FirstFit(
            self.model,
            discount=self.discount,
            basis=Polynomial(2),
            states="sample",
            projection="least_squares",
            rounds=_QUADRATIC_ROUNDS,
            seconds=max(_QUADRATIC * seconds_left(), _LEAST_SECONDS),
            seed=seed,
        )
        if quadratic.learn().result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        return quadratic if quadratic.result.converged else planner

    def _obstacle_to_search(self) -> str:
        model = self.model
        if limit := limit_of_search(model, self.discount):
            return f"it {limit}"
        states = visited_by(model, None, self.discount, 16, np.random.default_rng(self.seed))
        if not quadratic_form(model, states).is_compiled:
            return "a coordinate has too many values"
        seconds = _FEWEST_SEARCH_STEPS * _SECONDS_PER_WORK * work_per_decision(model, states)
        is_slow = seconds > (1 - _PLANNING) * seconds_left() * thread_count()
        return "decisions cost too much for it to gain in the time" if is_slow else ""

    def _choose(self, planner: FittedAgent, search: FittedAgent, seed: int) -> _Choice:
        reason = search.result.stop_reason
        if reason == StopReason.INTERRUPTED:
            return _Choice(search, reason)
        self._critic = compiled_value_of(planner)
        try:
            scores = race(self.model, [planner, search], self.discount, seed, self._critic)
        except KeyboardInterrupt:
            return _Choice(search, StopReason.INTERRUPTED)
        if np.isnan(scores).any():
            return _Choice(search, reason)  # which has compared its fits with its start
        chosen = planner if scores[0] > scores[1] else search
        figures = " and ".join(f"{score:.6g}" for score in scores)
        note = (
            f"On fresh random numbers the two scored {figures}, so it kept {_NAMES[chosen.kind]}."
        )
        self._note("choice", note)
        if scores.max() == -np.inf:
            return _Choice(chosen, StopReason.DIVERGED)
        return _Choice(chosen, StopReason.BUDGET_SPENT, float(scores.max()))

    def _note(self, stage: str, note: str, **details: object) -> None:
        self._stages.append({"stage": stage, "note": note, **details})

    def _learned(self) -> Agent:
        self._require_learned()
        return self._chosen

    def _decide(self, states: Ints) -> Ints:
        return decide(self._learned(), states)

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        return compile_policy(self._learned(), dynamics)

    def _values(self, states: Ints) -> Floats:
        return values_at(self._learned(), states)

    def _to_json(self) -> Record:
        return {"kind": self._chosen.kind, **policy_to_json(self._chosen)}

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        made = _PARTS[check_choice("kind of agent", policy["kind"], _PARTS)]
        self._chosen = made(self.model, discount=self.discount)
        restore(self._chosen, policy, basis, {}, Result(StopReason.BUDGET_SPENT), None)
