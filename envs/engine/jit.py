"""How kernels are compiled, cached and called.

numba cannot cache a kernel that takes another jitted function as an argument. So the engine takes
a model's kernels as plain addresses: it is compiled once, for every model there will ever be.

The names that numba does not document are used here alone. Without `_nrt`, `_cache` or
`get_call_template`, kernels are slower or compiled more often, and give the same results.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload, typeof_impl

from sojourn.envs.engine.kernel_cache import KernelFiles, source_stamp
from sojourn.envs.support.errors import SojournError

if numba.config.DISABLE_JIT:
    raise SojournError(
        "Sojourn calls its kernels by their machine addresses, so it cannot run under "
        "NUMBA_DISABLE_JIT. Unset that. To debug a model, call its methods from Python."
    )

F = TypeVar("F", bound=Callable[..., Any])

FLOATS, FLOAT_ROWS = types.float64[::1], types.float64[:, ::1]
INTS, INT_ROWS = types.int64[::1], types.int64[:, ::1]
MASK = types.int8[::1]


def _counting_references(on: bool) -> dict[str, Any]:
    try:
        known = hasattr(numba.core.cpu.CPUTargetOptions, "_nrt")
    except AttributeError:
        known = False
    return {"_nrt": on} if known else {}


#: A way in from Python takes longer to compile than most kernels do.
NOT_FOR_PYTHON: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: Without this option, a function takes after the kernel that calls it.
ALLOCATING = _counting_references(True)
# Counting references to arrays costs more than a step of a model does, and makes threads contend.
# Kernels do without it, so they cannot allocate: their callers hand them scratch arrays.
_LEAN = {"nogil": True, "error_model": "numpy", **_counting_references(False)}


class _Kernel:
    """A function that gets a way in from Python only if Python calls it."""

    def __init__(self, function: Callable[..., Any], forceinline: bool) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._forceinline = function, forceinline
        if _is_ours(function):
            source_stamp(function.__module__)  # now, while the file is what Python has read

    @functools.cached_property
    def for_kernels(self) -> Any:
        return _jit(self.py_func, forceinline=self._forceinline, **_LEAN, **NOT_FOR_PYTHON)

    @functools.cached_property
    def for_python(self) -> Any:
        return _jit(self.py_func, **_LEAN)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.for_python(*arguments, **named)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


typeof_impl.register(_Kernel)(lambda kernel, _: numba.typeof(kernel.for_kernels))


def kernel(function: F) -> F:
    """Compile a function that allocates nothing."""
    return cast(F, _Kernel(function, forceinline=False))


def inline(function: F) -> F:
    """Compile a small kernel into each of its callers."""
    return cast(F, _Kernel(function, forceinline=True))


def inline_allocating(function: F) -> F:
    """Compile into its callers a function that may return a new array, or a view."""
    return _jit(function, forceinline=True, **ALLOCATING)


def bridge(function: F) -> F:
    """Compile a function that allocates, or calls back into Python."""
    return _jit(function, **ALLOCATING)


def by_types(choose: F) -> F:
    """For compiled code: `choose` gets the types of the arguments, and returns what to run."""
    options = {"forceinline": True, "boundscheck": True, **ALLOCATING, **NOT_FOR_PYTHON}
    overload(choose, strict=False, jit_options=options)(choose)
    return choose


@functools.cache
def address_of(function: Callable[..., Any] | None, signature: Any) -> int:
    """Compile a model's or a rule's function, and return where its machine code starts, or 0."""
    if function is None:
        return 0
    compiled = function.for_kernels if isinstance(function, _Kernel) else function
    if not numba.extending.is_jitted(compiled):
        # Users' indices are checked, so that a slip is an IndexError rather than a crash.
        checked = not _is_ours(function)
        compiled = _jit(function, boundscheck=checked, error_model="numpy", **NOT_FOR_PYTHON)
    try:
        # Left to themselves, older numbas type `return 2` as the literal 2, not as an integer.
        with contextlib.suppress(RuntimeError):  # the user has fixed its signatures
            cast(Any, compiled).compile(signature)
        result = cast(Any, compiled).get_compile_result(signature)
    except numba.core.errors.NumbaError as error:
        raise SojournError(
            f"{function.__qualname__} does not compile. It may use only numbers, arrays and "
            f"numba functions, and must return {signature.return_type}. numba says:\n{error}"
        ) from error
    if result.signature.return_type != signature.return_type:
        raise SojournError(f"{function.__qualname__} must return {signature.return_type}.")
    _keep_alive.append(compiled)
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


_keep_alive: list[Any] = []


def caller(signature: Any, on_error: int | None = None) -> Callable[[int, tuple[Any, ...]], Any]:
    """Make `call(address, arguments)` for use inside kernels.

    An exception passes through it, or else becomes the result `on_error`.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        arguments = [
            _borrowed(context, builder, kind, value)
            for kind, value in zip(
                signature.args, cgutils.unpack_tuple(builder, values[1]), strict=True
            )
        ]
        status, result = convention.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )
        if on_error is not None:
            failed = context.get_constant(signature.return_type, on_error)
            return builder.select(status.is_error, failed, result)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(types.int64, types.Tuple(signature.args)), generate

    return cast(Callable[[int, tuple[Any, ...]], Any], intrinsic(call))


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array without its owner, so that the callee has no references to count."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value=value)
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    array.parent = cgutils.get_null_value(array.parent.type)
    return array._getvalue()


def _jit(function: F, **options: Any) -> F:
    compile_lazily = numba.njit(**{"no_cfunc_wrapper": True, **options})
    dispatcher = compile_lazily(function)
    # Users' kernels are not cached: numba would freeze their global constants into the cache.
    if _is_ours(function):
        try:
            _cache(dispatcher, f"{source_stamp(function.__module__)}{sorted(options.items())}")
        except (RuntimeError, AttributeError):  # no folder is writable, or numba has changed
            dispatcher = compile_lazily(function)
        with contextlib.suppress(AttributeError):
            _share_among_constants(dispatcher)
    return cast(F, dispatcher)


def _cache(dispatcher: Any, stamp: str) -> None:
    dispatcher.enable_caching()
    cache = dispatcher._cache
    _, save = cache._cache_file, cache.save_overload
    cache._cache_file = KernelFiles(Path(dispatcher.stats.cache_path), dispatcher.__name__, stamp)

    def save_if_possible(*arguments: Any) -> None:
        with contextlib.suppress(OSError, SojournError):  # a full disk, say
            save(*arguments)

    cache.save_overload = save_if_possible


def _share_among_constants(dispatcher: Any) -> None:
    """numba would compile a callee afresh for each constant that it is given."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: resolve(
        [types.unliteral(kind) for kind in arguments],
        {name: types.unliteral(kind) for name, kind in named.items()},
    )


def _is_ours(function: Callable[..., Any]) -> bool:
    return (function.__module__ or "").startswith("sojourn.") and not function.__closure__
