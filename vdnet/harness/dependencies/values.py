"""Digests of objects, and of the classes and functions that a notebook or a script defines."""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from operator import attrgetter
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any
from weakref import WeakSet

import numpy as np

from vdnet.runtime.digests import digest, users_file_of

_PLAIN = (type(None), type(...), bool, int, float, complex, str)
_CACHED_FUNCTION = type(cache(print))
_NOT_MODULE_STATE = (ModuleType, MethodType, BuiltinMethodType)
"""An imported method, such as `random.random`, carries the state of its library."""
_GLOBAL_GENERATOR = np.random.mtrand._rand
"""Its state is ignored: every fit seeds it, and each of scipy's distributions refers to it."""
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__", "__firstlineno__"),
    *("_abc_impl", "__abstractmethods__", "__dataclass_fields__", "__dataclass_params__"),
}
"""The attributes of a class that do not change what it does."""
_cached_functions: WeakSet[Any] = WeakSet()
"""The user's functions with a `functools` cache that have been met in any digest."""


def clear_caches() -> None:
    """Make the user's cached functions read their files again, so that a watch can see them."""
    for function in _cached_functions:
        function.cache_clear()


def _is_importable(module: str) -> bool:
    return module != "__main__" and getattr(sys.modules.get(module), "__spec__", None) is not None


class ValueDigester:
    """Digests values so that equal ones agree in every process.

    A class or a function that can be imported counts by its name, and any other by its content.
    A pickle would not do, since it holds addresses, cell numbers and the order of sets.

    Args:
        inside: A module whose classes and functions count by their content, though importable.

    Attributes:
        modules: The modules that the values come from or refer to.
        problems: Why the digests may miss something.
    """

    def __init__(self, inside: str | None = None) -> None:
        self.modules: set[str] = set()
        self.problems: list[str] = []
        self._inside = inside
        self._visited: dict[int, tuple[int, Any]] = {}

    def digest(self, value: Any) -> str:
        """Digest a value. If that is impossible, add to `problems` and return ""."""
        try:
            return digest(repr(self._describe(value)).encode())
        except Exception as error:
            self.problems.append(f"it uses an object whose content cannot be read ({error})")
            return ""

    def _describe(self, value: Any) -> Any:
        """Convert a value to nested plain data whose `repr` is the same in every process."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if value is _GLOBAL_GENERATOR:
            return "numpy.random"
        if kind is bytes:
            return digest(value)
        if kind in (set, frozenset):
            return sorted(repr(self._describe(item)) for item in value)
        if kind is tuple:
            return tuple(map(self._describe, value))
        if id(value) in self._visited:
            return "again", self._visited[id(value)][0]
        self._visited[id(value)] = len(self._visited), value
        return kind.__name__, [self._describe(part) for part in self._parts(value)]

    def _parts(self, value: Any) -> Any:
        """Return the values that make up a container, a definition or an object."""
        if type(value) is list:
            return value
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if type(value) is np.ndarray:
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return str(value.dtype), value.shape, content
        if isinstance(value, ModuleType):
            return self._module(value.__name__)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, value.co_consts
        if isinstance(value, type | FunctionType):
            return self._definition(value)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):  # As by cache or numba.
            home = getattr(wrapped, "__module__", None) or "builtins"
            if isinstance(value, _CACHED_FUNCTION) and (
                users_file_of(home) or not _is_importable(home)
            ):
                _cached_functions.add(value)
            return [wrapped]
        if type(value).__module__ == "torch" and hasattr(value, "detach"):
            return [value.detach().cpu().numpy()]
        reduced = (value.__name__,) if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced, *self._module(getattr(value, "__module__", None) or "builtins")
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _module(self, name: str) -> list[str]:
        """Record that a module is used, and return its name as its only part."""
        self.modules.add(name)
        if self._inside is None:  # `import kit.part` leaves a notebook only the name `kit`.
            parts = (each for each in list(sys.modules) if each.startswith(f"{name}."))
            self.modules.update(filter(users_file_of, parts))
        return [name]

    def _definition(self, value: Any) -> list[Any]:
        """Return the parts of a class or a function: its name if that is enough, or its content."""
        module, name = value.__module__ or "", value.__qualname__
        if _is_importable(module) and module != self._inside:
            self.modules.add(module)
            if self._inside is not None or self._is_known_by_name(value):
                return [module, name]
        if isinstance(value, type):
            return [name, value.__bases__, *self._members(value)]
        code, names = value.__code__, value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [code, value.__defaults__, value.__kwdefaults__, *cells]
        home = names.get("__name__", "")
        if _is_importable(home):
            self.modules.add(home)
            return parts
        return parts + [(key, names[key]) for key in sorted(_global_names(code)) if key in names]

    def _members(self, kind: type) -> Iterator[tuple[str, Any]]:
        """Yield the attributes of a class that can change what it does."""
        for name in sorted(vars(kind).keys() - _BOOKKEEPING):
            member = vars(kind)[name]
            # What a library such as pydantic derives from a module's file differs at each import.
            derived = self._inside and name.startswith("__") and type(member) is not FunctionType
            if not derived:
                yield name, member

    def _is_known_by_name(self, value: Any) -> bool:
        """Whether its module and name lead to this class or function, or to an equal one."""
        module, name = value.__module__, value.__qualname__
        now = None
        with suppress(AttributeError):
            now = attrgetter(name)(sys.modules[module])
        if now is value or not users_file_of(module):
            return now is value or isinstance(value, type)
        if type(now) is not type(value) or hasattr(now, "__wrapped__"):
            return False
        if ValueDigester(module).digest(now) != ValueDigester(module).digest(value):
            self.problems.append(f"{name} is from before {module} was edited (import it again)")
        return True


def global_values(module: ModuleType) -> dict[str, str]:
    """Digest each of a module's global values."""
    return {
        name: ValueDigester(module.__name__).digest(value)
        for name, value in list(vars(module).items())
        if not name.startswith("__") and not isinstance(value, _NOT_MODULE_STATE)
    }


def _global_names(code: CodeType) -> set[str]:
    """Find the global names that some code uses, in its nested functions and classes too."""
    steps = dis.get_instructions(code)
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return names.union(*(_global_names(c) for c in code.co_consts if isinstance(c, CodeType)))
