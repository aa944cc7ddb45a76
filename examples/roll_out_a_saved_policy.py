"""Save a planner, load it, and run it: step by step, and then in the compiled loop."""

import gymnasium as gym

from sojourn.agents import PIAAgent, load_agent
from sojourn.evaluation import simulate

env = gym.make("sojourn.envs:sojourn/LostSales-v0", lead_time=3, penalty=9)
PIAAgent(env).learn().save("results/lost-sales.json")

agent = load_agent("results/lost-sales.json")
stock, _ = env.reset(seed=0)
for period in range(8):
    order, _ = agent.predict(stock)
    print(f"period {period}: stock and orders {stock.astype(int)}, order {order}")
    stock, *_ = env.step(order)

run = simulate(env, agent, steps=10**6, seed=0)
print(f"cost per period: {-run.mean:.3f} +- {run.half_width:.3f}")
