"""What every method of search shares: a budget, simulated scores, and a paired comparison."""
