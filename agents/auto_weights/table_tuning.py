"""Tuning on a table: the usual recipes, and then slower ones while the bounds stay far apart."""

from collections.abc import Callable

from sojourn.agents.auto_weights.gap_check import CLOSE, checks_cheaply, shortfall
from sojourn.agents.auto_weights.recipes import Plan
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.auto_weights.tuner import Kept, Tuner

USUAL_ROUNDS = 30
_WORTH_LANES, _WORTH_RESERVE = 0.01, 0.02  # gaps


def tune_on_table(
    tuner: Tuner,
    scorer: TableScorer,
    plan: Plan,
    rounds: int,
    chooses_basis: bool,
    from_lanes: Callable[[], Kept | None],
) -> tuple[Kept, float]:
    """The best fit, and its policy's gap if that is cheap to bound. Otherwise 0."""

    def with_gap(kept: Kept) -> tuple[Kept, float]:
        return kept, shortfall(scorer.model, scorer.rows, kept.fitted)

    kept = tuner.run(plan.opening, plan.portfolio, rounds)
    if not checks_cheaply(scorer.rows):
        return kept, 0.0
    (kept, gap), left = with_gap(kept), rounds - len(kept.result.history)
    if scorer.discount == 1 and chooses_basis:
        while gap > CLOSE and left > 0:
            (kept, gap), left = with_gap(tuner.run((), plan.grouping, 1)), left - 1
    elif plan.reserve and gap > _WORTH_RESERVE and left > 0:
        kept, gap = with_gap(tuner.run((), plan.reserve, left))
    is_free = chooses_basis and scorer.model.has_vectors and rounds >= USUAL_ROUNDS
    if gap > _WORTH_LANES and is_free and (found := from_lanes()) is not None:
        tuner.offer(found.fitted, {**(found.result.kept or {}), "round": len(kept.result.history)})
        kept, gap = with_gap(tuner.kept(kept.result.stop_reason))
    return kept, gap
