"""The catalogue's names, and their registration with Gymnasium."""

from __future__ import annotations

import importlib
import inspect
from numbers import Real
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from sojourn.envs.support.arguments import check_choice, unknown

if TYPE_CHECKING:
    from sojourn.envs.models.model import Model

EPISODE_STEPS = 1000

# The name of each problem's class, and its module. Modules load on first use.
PROBLEMS = {
    "AdmissionControl": "admission_control",
    "Bandit": "bandit",
    "CrissCross": "criss_cross",
    "DualSourcing": "dual_sourcing",
    "LostSales": "lost_sales",
    "Maintenance": "maintenance",
    "ManufacturingCell": "manufacturing_cell",
    "PerishableInventory": "perishable_inventory",
    "QueueingNetwork": "queueing_network",
    "RandomLeadTimes": "random_lead_times",
    "ReentrantLine": "reentrant_line",
    "RestlessBandit": "restless_bandit",
    "RevenueManagement": "revenue_management",
    "SerialInventory": "serial_inventory",
    "ServiceRate": "service_rate",
    "Taxicab": "taxicab",
    "Warehouse": "warehouse",
}


def register_problems() -> None:
    for name in PROBLEMS:
        gym.register(
            f"sojourn/{name}-v0",
            entry_point="sojourn.envs.gym_api.catalogue_envs:CatalogueEnv",
            vector_entry_point="sojourn.envs.gym_api.catalogue_envs:make_catalogue_vector_env",
            max_episode_steps=EPISODE_STEPS,
            kwargs={"problem": name},
        )


def problem_class(name: str) -> Any:
    module = PROBLEMS[check_choice("problem", name, PROBLEMS)]
    return getattr(importlib.import_module(f"sojourn.envs.catalogue.{module}"), name)


def make_model(name: str, /, **arguments: Any) -> Model:
    """The model of a catalogue problem, such as `make_model("CrissCross", regime="BM")`."""
    problem = problem_class(name)
    accepted = inspect.signature(problem).parameters
    for argument in arguments:
        if argument not in accepted:
            raise unknown(f"argument of {name}", argument, accepted)
    model: Model = problem(**arguments)
    return model


def recipe_of(model: Model) -> tuple[str, dict[str, Any]] | None:
    """The name and arguments from which `make_model` rebuilds a model, if it is one of ours.

    Each catalogue class keeps `arguments`: JSON values with every default filled in. An argument
    that a problem gained later is left out at its default, so that stored files still match.
    A subclass is not one of ours, and what theory says of its parent need not hold for it. Nor is
    a model whose attribute has been given another value than the argument of that name.
    """
    name = type(model).__name__
    if name not in PROBLEMS or type(model) is not problem_class(name):
        return None
    arguments = vars(model)["arguments"]
    for argument, given in arguments.items():
        now = vars(model).get(argument)
        if isinstance(now, Real | str | list | tuple) and now != given:
            return None
    return name, arguments
