import gymnasium as gym
import pytest
from counted_time import counted_time
from own_environments import Seats, Sign

from sojourn.envs import SojournWarning
from sojourn.evaluation import evaluate

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.logger import KVWriter, Logger  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

from sojourn.evaluation import GapCallback  # noqa: E402

TIJMS = -95 / 219


class Heard(KVWriter):
    def __init__(self):
        self.gaps = {}

    def write(self, values, excluded, step=0):
        if "eval/gap" in values:
            self.gaps[step] = values["eval/gap"]


def trained(env, callback=None, policy="MlpPolicy", heard=()):
    model = sb3.PPO(policy, env, n_steps=64, n_epochs=1, seed=0, device="cpu")
    model.set_logger(Logger(None, list(heard)))
    return model.learn(128, callback=callback)


def test_exact_gap_reaches_the_logger_and_leaves_the_training_as_it_was():
    env, heard = gym.make("sojourn/Maintenance-v0"), Heard()
    callback = GapCallback(env, every=50)
    model = trained(env, [callback], heard=[heard])
    assert heard.gaps == {each["steps"]: each["gap"] for each in callback.history}
    assert list(heard.gaps) == [50, 100, 128]
    assert heard.gaps[128] == pytest.approx(evaluate(env, model).gain / TIJMS - 1)
    assert (trained(env).policy.parameters_to_vector() == model.policy.parameters_to_vector()).all()


def test_the_normalized_vector_of_the_training_is_scored_in_true_rewards():
    envs = VecNormalize(make_vec_env(lambda: gym.make("sojourn/LostSales-v0"), 2))
    callback = GapCallback(envs)
    model = trained(envs, callback)

    class ByHand:
        def predict(self, stock):
            return model.policy.predict(envs.normalize_obs(stock), deterministic=True)

    expected = evaluate(gym.make("sojourn/LostSales-v0"), ByHand())
    assert callback.history == [{"steps": 128, "gap": expected.gap, "value": expected.value}]
    assert callback.optimum == pytest.approx(-4.40, abs=0.005)  # Zipkin (2008)


def test_optimum_of_a_plain_environment_comes_from_its_table():
    assert GapCallback(Seats(), discount=1).optimum == pytest.approx(Seats.OPTIMUM)


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_without_a_table_the_gap_is_simulated_against_a_known_optimum():
    class FromZero(Sign):
        action_space = gym.spaces.Discrete(2)

    with pytest.warns(SojournWarning, match="pass optimum="):
        unknown = GapCallback(FromZero(), discount=1, steps=200, gap_seconds=0)
    known = GapCallback(make_vec_env(FromZero), discount=1, optimum=3, steps=200)
    trained(FromZero(), [known, unknown], "MultiInputPolicy")
    (figures,), (bare,) = known.history, unknown.history
    gap = {"gap": 1 - bare["value"] / 3, "gap_half_width": bare["half_width"] / 3}
    assert figures == pytest.approx(bare | gap) and "gap" not in bare


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")  # the budgets are tiny
def test_without_a_table_the_gap_is_from_theory_or_else_is_logged_as_an_estimate():
    env = gym.make("sojourn/LostSales-v0", lead_time=10)
    estimating = GapCallback(env, steps=500, gap_seconds=0.3)
    with counted_time(step=1e-5):
        trained(env, estimating)
    assert "estimated_gap" in estimating.history[0] and "gap" not in estimating.history[0]

    env = gym.make(
        "sojourn/QueueingNetwork-v0", arrival_rates=[0.5], service_rates=[1], buffer=None
    )
    knowing = GapCallback(env, steps=2000)
    trained(env, knowing)
    assert knowing.optimum == pytest.approx(-1)  # M/M/1, which leaves no choice
    assert knowing.history[0]["gap"] == pytest.approx(0, abs=1e-9)
