"""Semi-Markov decision problems as Gymnasium environments, with planners and bounds.

Importing this package registers the environments under `sojourn/`.
"""

from sojourn import envs as envs

__version__ = "0.3.0"
