"""The states that simulated policies have visited, from which a fit takes its sample."""

import numpy as np

from sojourn.agents.auto_weights.scorer import Scorer
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import has_events
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Flags, Floats, Ints

RUNS = 8
_RECORDS_PER_STATE = 3
_EXPLORE = 0.03  # a few random actions show the states with which the greedy rule compares
_SLOW_EXPLORE = 0.15  # where one action moves the state little, it takes many to show much
_WIDE_EXPLORE, _WIDE_SHARE = 0.3, 0.3
_DETOUR_STEPS, _DETOUR_EXPLORE = 5, 0.15
_LEAST_WEIGHT = 0.3  # of a discounted episode. Its later states matter less, and are seen less.
_OPENING_RUNS, _OPENING_STEPS = 60, 100
_EPISODES_PER_FUNCTION, _SAMPLES_OF_EPISODES = 6, 16
_LAG = 50  # steps
MOST_NUMBERS = 10**7  # in the states that are held


class VisitedStates(Scorer):
    """Visits are shares of the states known so far, in the order in which those were met."""

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        super().__init__(model, discount, generator)
        self._index = StateIndex(model.low, model.high, model.start_states)
        self._starts: Ints | None = None  # of long runs, if not the model's

    def keep_only(self, wanted: Flags) -> None:
        self._index = StateIndex(self.model.low, self.model.high, self.states[wanted])

    @property
    def states(self) -> Ints:
        return self._index.states

    @property
    def goes_on(self) -> bool:
        """Whether runs go on from where earlier ones ended, as they do in a slow system."""
        return self._starts is not None

    def reach(self) -> Ints:
        return np.asarray(np.minimum(self.states.max(axis=0) + 1, self.model.high))

    def _random_visits(self, steps: float) -> Floats:
        return self._early_visits(None, int(np.clip(steps / _OPENING_STEPS, 4, _OPENING_RUNS)))

    def _visits_of(
        self, policy: StatePolicy, steps: float, is_sound: bool
    ) -> tuple[Floats, Floats, float]:
        """In about so many steps, and over its first decisions, and then its `persistence`."""
        records = int(np.clip(steps / self.sample_size, 1, _RECORDS_PER_STATE) * self.sample_size)
        # Of a bad policy, only the way by which it goes wrong matters.
        every = int(np.clip(steps / records, 1, 20)) if is_sound else 1
        early = self._early_visits(policy, min(_OPENING_RUNS, records // 400 + 1))
        explore = _SLOW_EXPLORE if self.goes_on else _EXPLORE
        visited = self._visited(policy, RUNS, every * records // RUNS, every, explore, self._starts)
        visits, persistence = self._shares(visited), _persistence(visited, _LAG // every + 1)
        if self.discount == 1:  # a small change of policy moves the whole course of an episode
            wide = self._shares(self._visited(policy, RUNS, records // RUNS, 2, _WIDE_EXPLORE))
        elif has_events(self.model):
            return visits, self.padded(early), persistence
        else:
            wide = self._detours(policy, visits, records // (2 * _DETOUR_STEPS) + 1)
        visits = (1 - _WIDE_SHARE) * self.padded(visits) + _WIDE_SHARE * wide
        return visits, self.padded(early), persistence

    def episodes(self, policy: StatePolicy, clock: int, functions: int) -> Ints | None:
        """The states of enough episodes to fit each period alone, if so many can be afforded."""
        model = self.model
        least = functions * int(model.high[clock] - model.low[clock])
        room = min(_SAMPLES_OF_EPISODES * self.sample_size, MOST_NUMBERS // len(model.high))
        if room < 2 * least:
            return None
        visited = []
        for explore in (_EXPLORE, _WIDE_EXPLORE):
            rollouts = Rollouts(model, policy, RUNS, self.generator, discount=1, explore=explore)
            rollouts.run(min(room, _EPISODES_PER_FUNCTION * least) // (2 * RUNS), record_every=1)
            visited.append(rollouts.visited)
        return np.vstack(visited)

    def _detours(self, policy: StatePolicy, visits: Floats, count: int) -> Floats:
        """Visits on the way back from a random action.

        The greedy rule reads w wherever an action leads, and an order or a repair can lead far. A
        whole run of such actions could leave a queue unstable.
        """
        states = self.states[self.generator.choice(len(visits), count, p=visits)]
        for acting, steps in ((None, 1), (policy, _DETOUR_STEPS)):
            rollouts = Rollouts(
                self.model, acting, count, self.generator, explore=_DETOUR_EXPLORE, starts=states
            )
            rollouts.run(steps, record_every=1)
            states = rollouts.states
        return self._shares(rollouts.visited)

    def _early_visits(self, policy: StatePolicy | None, runs: int) -> Floats:
        if self.discount == 1:  # late in an episode much may be different
            return self._shares(self._visited(policy, runs // 8 + 1, 8 * _OPENING_STEPS, 1))
        return self._shares(self._visited(policy, runs, _OPENING_STEPS, 1))

    def _visited(
        self,
        policy: StatePolicy | None,
        runs: int,
        steps: int,
        every: int,
        explore: float = _EXPLORE,
        starts: Ints | None = None,
    ) -> Ints:
        rollouts = Rollouts(
            self.model,
            policy,
            runs,
            self.generator,
            discount=self.discount,
            explore=explore,
            least_weight=_LEAST_WEIGHT,
            starts=starts,
        )
        rollouts.run(steps, record_every=every)
        return rollouts.visited

    def _shares(self, visited: Ints) -> Floats:
        counts = np.bincount(self._index.add(visited))
        return self.padded(counts / counts.sum())


def _persistence(visited: Ints, lag: int) -> float:
    """The correlation of the states' sums `lag` records apart, within the runs."""
    sums = visited[: len(visited) // RUNS * RUNS].sum(axis=1).reshape(RUNS, -1)
    if sums.shape[1] <= lag or not np.ptp(sums):
        return 0.0
    return float(1 - np.square(sums[:, lag:] - sums[:, :-lag]).mean() / (2 * sums.var()))
