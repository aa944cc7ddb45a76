"""Whatever way code has to a value, a change to that value changes the digest."""

import functools
import sys
import threading
from types import ModuleType
from unittest.mock import Mock

import numpy as np
import pytest

from sojourn.envs.support import walker
from sojourn.envs.support.walker import Walk

HEAD = """
import collections, dataclasses, enum, functools, numba, numpy as np, types
from scipy import stats
class Plain: pass
"""
# What comes before, the expression that f() returns, and the change.
WAYS = {
    "global": ("X = 1", "X", "X = 2"),
    "comprehension": ("X = 1", "[X for _ in 'a']", "X = 2"),
    "package": ("pkg.config.X = 1", "pkg.config.X", "pkg.config.X = 2"),
    "module in an object": ("o = Plain(); o.m = pkg; pkg.X = 1", "o.m.X", "pkg.X = 2"),
    "getattr": ("pkg.X = 1", "getattr(pkg, 'x'.upper())", "pkg.X = 2"),
    "new member": ("", "getattr(pkg, 'X', 1)", "pkg.X = 2"),
    "class attribute": ("Plain.X = 1; o = Plain()", "o.X", "Plain.X = 2"),
    "method": ("Plain.g = lambda _: X; o, X = Plain(), 1", "o.g()", "X = 2"),
    "class method": ("Plain.g = classmethod(lambda _: X); X = 1", "Plain.g()", "X = 2"),
    "static method": ("Plain.g = staticmethod(lambda: X); X = 1", "Plain.g()", "X = 2"),
    "bound method": ("g = types.MethodType(lambda a: a[0], a := [1])", "g()", "a[0] = 2"),
    "property": ("Plain.g = property(lambda _: X); o, X = Plain(), 1", "o.g", "X = 2"),
    "default": ("def g(x=[1]): return x[0]", "g()", "g.__defaults__[0][0] = 2"),
    "closure": ("g = (lambda x: lambda: x[0])(xs := [1])", "g()", "xs[0] = 2"),
    "partial": ("g = functools.partial(lambda k: k * X, 1); X = 1", "g()", "X = 2"),
    "decorated": ("g = functools.lru_cache(0)(lambda: X); X = 1", "g()", "X = 2"),
    "jitted": ("g = numba.njit(lambda: X); X = 1", "g.py_func()", "X = 2"),
    "function in a dict": ("d = {(0, 1): lambda: X}; X = 1", "d[0, 1]()", "X = 2"),
    "code": ("def g(): return 1", "g()", "def g(): return 2"),
    "slots": ("class S: __slots__ = 'x'\no = S(); o.x = 1", "o.x", "o.x = 2"),
    "kept from pickle": ("Plain.__getstate__ = list; o = Plain(); o.x = 1", "o.x", "o.x = 2"),
    "dataclass": ("@dataclasses.dataclass\nclass D: x: int = 1\no = D()", "o.x", "o.x = 2"),
    "named tuple": ("t = collections.namedtuple('T', 'x')([1])", "t.x[0]", "t.x[0] = 2"),
    "long array": ("a = np.ones((99, 99)).T", "a[50, 51]", "a[50, 51] = 2"),
    "long list": ("a = [[1.0] for _ in range(99)]", "a[50][0]", "a[50][0] = 2"),
    "set": ("s = {enum.Enum('E', 'a').a}", "len(s)", "s.add(2)"),
    "deque": ("q = collections.deque([1])", "q[0]", "q[0] = 2"),
    "distribution": ("law = stats.poisson(1)", "law.mean()", "law.args = (2,)"),
    "deep": ("a = [[[[[[[b := Plain()]]]]]]]; b.x = 1", "np.ravel(a)[0].x", "b.x = 2"),
}


def script(text):
    pkg = ModuleType("pkg")
    pkg.config = ModuleType("pkg.config")
    names = {"__name__": "__main__", "pkg": pkg}
    exec(HEAD + text, names)
    return names


@pytest.mark.parametrize(("before", "value", "change"), WAYS.values(), ids=WAYS)
def test_a_change_shows_and_nothing_else_does(before, value, change):
    names = script(f"{before}\ndef f(): return {value}")
    result, walk = names["f"](), Walk(names["f"])
    assert walk.is_complete
    exec("x = unread = 5", names)
    assert Walk(names["f"]).digest == walk.digest
    exec(change, names)
    assert names["f"]() != result
    assert Walk(names["f"]).digest != walk.digest


def test_what_cannot_be_looked_into_is_said():
    assert not Walk(script("def f(): return globals()['X']")["f"]).is_complete
    assert not Walk(x for x in ()).is_complete
    assert Walk([threading.Lock(), sys.__stderr__, functools.cache(len)]).is_complete


def test_an_object_that_has_every_attribute_is_not_asked_for_any():
    mock = Mock()
    assert len(Walk(mock).texts) < 100 and "py_func" not in dir(mock)


def test_a_walk_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(walker, "_MOST_VALUES", 10)
    assert Walk([[0]] * 2).is_complete and not Walk([[0]] * 20).is_complete


def test_the_state_of_a_generator_is_no_setting():
    assert Walk(np.random.default_rng(1)).digest == Walk(np.random.default_rng(2)).digest
