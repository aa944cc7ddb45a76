"""The three algorithms of the paper, as printed, and the agents that run them."""
