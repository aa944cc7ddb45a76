"""A step sees the present value of all that it reads, whichever way it reaches it."""

import os
from types import ModuleType

import pytest

from sojourn.agents import ExactAgent, load_agent
from sojourn.envs import Simulator, SojournWarning
from sojourn.envs.engine.process import calls_python
from sojourn.envs.models.simulator.source import UserCode
from sojourn.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")

PRICE = 1.0
pkg, config = ModuleType("pkg"), ModuleType("pkg.config")
pkg.config, config.PRICE = config, 1.0


class Terms:
    price = 1.0


def price():
    return PRICE


def price_of(model):
    return model.price


class Shop(Simulator):
    def __init__(self):
        super().__init__(state={"x": range(1)}, actions=range(1))
        self.config, self.terms, self.helper, self.prices = config, Terms, price, [1.0]

    price = 1.0

    def step(self, state, action, rng):
        return PRICE


def shop(step):
    return type("Shop", (Shop,), {"step": step})


def gain_of(model):
    return evaluate(model, lambda _: 0).gain


STEPS = {
    "package": (lambda self, s, a, rng: pkg.config.PRICE, vars(config), "PRICE"),
    "module through self": (lambda self, s, a, rng: self.config.PRICE, vars(config), "PRICE"),
    "class through self": (lambda self, s, a, rng: self.terms.price, Terms, "price"),
    "helper through self": (lambda self, s, a, rng: self.helper(), globals(), "PRICE"),
    "helper of self": (lambda self, s, a, rng: price_of(self), Shop, "price"),
    "comprehension": (lambda self, s, a, rng: sum([self.price for _ in range(1)]), Shop, "price"),
    "getattr": (lambda self, s, a, rng: getattr(self, "PRICE".lower()), Shop, "price"),
    "globals": (lambda self, s, a, rng: globals()["PRICE"], globals(), "PRICE"),
    "outside": (lambda self, s, a, rng: float(os.getenv("PRICE", "1")), os.environ, "PRICE"),
}


@pytest.mark.parametrize(("step", "holder", "name"), STEPS.values(), ids=STEPS)
def test_a_change_reaches_an_old_model_and_a_new_one(step, holder, name, monkeypatch):
    kind = shop(step)
    assert gain_of(model := kind()) == 1
    change = monkeypatch.setattr if isinstance(holder, type) else monkeypatch.setitem
    change(holder, name, "3" if holder is os.environ else 3.0)
    assert gain_of(model) == gain_of(kind()) == 3


def test_a_table_is_kept_while_nothing_changes():
    model = shop(STEPS["getattr"][0])()
    table = model.table
    assert gain_of(model) == 1 and model.table is table


def test_an_inherited_step_compiles():
    class Dearer(Shop):
        def step(self, state, action, rng):
            return super().step(state, action, rng) + 1

    class Dearest(Dearer):
        def step(self, state, action, rng):
            return 2 * super().step(state, action, rng)

    assert not calls_python(Dearest()) and gain_of(Dearest()) == 4


def test_helpers_are_numbered_as_the_releases_numbered_them():
    model = shop(lambda self, *_: [price_of(each) for each in self.prices] + [price()])()
    names = [each.__name__ for each in UserCode(model, ("step", "legal")).functions]
    assert names == ["<lambda>", "price", "price_of", "step", "step", "legal"]


def test_a_saved_agent_tells_that_a_constant_has_changed(tmp_path, monkeypatch):
    ExactAgent(Shop()).learn().save(tmp_path / "agent.json")
    monkeypatch.setitem(globals(), "PRICE", 3.0)
    with pytest.warns(SojournWarning, match="with PRICE = 1, and is now given PRICE = 3"):
        load_agent(tmp_path / "agent.json", env=Shop())
