"""The functions that an environment runs, and the globals that they read."""

import dis
import inspect
import types
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from sojourn.envs.gym_api.objects import gather
from sojourn.envs.support.user_files import is_user_file


class UserCode:
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        #: The globals of each module that has a part in it.
        self.namespaces: list[dict[str, Any]] = []
        #: Its code, and the values that it reads from modules and classes.
        self.inputs: list[Any] = []
        parts = gather(env, {}).values()
        kinds = dict.fromkeys(kind for part in parts for kind in type(part).__mro__)
        waiting = [*parts, *(kind for kind in kinds if _is_users(kind) or _is_env(kind))]
        seen = set()
        for value in waiting:
            if id(value) not in seen:
                seen.add(id(value))
                waiting += self._visit(value)

    def _visit(self, value: Any) -> list[Any]:
        if isinstance(value, type):
            return [each for each in vars(value).values() if hasattr(each, "__get__")]
        if isinstance(value, types.MethodType | staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if not isinstance(value, types.FunctionType):
            return [value.__wrapped__] if "__wrapped__" in getattr(value, "__dict__", ()) else []
        space, codes = value.__globals__, list(_codes(value.__code__))
        if space.get("__package__") == __package__:  # a stand-in, which needs the real generators
            return []
        read = [space.get(name) for code in codes for name in _globals_read(code)]
        for holder in read:  # it grows, as config.Demand.MEAN is followed
            if isinstance(holder, type | types.ModuleType) and _is_users(holder, space):
                named = (vars(holder).get(name) for code in codes for name in code.co_names)
                read += [each for each in named if not any(each is other for other in read)]
        self.namespaces.append(space)
        self.inputs += [value.__code__, *read]
        return [
            *(each for each in read if _is_users(each, space)),
            getattr(value, "__wrapped__", None),
        ]


def _is_env(kind: type) -> bool:
    return issubclass(kind, gym.Env) and kind.__module__ != "gymnasium.core"


def _is_users(value: Any, beside: dict[str, Any] | None = None) -> bool:
    """Whether it comes from the user's files, or from the module with the globals `beside`."""
    name = getattr(value, "__module__", None) if callable(value) else None
    if name is not None and name in ("__main__", (beside or {}).get("__name__")):
        return True
    module = inspect.getmodule(value) if name else value
    return isinstance(module, types.ModuleType) and is_user_file(vars(module).get("__file__"))


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _globals_read(code: types.CodeType) -> list[str]:
    return [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
