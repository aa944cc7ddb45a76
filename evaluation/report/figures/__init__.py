"""Each figure, drawn on the axes that it is given. Only these modules import matplotlib."""
