"""The Python objects in a config. A config is plain data, so each stands there as a name."""

from __future__ import annotations

import copy
import pickle
import re
from contextlib import suppress
from types import CellType, FunctionType, ModuleType
from typing import Any

from vdnet.errors import VdnetError, warn

_NAME = re.compile(r"<(\w+) [0-9a-f]{16}>")
_objects: dict[str, Any] = {}
"""A copy of each object as it was given, by its name, for the life of this process."""


def register_object(value: Any, digest: str) -> str:
    """Keep a copy of an object, and return the name by which `with_fresh_objects` finds it."""
    kind = getattr(value, "__name__", type(value).__name__)
    name = "<{} {}>".format(re.sub(r"\W", "", str(kind)) or "object", digest)
    _objects[name] = _fresh(value)
    return name


def display_name(value: Any) -> str:
    """A class or a setting as a reader would name it."""
    found = _NAME.fullmatch(text := str(getattr(value, "__name__", value)))
    return found[1] if found else text


def with_fresh_objects(value: Any) -> Any:
    """Settings with a new copy of each object, so that no fit sees what another did to it."""
    if type(value) is dict:
        return {key: with_fresh_objects(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(with_fresh_objects, value))
    if not (isinstance(value, str) and _NAME.fullmatch(value)):
        return _fresh(value)
    if value not in _objects:
        raise VdnetError(
            f"its {display_name(value)} was a Python object, which no run folder keeps. Do this "
            "in the process that ran the benchmark, or give the object to vdnet.train."
        )
    return _fresh(_objects[value])


def _fresh(value: Any) -> Any:
    """A copy that shares no state with `value`."""
    if isinstance(value, ModuleType):
        return value
    if isinstance(value, FunctionType) and "<" in value.__qualname__:  # A lambda or a closure.
        return _fresh_function(value)
    with suppress(Exception):
        return copy.deepcopy(value)
    with suppress(Exception):  # Some torch modules can be pickled, but not copied.
        return pickle.loads(pickle.dumps(value))
    name = type(value).__name__
    if hasattr(value, "fit") or hasattr(value, "parameters"):
        raise VdnetError(
            f"the {name} in the settings cannot be copied, so each fold would start from what "
            "the one before had learnt. Create it inside your model instead."
        )
    warn(f"The {name} in the settings cannot be copied, so all fits share it. It must not learn.")
    return value


def _fresh_function(function: FunctionType) -> FunctionType:
    """`deepcopy` returns a function as it is, with the objects that it has captured."""

    def captured(value: Any) -> Any:  # Functions may capture each other in a circle.
        return value if isinstance(value, FunctionType) else _fresh(value)

    cells = tuple(CellType(captured(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = with_fresh_objects(function.__defaults__)
    fresh = FunctionType(function.__code__, function.__globals__, None, defaults, cells)
    fresh.__kwdefaults__ = with_fresh_objects(function.__kwdefaults__)
    vars(fresh).update(vars(function))
    return fresh
