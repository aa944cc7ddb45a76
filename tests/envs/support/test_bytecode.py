"""These fail if a new Python changes an instruction that `support/bytecode.py` reads."""

from sojourn.envs.support import bytecode


def code_of(text):
    names = {}
    exec(text, names)
    return names["f"].__code__


def test_reads_come_in_the_order_of_python_3_11_with_inner_scopes_last():
    code = code_of("""
def f(self, xs):
    a = [self.second(x) + [self.third for _ in x] for x in self.first if x]
    b = a; self.first_too(b, np.pi)
    return sum(self.fourth for _ in a), {k: self.fifth for k in b}, super().inherited()
""")
    found = [each.attribute for each in bytecode.reads(code) if each.attribute]
    assert found == ["first", "first_too", "pi", "inherited", "second", "third", "fourth", "fifth"]


def test_globals_are_told_from_attributes_and_imports():
    code = code_of("""
def f(state):
    from ..a.b import c
    state.price = [PRICE * x.rate() for x in config.levels]
""")
    assert bytecode.global_names(code) == {"PRICE", "config"}
    assert bytecode.imported_names(code) == ("..", "..a", "..a.b", "..a.b.c")
    assert bytecode.all_names(code) >= {"a", "b", "c", "price", "rate", "levels", "PRICE"}


def test_only_while_is_a_while_loop():
    assert bytecode.has_while_loop(code_of("def f(x):\n while x: x -= 1"))
    loops = "def f(x):\n for y in x:\n  if y: continue\n  x = any(z for z in [k for k in y if k])"
    assert not bytecode.has_while_loop(code_of(loops))
