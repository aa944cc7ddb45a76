"""How good is it? Exact and simulated performance, comparisons, studies and reports."""

from typing import TYPE_CHECKING

from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.evaluation.exact import evaluate
    from sojourn.evaluation.simulation import simulate

__all__ = ["evaluate", "simulate"]

__getattr__ = lazy_exports(__name__, {"evaluate": "exact", "simulate": "simulation"})
