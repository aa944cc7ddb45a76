"""The arena of a model: the compiled rollout loop, on threads."""

import contextvars
from typing import Any

import numpy as np

from sojourn.agents.greedy.policy import compiled_value_of
from sojourn.agents.racing.arena import MOST_VISITS, WARM_UP, Sample, Totals, with_parameters
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import as_parts, blank_actions, calls_python, has_events
from sojourn.envs.engine.rollout_loop import AT_LIMIT, CONTROL, LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.threads import team, thread_count

_TIMING, _QUICKEST = 0.01, 1e-8  # seconds; a coarse clock may show none


class ModelArena:
    """With `in_expectation`, `play` adds up expected rewards, so that a rare loss counts."""

    #: In the long run, a state for each run of `play` in place of the model's start.
    starts: Ints | None = None

    def __init__(self, codec: Codec, discount: float | None, in_expectation: bool = False) -> None:
        self._in_expectation = in_expectation
        self.codec, self.model, self.discount = codec, codec.model, discount
        self._threads = 1 if calls_python(self.model) else thread_count()
        self._kept: tuple[Any, int, list[tuple[Any, Rollouts]]] = (None, 0, [])

    def play(self, policy: Any, sample: Sample) -> Totals:
        generator = np.random.default_rng(sample.seed)
        # A station model's clocks tie runs more closely than a fitted slope would leave them.
        has_clocks = has_events(self.model) and self.discount is None and not self._in_expectation
        rollouts = Rollouts(
            self.model,
            policy,
            sample.runs,
            generator,
            discount=self.discount,
            control=None if has_clocks else compiled_value_of(policy),
            starts=self.starts,
            in_expectation=self._in_expectation,
            actor=policy.actor(generator.spawn(1)[0]) if hasattr(policy, "actor") else None,
        )
        if self.discount is None:
            # Unequal, or all runs would cut a daily cycle at one phase.
            warm_up = int(WARM_UP * sample.length)
            rollouts.run(generator.integers(warm_up // 2, 3 * warm_up // 2 + 1, sample.runs))
        return self._run(rollouts, sample)

    def play_each(self, policy: Any, parameters: Floats, sample: Sample) -> list[Totals]:
        workers, found = self._workers(policy, sample.runs), dict[int, Totals]()
        waiting, context = iter(range(len(parameters))), contextvars.copy_context()

        def work(number: int) -> None:
            own, rollouts = workers[number]
            start = rollouts.new_start(np.random.default_rng(sample.seed))
            for row in waiting:
                own.parameters[:] = parameters[row]
                rollouts.replay(start)
                found[row] = self._run(rollouts, sample)

        with team(len(workers)) as run_all:  # each thread looks at the caller's time limit
            run_all(lambda number: context.copy().run(work, number))
        return [found[row] for row in range(len(parameters))]

    def visit(self, policy: StatePolicy | None, sample: Sample) -> tuple[Floats, Floats]:
        model, generator = self.model, np.random.default_rng(sample.seed)
        rollouts = Rollouts(model, policy, sample.runs, generator, discount=self.discount)
        rollouts.run(sample.length, record_every=1)
        states = generator.permutation(rollouts.visited)[:MOST_VISITS]
        actions = decide(policy, states) if policy else blank_actions(model, len(states))
        return states.astype(float), as_parts(model, actions).astype(float)

    def seconds_per_decision(self, policy: StatePolicy) -> float:
        """With its step. It is the quicker of the last two runs, since one may be kept waiting."""
        rollouts, paces = Rollouts(self.model, policy, 1, np.random.default_rng(0)), [np.inf]
        for steps in 4 ** np.arange(8):
            with stopwatch() as watch:
                rollouts.run(int(steps))
            paces.append((spent := watch.seconds) / steps)
            if spent > _TIMING and len(paces) > 2:
                break
        return max(float(min(paces[-2:])), _QUICKEST)

    def _workers(self, policy: Any, runs: int) -> list[tuple[Any, Rollouts]]:
        """They are kept, since making a set of rollouts costs more than a short run does."""
        if self._kept[0] is not policy or self._kept[1] != runs:
            copies = [with_parameters(policy, policy.parameters) for _ in range(self._threads)]
            unused, discount = np.random.default_rng(0), self.discount
            workers = [
                (own, Rollouts(self.model, own, runs, unused, discount=discount, threads=1))
                for own in copies
            ]
            self._kept = policy, runs, workers
        return self._kept[2]

    def _run(self, rollouts: Rollouts, sample: Sample) -> Totals:
        totals = rollouts.run(sample.length)
        steps = np.full(sample.runs, sample.length) if self.discount is None else rollouts.ages
        columns = (totals[:, column] for column in (REWARD, LENGTH, CONTROL))
        return Totals._make([*columns, steps.astype(float), bool(totals[:, AT_LIMIT].any())])
