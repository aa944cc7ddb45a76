"""Acting from coefficients alone: w and the greedy action, one state at a time."""
