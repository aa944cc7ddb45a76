"""Your own policy beside a planner, the heuristics and the optimum."""

import gymnasium as gym

from sojourn.evaluation import compare


def feed_an_idle_station(jobs):
    """Serve class 1 (action 0) when station 2 is empty, and otherwise class 3."""
    return 0 if jobs[1] == 0 else 1


env = gym.make("sojourn.envs:sojourn/CrissCross-v0", regime="IL", buffer=6)
result = compare(env, ["exact", "pia", "class-1-first", "class-3-first", feed_an_idle_station])
print(result)
result.save("results/my-agent")
