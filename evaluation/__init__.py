"""How good is it? Exact and simulated performance, comparisons, studies and reports."""

from typing import TYPE_CHECKING

from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.evaluation.comparison.compare import Comparison, compare
    from sojourn.evaluation.comparison.gap_callback import GapCallback as GapCallback
    from sojourn.evaluation.comparison.policy_table import policy_table
    from sojourn.evaluation.exact import evaluate
    from sojourn.evaluation.gap import estimate_gap
    from sojourn.evaluation.report.rollout_arrays import rollout
    from sojourn.evaluation.simulation import simulate
    from sojourn.evaluation.studies.run import StudyResult, run_study

# GapCallback is left out, here and in dir(), since looking it up needs the rl extra.
__all__ = [
    "Comparison",
    "StudyResult",
    "compare",
    "estimate_gap",
    "evaluate",
    "policy_table",
    "rollout",
    "run_study",
    "simulate",
]

__getattr__, _ = lazy_exports(__name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
