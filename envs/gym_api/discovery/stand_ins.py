"""One source for all of an environment's random numbers, wherever it takes them from."""

import importlib
import os
import random
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from numba.core import event

from sojourn.envs.engine.branching import BranchingGenerator, Undecided
from sojourn.envs.gym_api.objects import is_distribution
from sojourn.envs.support.user_files import is_user_file
from sojourn.envs.support.walker import GENERATORS
from sojourn.envs.support.watch import GLOBAL_NUMPY, Watch

_METHODS = [name for name in dir(np.random.Generator) if name[0] != "_"]
_GENERATOR, _LEGACY, _PYTHON = GENERATORS  # the names themselves are patched during a search
_URANDOM = os.urandom
_patching = threading.RLock()


class RandomSource:
    """It takes every branch or draws as NumPy does, whichever was last asked for."""

    def __init__(self) -> None:
        self.rng: Any = _Unsaved()
        self.legacy, self.python = _Legacy(self), _Python(self)
        #: Whether the environment has seeded a generator with a number of its own.
        self.is_seeded = False
        #: Whether `float(draw)` in the user's code leaves any draw undecided, or only uniform ones.
        #: Others are costly to split, as a clock that is compared with a limit would have them.
        self.keeps_all_draws = False
        #: How often the operating system was asked for random bytes, and whether a step did so.
        self.entropy_reads, self.reads_entropy = 0, False
        self.watch = Watch()
        self._thread: int | None = None
        self._patches: list[tuple[dict[str, Any], str, Any, Any]] = []
        self._users: list[dict[str, Any]] = []
        dtype = np.dtype(float)  # by which NumPy takes the imitation for float
        self._float = _imitation(float, self._kept_draw, float | Undecided, dtype=dtype)

    @property
    def is_here(self) -> bool:
        """False in other threads, and for whatever keeps a stand-in past the search."""
        return threading.get_ident() == self._thread

    def draw_really(self, seed: int | None) -> None:
        real = _GENERATOR(np.random.PCG64(seed))
        vars(self.rng).update({name: getattr(real, name) for name in _METHODS})
        self.rng.path.forget()
        self._patch_float(False)

    def scenarios(self, seed: int, count: int) -> Iterator[None]:
        """Restart the real draws `count` times, so that no run's draws shift those of the next."""
        self.draw_really(seed)
        bits, starts = self.rng.bit_generator, _PYTHON(seed)
        state = bits.state
        for _ in range(count):
            state["state"]["state"] = starts.getrandbits(128)
            bits.state = state
            yield

    def take_branches(self) -> None:
        if "random" in vars(self.rng):
            for name in _METHODS:
                delattr(self.rng, name)
            self._patch_float(True)

    def patch(self, is_on: bool) -> None:
        for space, name, original, stand_in in self._patches:
            space[name] = stand_in if is_on else original
        self._patch_float(is_on and "random" not in vars(self.rng))

    def _patch_float(self, is_on: bool) -> None:
        for space in self._users:
            space.pop("float", None)
            space.update({"float": self._float} if is_on else {})

    def seeded(self, seed: Any = None, *others: Any, **named: Any) -> Any:
        self.is_seeded |= isinstance(seed, int | np.integer)
        return self.rng

    def stand_in(self, value: Any) -> Any:
        """What replaces a generator or one of its methods. None for anything else."""
        for kind, stand_in in zip(GENERATORS, (self.rng, self.legacy, self.python), strict=True):
            if isinstance(value, kind) and not _has_own_methods(type(value)):
                return stand_in
        if self.watch.add(value):
            return value
        is_method = isinstance(value, types.MethodType | types.BuiltinMethodType)
        if is_method and isinstance(value.__self__, GENERATORS):
            owner, name = self.stand_in(value.__self__), value.__name__
            return lambda *arguments, **named: getattr(owner, name)(*arguments, **named)
        return None

    @contextmanager
    def everywhere(self, namespaces: Iterable[dict[str, Any]]) -> Iterator[None]:
        """Stand in for `np.random`, `random`, new generators, and any in these modules' globals."""
        stats = importlib.import_module("scipy.stats")  # now, so that it binds no stand-in
        with _patching, ExitStack() as stack:
            makers: dict[int, Any] = {
                id(np.random.default_rng): self.seeded,
                id(np.random.seed): self.seeded,
                id(_URANDOM): self._urandom,
                id(np.random.ranf): lambda size=None: self.rng.random(size),
                id(np.random.sample): lambda size=None: self.rng.random(size),
                id(seeding.np_random): lambda seed=None: (self.seeded(seed), 0),
                id(_GENERATOR): self._maker(_GENERATOR, self.rng),
                id(_LEGACY): self._maker(_LEGACY, self.legacy),
                id(_PYTHON): self._maker(_PYTHON, self.python),
            }
            spaces = [vars(np.random), vars(random), vars(seeding), vars(os), *namespaces]
            for space in {id(each): each for each in spaces}.values():
                for name, value in list(space.items()):
                    stand_in = makers.get(id(value)) or self.stand_in(value)
                    if stand_in is not None and name != "_inst":
                        if callable(value) and not isinstance(value, type):
                            stand_in = self._while_here(stand_in, value)
                        self._patches.append((space, name, value, stand_in))
            # SciPy gives this to each law that is frozen meanwhile. Without it, the watch refuses.
            self._patches.append((vars(np.random.mtrand), "_rand", GLOBAL_NUMPY, self.legacy))
            for value in [each for space in (*spaces, vars(stats)) for each in space.values()]:
                if is_distribution(value) and value.random_state is not self.rng:
                    stack.callback(setattr, value, "random_state", value.random_state)
                    value.random_state = self.rng
            self._users = [each for each in spaces if _is_users(each) and "float" not in each]
            self._thread = threading.get_ident()
            stack.callback(setattr, self, "_thread", None)
            stack.callback(self.draw_really, None)
            stack.callback(self.patch, False)
            stack.enter_context(event.install_listener("numba:compiler_lock", _Compiling(self)))
            self.patch(True)
            yield

    def _urandom(self, size: int) -> bytes:
        self.entropy_reads += 1
        return _URANDOM(size)

    def _while_here(self, stand_in: Any, original: Any) -> Callable[..., Any]:
        return lambda *given, **named: (stand_in if self.is_here else original)(*given, **named)

    def _maker(self, kind: type, stand_in: Any) -> type:
        """A class whose new instances are all `stand_in`."""
        make = self._while_here(lambda *x, **named: self.seeded(*x, **named) and stand_in, kind)
        return _imitation(kind, make, kind)

    def _kept_draw(self, value: Any = 0.0) -> Any:
        """As `float`, but so that `float(rng.random()) < p` splits as the bare draw would."""
        is_kept = type(value) is Undecided and (self.keeps_all_draws or value.is_uniform())
        return value if is_kept else float(value)


def _imitation(kind: type, make: Callable[..., Any], instances: Any, **members: Any) -> type:
    """A class that passes for `kind`, but whose call is `make`. Its subclasses work as usual."""

    class Imitation(type):
        def __call__(cls, *arguments: Any, **named: Any) -> Any:
            return (make if cls is made else super().__call__)(*arguments, **named)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, instances) if cls is made else super().__instancecheck__(value)

        def __eq__(cls, other: object) -> bool:
            return other is cls or (cls is made and other is kind)

        def __hash__(cls) -> int:
            return hash(kind)

    made = Imitation(kind.__name__, (kind,), members)
    return made


class _Compiling(event.Listener):  # type: ignore[misc]
    """numba knows functions by identity, and would remember a stand-in for good."""

    def __init__(self, source: RandomSource) -> None:
        self._source, self._depth = source, 0

    def on_start(self, _: object, change: int = 1) -> None:
        if self._source.is_here:
            self._depth += change
            self._source.patch(not self._depth)

    def on_end(self, _: object) -> None:
        self.on_start(_, -1)


def _has_own_methods(kind: type) -> bool:
    theirs = ("numpy", "random", "_random", "builtins", "sojourn")
    own = (each for each in kind.__mro__ if each.__module__.partition(".")[0] not in theirs)
    return any(name[0] != "_" for each in own for name in vars(each))


def _is_users(space: dict[str, Any]) -> bool:
    return "__file__" not in space or is_user_file(space["__file__"])  # a notebook has no file


class _Unsaved(BranchingGenerator):
    def __reduce__(self) -> Any:
        return str, ("a generator",)


class _Legacy(np.random.RandomState):
    """`RandomState` and the functions of `np.random`, in terms of a `Generator`."""

    def __init__(self, source: RandomSource) -> None:
        self._source = source
        super().__init__(0)

    def __getattribute__(self, name: str) -> Any:
        source = object.__getattribute__(self, "_source")
        if name[0] != "_" and not source.is_here:
            return getattr(GLOBAL_NUMPY, name)
        if name in _METHODS:
            return getattr(source.rng, name)
        rng = source.rng
        renamed = {
            "seed": lambda seed=None: source.seeded(seed) and None,
            "randint": lambda low, high=None, size=None, dtype=int: (
                int(rng.integers(low, high))
                if size is None and np.ndim(low) == np.ndim(high) == 0
                else rng.integers(low, high, size, dtype)
            ),
            "rand": lambda *shape: rng.random(shape or None),
            "randn": lambda *shape: rng.standard_normal(shape or None),
            "random_sample": rng.random,
        }
        return renamed.get(name) or object.__getattribute__(self, name)

    def __reduce__(self) -> Any:
        return str, ("a generator",)


class _Python(random.Random):
    """The other methods of `random.Random` are written in terms of these."""

    def __init__(self, source: RandomSource) -> None:
        self._source = source

    def seed(self, a: Any = None, version: int = 2) -> None:
        self._source.seeded(a)

    def random(self) -> Any:
        return self._source.rng.random()

    def _randbelow(self, count: int) -> int:
        return int(self._source.rng.integers(count))

    def getrandbits(self, k: int) -> int:
        return self._randbelow(1 << k)

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> Any:
        return self._source.rng.normal(mu, sigma)

    normalvariate = gauss

    def expovariate(self, lambd: float = 1.0) -> Any:
        return self._source.rng.exponential(1 / lambd)

    def gammavariate(self, alpha: float, beta: float) -> Any:
        return self._source.rng.gamma(alpha, beta)

    def binomialvariate(self, n: int = 1, p: float = 0.5) -> Any:
        return self._source.rng.binomial(n, p)

    def __reduce__(self) -> Any:
        return str, ("a generator",)
