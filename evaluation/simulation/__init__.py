"""The performance of any policy by simulation, with a 95% interval.

The estimate is a ratio: reward over time in the long run, and otherwise reward over episodes. Its
interval comes from independent replications.
"""

from sojourn.evaluation.simulation.entry import simulate
from sojourn.evaluation.simulation.result import Simulation, summarize_batches

__all__ = ["Simulation", "simulate", "summarize_batches"]
