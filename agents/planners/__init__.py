"""The three algorithms of the paper, as printed, and the fittings that they work on."""
