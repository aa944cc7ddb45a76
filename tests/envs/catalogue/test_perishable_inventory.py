import numpy as np
import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import make_model

# De Moor, Gijsbrechts and Boute (2022), experiments 1 and 2, as mdpax's tests record them.
# The row is the fresh stock, and the digit within it the old stock.
PUBLISHED_ORDERS = {
    "lifo": "333333333 333333333 333333333 222222222 111111111 000000000 000000000 000000000 "
    "000000000",
    "fifo": "444444444 443333333 433322222 332211111 322111100 221100000 211000000 110000000 "
    "100000000",
}
# From value iteration in mdpax 0.2.2, to 1e-6. It writes a state in the reverse order.
MDPAX_VALUES = [
    ({}, {(0, 0): -1603.59743, (9, 3): -1637.81664, (10, 10): -1662.94217}),
    ({"issuing": "fifo"}, {(0, 0): -1510.47006, (9, 3): -1521.98321, (10, 10): -1569.29598}),
    ({"shelf_life": 1, "lead_time": 2}, {(0, 0): -1699.21994, (9, 3): -1703.38761}),
    (
        {"shelf_life": 3, "lead_time": 2, "max_order": 6, "waste_cost": 10, "issuing": "fifo"},
        {(0, 0, 0, 0): -1505.70359, (4, 2, 2, 2): -1477.55691, (6, 6, 6, 6): -1549.88029},
    ),
]


@pytest.mark.parametrize("issuing", PUBLISHED_ORDERS)
def test_the_optimal_policy_is_that_of_de_moor(issuing):
    agent = ExactAgent(make_model("PerishableInventory", issuing=issuing), discount=0.99).learn()
    orders = agent.predict([(old, fresh) for fresh in range(9) for old in range(9)])[0]
    assert "".join(map(str, orders)) == PUBLISHED_ORDERS[issuing].replace(" ", "")


@pytest.mark.parametrize(("arguments", "values"), MDPAX_VALUES)
def test_optimal_values_match_mdpax(arguments, values):
    agent = ExactAgent(make_model("PerishableInventory", **arguments), discount=0.99).learn()
    assert agent.value(np.array(list(values))) == pytest.approx(list(values.values()), abs=1e-4)
