"""Named measures, against closed forms."""

import csv
import io
import json

import gymnasium as gym
import numpy as np
import pytest

from sojourn.envs import SemiMarkovEnv, SojournError, SojournWarning, TransitionTable
from sojourn.evaluation import compare, simulate

# A cycle of the machine is 4 steps of a day, and then a repair of 2 days.
MACHINE = {
    "repairs": lambda step: step.reward < 0,
    "downtime": lambda step: (step.duration * (step.observation == 1), step.duration),
}


class Kiosk(gym.Env):
    """Demand is 0 to 3. The observation is one array, which each step overwrites."""

    observation_space, action_space = gym.spaces.Box(0, np.inf, (1,)), gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = np.zeros(1, np.float32)
        return self.day, {}

    def step(self, action):
        demand = int(self.np_random.integers(4))
        self.day += 1
        return self.day, min(action, demand), False, False, {"demand": demand}


def test_measures_of_a_model_match_the_renewal_cycle_and_leave_the_reward_alone(machine_file):
    table = TransitionTable.from_file(machine_file)
    policy = [table.action_names.index(name) for name in ("run", "repair")]
    found = simulate(table, policy, steps=8000, measures=MACHINE)
    assert found.mean == simulate(table, policy, steps=8000).mean
    for name, truth in (("repairs", 1 / 5), ("downtime", 1 / 3)):
        measure = found.measures[name]
        assert abs(measure.mean - truth) < 1.5 * measure.half_width < 0.03


def test_the_replications_of_a_measure_share_one_copy_of_the_model(machine_file):
    copies = []

    class Counted(SemiMarkovEnv):
        def reset(self, **options):
            copies.append(self.model)
            return super().reset(**options)

    table = TransitionTable.from_file(machine_file)
    simulate(Counted(table), lambda state: int(state == 1), steps=2000, measures=MACHINE)
    assert len(copies) >= 32 and len(set(map(id, copies))) <= 2


def test_measures_of_a_plain_environment_read_its_info_and_are_discounted():
    measures = {
        "fill rate": lambda step: (step.reward, step.info["demand"]),
        "day": lambda step: step.observation[0],
        "days passed": lambda step: (step.next_observation - step.observation)[0],
    }
    found = simulate(Kiosk(), lambda _: 1, steps=6000, discount=0.5, measures=measures).measures
    assert abs(found["fill rate"].mean - 0.75 / 1.5) < 1.5 * found["fill rate"].half_width < 0.04
    assert found["day"].mean == pytest.approx(1, abs=0.02)  # the mean of a geometric law
    assert found["days passed"].mean == 1


def test_a_comparison_shows_measures_in_every_format(machine_file, tmp_path):
    table = TransitionTable.from_file(machine_file)
    measures = {"Gap": MACHINE["downtime"], "Policy": MACHINE["repairs"]}  # names of our columns
    worn = {"worn": lambda _: table.action_names.index("run")}
    result = compare(table, ["exact", worn], steps=4000, measures=measures)
    downtime = result["exact"].measures["Gap"]
    assert result["worn"].measures["Gap"].minus(downtime).mean == pytest.approx(2 / 3, abs=0.03)
    assert f"{downtime.mean:.5f} ± {downtime.half_width:.5f}" in str(result)
    assert "| 200% |" in result.to_markdown()
    first = next(csv.DictReader(io.StringIO(result.to_csv())))
    assert float(first["measures.Gap"]) == downtime.mean
    assert json.loads(json.dumps(result.to_json()))["policies"][1]["measures.Policy"] == 1


@pytest.mark.parametrize(
    "measures", [[len], {"a": 1}, {"a": lambda _: None}, {"a": lambda _: (1,)}]
)
def test_a_bad_measure_is_refused(measures):
    with pytest.raises(SojournError, match="measure"):
        simulate(Kiosk(), lambda _: 1, steps=100, discount=0.5, measures=measures)


def test_a_ratio_with_nothing_to_divide_by_has_no_value():
    with pytest.warns(SojournWarning, match="summed to 0"):
        found = simulate(
            Kiosk(), lambda _: 1, steps=500, discount=0.5, measures={"a": lambda _: (0, 0)}
        )
    assert np.isnan(found.measures["a"].mean)


def test_an_array_of_one_entry_counts_as_its_number():
    measures = {
        "days": lambda step: step.next_observation - step.observation,
        "days for each order": lambda step: (step.next_observation - step.observation, step.action),
    }
    found = simulate(Kiosk(), lambda day: 2, steps=400, measures=measures).measures
    assert [each.mean for each in found.values()] == [1, 0.5]


def test_a_simulation_prints_its_interval_and_those_of_its_measures():
    found = simulate(Kiosk(), lambda _: 2, steps=4000, measures={"order": lambda step: step.action})
    assert str(found).splitlines() == [
        f"{found.mean:.5g} ± {found.half_width:.2g} (95%, from 4,000 steps)",
        "order: 2 ± 0 (95%, from 4,000 steps)",
    ]
