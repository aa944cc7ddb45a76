"""Under preemptive priorities, each class's mean queue must be the one that Ciw simulates."""

import numpy as np
import pytest
from scipy import stats

from sojourn.envs import make_model
from sojourn.evaluation import simulate

ciw = pytest.importorskip("ciw")

BATCHES, ARRIVALS = 20, 8000
CRISS_CROSS, LINE = make_model("CrissCross"), make_model("ReentrantLine")


def rates_of(model, traffic=1.0):
    arrays = {name: getattr(model, name) for name in ("service_rates", "stations", "routing")}
    return {**arrays, "arrival_rates": traffic * model.arrival_rates}


CASES = {
    "criss-cross, class 1 first": (rates_of(CRISS_CROSS), [0, 1, 2]),
    "criss-cross, class 3 first": (rates_of(CRISS_CROSS), [2, 1, 0]),
    # Lighter traffic than the line's own, at which Ciw would need minutes for a useful interval.
    "re-entrant line, last buffer first": (rates_of(LINE, 0.7), [5, 4, 3, 2, 1, 0]),
    "random routes": (
        {
            "arrival_rates": np.array([0.4, 0.0, 0.2]),
            "service_rates": np.array([2.0, 1.0, 1.5]),
            "stations": np.array([0, 1, 0]),
            "routing": np.array([[0.0, 0.75, 0.0], [0.25, 0.0, 0.5], [0.0, 0.0, 0.0]]),
        },
        [2, 1, 0],
    ),
}


def queues_in_ciw(arrival_rates, service_rates, stations, routing, order):
    """(batches, classes) mean queues. A served job changes class, and that sends it on its way."""
    nodes, names = range(stations.max() + 1), [*map(str, range(len(stations))), "gone"]
    places = [*stations, None]
    changes = np.vstack(
        [np.column_stack([routing, 1 - routing.sum(axis=1)]), np.eye(len(names))[-1]]
    )

    def at_own_station(rates):
        return {
            name: [
                ciw.dists.Exponential(rate) if rate and node == place else None for node in nodes
            ]
            for name, rate, place in zip(names, [*rates, 0], places, strict=True)
        }

    network = ciw.create_network(
        arrival_distributions=at_own_station(arrival_rates),
        service_distributions=at_own_station(service_rates),
        number_of_servers=[1 for _ in nodes],
        routing={
            name: [[float(node == place) for node in nodes] for _ in nodes]
            for name, place in zip(names, places, strict=True)
        },
        class_change_matrices=[
            {
                name: dict(zip(names, row.tolist(), strict=True))
                for name, row in zip(names, changes, strict=True)
            }
            for _ in nodes
        ],
        priority_classes=(
            {"gone": 0, **{str(job): rank for rank, job in enumerate(order)}},
            ["resume" for _ in nodes],
        ),
    )
    ciw.seed(0)
    simulation, span = ciw.Simulation(network), ARRIVALS / arrival_rates.sum() / BATCHES
    simulation.simulate_until_max_time(span * (BATCHES + 2))
    queues = np.zeros((BATCHES + 3, len(stations)))
    for visit in simulation.get_all_records(only=["service"]):
        stay = visit.exit_date - visit.arrival_date
        queues[int(visit.arrival_date / span), int(visit.original_customer_class)] += stay / span
    return queues[1 : BATCHES + 1]


@pytest.mark.parametrize("case", CASES)
def test_each_queue_lies_within_the_interval_of_ciw(case):
    rates, order = CASES[case]
    queues = queues_in_ciw(**rates, order=order)
    # 99.7% for each of the 15 queues is 95% for all of them at once.
    half_widths = stats.t.ppf(1 - 0.025 / 15, BATCHES - 1) * stats.sem(queues)
    for job, only_this_class in enumerate(np.eye(len(order))):
        model = make_model("QueueingNetwork", **rates, holding_costs=only_this_class, buffer=None)
        ours = -simulate(model, model.priority_rule(order), steps=1_000_000, seed=0).mean
        assert half_widths[job] < 0.3 * ours
        assert queues[:, job].mean() == pytest.approx(ours, abs=half_widths[job])
