"""Importing the classes that a config names, also from the folders beside it."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder

from vdnet.errors import VdnetError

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
