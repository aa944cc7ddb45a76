"""The agent that is exported, beside the file's policy: on a model, or through `step`."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sojourn.agents.export.source import Interface
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.played_arena import PlayedArena, PlayedPolicy
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import action_grid, as_parts, from_parts, legal_actions
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.gym_api.episode_series import EpisodeSeries
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector
from sojourn.envs.models.derived import source_of
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.simulator.simulator import Simulator, description_of
from sojourn.envs.support.arrays import Flags, Floats, Ints

_RUNS = 64
_MOST_STEPS = 256  # of each run, between two looks at the budget

#: The file's `decide`: from rows of observations and their masks to rows of actions.
Decide: TypeAlias = Callable[[Floats, Any], Floats]


class Lesson(NamedTuple):
    """Rows of observations, with the teacher's action at each and that of the policy that ran."""

    seen: Floats
    taught: Floats
    taken: Floats


class ModelTeacher:
    """The file is given no mask, and `step` replaces its illegal actions."""

    gives_masks = False

    def __init__(self, agent: Any) -> None:
        self.policy, self.codec, self.model = agent, agent.codec, agent.model
        self.arena = ModelArena(self.codec, agent.discount)
        model, space = self.model, self.codec.observation_space()
        seen, actions = ObservationVector(space), ActionVector(self.codec.action_space())
        #: Whether an observation has the coordinates of the state.
        self.shows_state = not (self.codec.indexed or self.codec.own)
        names = model.coordinate_names if self.shows_state else seen.names
        parts, source = ["action"] if actions.size == 1 else actions.names, source_of(model)
        parts = description_of(source).action.names if isinstance(source, Simulator) else parts
        is_labelled = self.codec.indexed and not model.has_vectors
        states = range(int(model.high[0]) + 1 if is_labelled else 0)
        labelled = actions.size == 1 and (states or action_grid(model).is_label[0])
        self.interface = Interface(
            model.name,
            space,
            seen,
            actions,
            distinct(names),
            distinct(parts),
            action_grid(model).unit,
            [model.state_label([state]) for state in states],
            [model.action_label(action) for action in range(model.n_actions if labelled else 0)],
        )

    def rows(self, states: Ints) -> Floats:
        return self.interface.observations.rows(self.codec.to_observations(states))[0]

    def vectors(self, actions: Ints) -> Floats:
        return self.interface.actions.low + self.interface.steps * as_parts(self.model, actions)

    def student(self, deciding: Decide) -> StatePolicy:
        return _ModelStudent(self, deciding)

    def lessons(self, policy: Any, generator: np.random.Generator) -> Iterator[Lesson]:
        discount, steps = self.arena.discount, 1
        rollouts = Rollouts(self.model, policy, _RUNS, generator, discount=discount)
        while True:
            rollouts.run(steps, record_every=1)
            states, steps = rollouts.visited, min(2 * steps, _MOST_STEPS)
            taught = self.vectors(decide(self.policy, states))
            taken = taught if policy is self.policy else self.vectors(decide(policy, states))
            yield Lesson(self.rows(states), taught, taken)


class _ModelStudent(StatePolicy):
    def __init__(self, teacher: ModelTeacher, deciding: Decide) -> None:
        super().__init__(teacher.codec)
        self._teacher, self._deciding = teacher, deciding

    def _decide(self, states: Ints) -> Ints:
        interface = self._teacher.interface
        values = self._deciding(self._teacher.rows(states), None)
        parts = np.rint((values - interface.actions.low) / interface.steps)
        return legal_actions(self.model, states, from_parts(self.model, parts))


class PlayedTeacher:
    """The file is given the mask, since an environment may do anything at an illegal action."""

    def __init__(self, agent: Any, maker: EnvMaker) -> None:
        self.arena = PlayedArena(maker, agent.discount)
        env, seen = self.arena.env, self.arena.observations
        env.reset(0)
        self.gives_masks, actions = env.mask() is not None, env.actions
        names = distinct(seen.names), distinct(["action"] if actions.size == 1 else actions.names)
        steps = np.where(actions.is_real, 0.0, 1.0)
        self.interface = Interface(env.name, env.observation_space, seen, actions, *names, steps)
        self.policy = _Played(lambda seen, mask: agent.predict(seen, action_masks=mask)[0])

    def student(self, deciding: Decide) -> PlayedPolicy:
        def act(observation: Any, mask: Flags | None) -> Any:
            row = self.interface.observations(observation)[None]
            (parts,) = deciding(row, None if mask is None else mask[None])
            return self.interface.actions.build(parts)

        return _Played(act)

    def lessons(self, policy: Any, generator: np.random.Generator) -> Iterator[Lesson]:
        env, rows = self.arena.env, []
        series = EpisodeSeries(env, self.arena.discount)
        series.start(generator)
        while True:
            asked = series.observation, env.mask(), series.age == 0
            taught = self.policy.act(*asked)
            taken = taught if policy is self.policy else policy.act(*asked)
            seen = self.arena.observations(series.observation)
            rows.append((seen, env.actions(taught), env.actions(taken)))
            series.step(taken)
            if len(rows) == _MOST_STEPS:
                yield Lesson(*map(np.array, zip(*rows, strict=True)))
                rows = []


class _Played(PlayedPolicy):
    travels = False

    def __init__(self, function: Callable[[Any, Flags | None], Any]) -> None:
        self._function = function

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        return self._function(observation, mask)


Teacher: TypeAlias = ModelTeacher | PlayedTeacher


def distinct(names: Any) -> list[str]:
    names = [*map(str, names)]
    return names if len(set(names)) == len(names) else [f"{x} #{k}" for k, x in enumerate(names)]
