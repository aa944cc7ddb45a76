import gymnasium as gym
import numpy as np
import pytest
from own_environments import Jobs, Seats

from sojourn.agents import ExactAgent
from sojourn.envs import SojournError, TransitionTable, make_model
from sojourn.evaluation import rollout, simulate
from sojourn.evaluation.comparison.problem import Problem


def test_rollout_is_what_a_loop_over_the_environment_sees():
    def lean(seen):
        return int(seen[2] > 0)

    env = gym.make("CartPole-v1", max_episode_steps=35)
    found = rollout(env, lean, steps=200, seed=4)
    seen, _ = env.reset(seed=4)
    for step in range(200):
        assert (found.observations[step] == seen).all() and found.actions[step] == lean(seen)
        seen, reward, terminated, truncated, _ = env.step(lean(seen))
        assert (found.next_observations[step] == seen).all() and found.rewards[step] == reward
        assert (found.terminations[step], found.truncations[step]) == (terminated, truncated)
        seen = env.reset()[0] if terminated or truncated else seen
    assert found.truncations.any() and found.times.max() == 34


def test_frame_of_a_model_has_its_labels_and_the_legal_actions_taken(machine_file):
    table = TransitionTable.from_file(machine_file)
    repair = table.action_names.index("repair")
    for policy in (lambda _: repair, np.array([repair, repair]), ExactAgent(table).learn()):
        frame = rollout(table, policy, steps=60).to_frame()
        kinds = set(frame[["state", "action", "reward", "duration"]].itertuples(False, None))
        assert kinds == {("good", "run", 0, 1), ("worn", "repair", -6, 2)}
        assert frame.time.tolist()[1:] == frame.duration.cumsum().tolist()[:-1]
        assert [mask[repair] for mask in frame.action_mask] == list(frame.state == "worn")


def test_heuristic_rolls_out_where_observations_are_indices():
    model = make_model("LostSales")
    rule = model.heuristics()["base-stock"]
    by_index = rollout(gym.make("sojourn/LostSales-v0", observation="index"), rule, steps=30)
    assert by_index.observations.ndim == 1
    assert by_index.to_frame().state.equals(rollout(model, rule, steps=30).to_frame().state)


def test_frame_of_a_plain_environment_has_a_column_for_each_number():
    frame = rollout(Seats(), lambda _: Seats.LOW, steps=4).to_frame()
    assert frame["observation.seats"].tolist() == [2, 1, 2, 1]
    assert frame.episode.tolist() == [0, 0, 1, 1] and set(frame.action) == {Seats.LOW}


def test_random_policy_draws_by_its_probabilities_and_masks():
    class Uniform:
        def action_probabilities(self, observations, action_masks):
            return action_masks / action_masks.sum(axis=1, keepdims=True)

    found = rollout(Jobs(), Uniform(), steps=400)
    assert found.actions.mean() == pytest.approx(0.5, abs=0.1)
    assert (found.durations == 1 + 4 * found.actions).all() and not found.action_masks[:, 2].any()


@pytest.mark.parametrize("action", [0, 5.5, None])
def test_action_outside_the_space_is_refused(action):
    with pytest.raises(SojournError, match="outside the action space"):
        rollout(Seats(), lambda _: action)


class Drifting(gym.Env):
    """It has no table, since its rewards depend on a sum that it does not show."""

    observation_space = action_space = gym.spaces.Discrete(2)
    _max_episode_steps = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.drift = 0, 0.0
        return self.at, {}

    def step(self, action):
        self.at, self.drift = 1 - self.at, self.drift + self.np_random.normal()
        return self.at, action + 1e-9 * self.drift, False, False, {}


def test_array_is_a_policy_over_numbered_observations_without_a_table():
    assert Problem(Drifting(), None).why_no_table
    assert rollout(Drifting(), np.array([1, 0]), steps=4).actions.tolist() == [1, 0, 1, 0]


@pytest.mark.filterwarnings("ignore:.*drifts")
def test_environment_whose_own_time_limit_is_none_is_simulated():
    assert simulate(Drifting(), np.array([1, 0]), steps=512).mean == pytest.approx(0.5)
