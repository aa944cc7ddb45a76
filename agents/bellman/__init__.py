"""The Bellman step over rows, the greedy rule, and the bounds that they give."""
