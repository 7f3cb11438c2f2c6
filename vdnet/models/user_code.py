"""The registry of Python objects that a user puts in a config, such as an estimator or a loss.

A config must be plain data, so it holds a placeholder such as `<SVC 0123456789abcdef>` for each.
"""

from __future__ import annotations

import copy
import os
import pickle
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from types import CellType, FunctionType, ModuleType
from typing import Any

from vdnet.errors import VdnetError, warn

_PLACEHOLDER = re.compile(r"<(\w+) [0-9a-f]{16}>")
_objects: dict[str, Any] = {}
"""A copy of each object as it was given, by its placeholder, for the life of this process."""


def register_object(value: Any, digest: str) -> str:
    """Keep a copy of an object, and return the placeholder that stands for it."""
    kind = getattr(value, "__name__", type(value).__name__)
    name = "<{} {}>".format(re.sub(r"\W", "", str(kind)) or "object", digest)
    _objects[name] = _independent_copy(value)
    return name


def display_name(value: Any) -> str:
    """Return the readable name of a class, a setting or a placeholder."""
    text = str(getattr(value, "__name__", value))
    placeholder = _PLACEHOLDER.fullmatch(text)
    return placeholder[1] if placeholder else text


def with_fresh_objects(value: Any) -> Any:
    """Replace each placeholder and object by a new copy, so that no fit can affect another."""
    if type(value) is dict:
        return {key: with_fresh_objects(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(with_fresh_objects, value))
    if not (isinstance(value, str) and _PLACEHOLDER.fullmatch(value)):
        return _independent_copy(value)
    if value not in _objects:
        raise VdnetError(
            f"its {display_name(value)} was a Python object, which no run folder keeps. Do this "
            "in the process that ran the benchmark, or give the object to vdnet.train."
        )
    return _independent_copy(_objects[value])


def _independent_copy(value: Any) -> Any:
    """Return a copy that shares no state with `value`, if one can be made."""
    if isinstance(value, ModuleType):
        return value
    if isinstance(value, FunctionType) and "<" in value.__qualname__:  # A lambda or a closure.
        return _copy_function(value)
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


def _copy_function(function: FunctionType) -> FunctionType:
    """Copy a function and the objects that it has captured, which `deepcopy` does not do."""

    def captured(value: Any) -> Any:  # Functions may capture each other in a circle.
        return value if isinstance(value, FunctionType) else _independent_copy(value)

    cells = tuple(CellType(captured(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = with_fresh_objects(function.__defaults__)
    fresh = FunctionType(function.__code__, function.__globals__, None, defaults, cells)
    fresh.__kwdefaults__ = with_fresh_objects(function.__kwdefaults__)
    vars(fresh).update(vars(function))
    return fresh


_added_folders: list[str] = []
"""The folders that `add_import_folders` has put on the import path."""


def add_import_folders(folders: Sequence[str]) -> None:
    """Let classes be imported from these folders.

    They come after the installed packages, but before the folders of earlier calls.
    """
    earlier = [folder for folder in _added_folders if folder not in folders]
    sys.path[:] = [place for place in sys.path if place not in _added_folders]
    new = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    _added_folders[:] = new + earlier
    sys.path += _added_folders
    invalidate_caches()
    if earlier:
        _unload_shadowed_modules(earlier, list(folders))


def _unload_shadowed_modules(earlier: list[str], folders: list[str]) -> None:
    """Forget each module from an `earlier` folder that has a namesake in one of `folders`."""
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        # A lazy module would load itself if it were asked for `__file__` directly.
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        if any(file.startswith(f"{folder}{os.sep}{package}") for folder in earlier):
            namesake = PathFinder.find_spec(package, folders)
            if namesake and namesake.origin:
                del sys.modules[name]


def import_class(path: str) -> type:
    """Import the class at a path such as `my_package.MyModel`."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except Exception as error:
        advice = (
            "Run this in the notebook or script that defines it."
            if module == "__main__"
            else "Write it as package.module.Class, and install the package or run from the "
            "folder that holds it."
        )
        raise VdnetError(f"cannot import '{path}' ({error}). {advice}") from error
    if not isinstance(found, type):
        raise VdnetError(f"'{path}' is not a class.")
    return found
