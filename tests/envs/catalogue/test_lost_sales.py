import itertools

import numpy as np
import pytest
from scipy import stats

from sojourn.envs import make_model
from sojourn.evaluation import evaluate

# Zipkin (2008): the cost of the best base-stock level at lead times 1, 2 and 3.
BEST_BASE_STOCK = {
    ("poisson", 4): (4.16, 4.64, 4.98),
    ("poisson", 9): (5.55, 6.32, 6.86),
    ("poisson", 19): (6.73, 7.84, 8.60),
    ("poisson", 39): (7.86, 9.19, 10.22),
    ("geometric", 4): (10.04, 10.70, 11.13),
    ("geometric", 9): (14.73, 15.99),
    ("geometric", 19): (19.40, 21.31),
    ("geometric", 39): (24.00, 26.55),
}


@pytest.mark.parametrize(("demand", "penalty"), BEST_BASE_STOCK)
def test_tuned_base_stock_has_the_cost_that_zipkin_gives(demand, penalty):
    for lead_time, cost in enumerate(BEST_BASE_STOCK[demand, penalty], start=1):
        model = make_model(
            "LostSales", lead_time=lead_time, penalty=penalty, demand=demand, limit_orders=False
        )
        gain = evaluate(model, model.heuristics()["base-stock"]).gain
        # One in the last printed place: the best level at 24.00 costs 24.0066.
        assert -gain == pytest.approx(cost, abs=0.01 if cost == 24.00 else 0.0051)


def test_tuned_capped_base_stock_is_the_best_of_all_levels_and_caps():
    model = make_model("LostSales")
    best = max(
        evaluate(
            model, lambda state, level=level, cap=cap: np.clip(level - state.sum(), 0, cap)
        ).gain
        for level, cap in itertools.product(range(13, 19), range(3, 8))
    )
    assert evaluate(model, model.heuristics()["capped-base-stock"]).gain == pytest.approx(best)


@pytest.mark.parametrize("state", [(0, 0), (3, 5), (9, 1), (6, 7), (12, 4)])
def test_the_myopic_order_has_the_least_cost_in_the_period_of_its_delivery(state):
    first, second, third = np.ogrid[:30, :30, :30]
    chances = (
        stats.poisson.pmf(first, 5) * stats.poisson.pmf(second, 5) * stats.poisson.pmf(third, 5)
    )
    left = np.maximum(np.maximum(state[0] - first, 0) + state[1] - second, 0)
    surpluses = [left + order - third for order in range(12)]
    costs = [(chances * np.maximum(surplus, -9 * surplus)).sum() for surplus in surpluses]
    assert make_model("LostSales", penalty=9).heuristics()["myopic"](state) == np.argmin(costs)


def test_heuristics_are_tuned_where_no_table_could_be_built():
    model = make_model("LostSales", lead_time=10)
    assert model.heuristics()["constant-order"](np.zeros(10)) in (4, 5)  # the mean demand is 5
    assert "_table" not in vars(model)
