"""Importing the user's modules, and importing them again after an edit, which Python does not."""

from __future__ import annotations

import ast
import os
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import resolve_name
from pathlib import Path
from traceback import walk_stack

import psutil

from vdnet.errors import VdnetError
from vdnet.runtime.digests import file_digest, find_module, is_users_file, users_file_of


@dataclass
class _Import:
    """One of the user's modules, as this process holds it.

    Attributes:
        digest: That of its file when it was imported, or None if the file may have changed since.
        after_s: A time that its import came after.
        error: Why it could not be imported again, if it could not.
    """

    spec: ModuleSpec
    digest: str | None
    after_s: float
    error: str | None = None


_imports: dict[str, _Import] = {}
_last_look_s = psutil.Process().create_time() + (0 if sys.dont_write_bytecode else 1)
"""When `_imports` was last brought up to date. Linux gives the start of a process up to a second
early, and an edit within that second shows against the module's bytecode."""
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


def users_spec(name: str) -> ModuleSpec | None:
    """Find a module without importing it, if it is a file of the user's."""
    spec = find_module(name) if name != "__main__" else None
    return spec if spec and spec.has_location and is_users_file(spec.origin) else None


def with_imports(modules: Iterable[str]) -> set[str]:
    """Add the modules' packages, and all that the user's among them import, directly or not."""
    found: set[str] = set()
    waiting = set(modules)
    while waiting := waiting - found - {""}:
        found.add(name := waiting.pop())
        waiting |= {name.rpartition(".")[0], *_imported_by(name)}
    return found


def _imported_by(name: str) -> set[str]:
    """Read which modules one of the user's may import. Some of the names are no modules."""
    spec = users_spec(name)
    names: set[str] = set()
    if spec is None or not isinstance(spec.loader, SourceFileLoader):
        return names
    with suppress(OSError, SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(Path(spec.loader.path).read_bytes())):
            match node:
                case ast.Import():
                    names |= {alias.name for alias in node.names}
                case ast.ImportFrom():
                    module = resolve_name("." * node.level + (node.module or ""), spec.parent)
                    names |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
                case ast.Call(args=[ast.Constant(str(module)), *_]):
                    if ast.unparse(node.func).endswith("import_module"):
                        names.add(resolve_name(module, spec.parent))
    return names


def imported_modules() -> dict[str, tuple[str, str]]:
    """Return the path of each imported module of the user's, and its digest when it was imported.

    The digest is empty where that is not known.
    """
    _note_imports()
    usable = {name: held for name, held in _imports.items() if not held.error}
    return {name: (str(held.spec.origin), held.digest or "") for name, held in usable.items()}


def reimport_edited(modules: Iterable[str] = (), files: Iterable[str] = ()) -> None:
    """Import again each of the user's modules that was edited, and each that imports such a one.

    Args:
        modules: The modules that are about to be used. One that cannot be imported is an error.
        files: What they may have read. They are also imported again if one of these is newer.
    """
    invalidate_caches()
    _note_imports()
    needed = set(modules)
    not_imported = [spec for name in needed - _imports.keys() if (spec := users_spec(name))]
    for spec in filter(_has_stale_bytecode, not_imported):
        _remove_bytecode(spec)
    # An import that failed, and was passed over, may succeed now.
    files = [*files, *(str(spec.origin) for spec in not_imported)]
    files_changed_s = max(map(_changed_s, files), default=0.0)
    edited = {
        name
        for name, held in _imports.items()
        if held.digest != file_digest(str(held.spec.origin))
        or (name in needed and files_changed_s > held.after_s)
    }
    callers = [frame for frame, _ in walk_stack(None) if frame.f_code.co_name == "<module>"]
    running = {frame.f_globals.get("__name__") for frame in callers}
    waiting = [name for name in _imports if name not in running] if edited else []

    def visit(name: str) -> None:  # A module's imports come before it.
        waiting.remove(name)
        imports = _imported_by(name)
        for other in sorted(imports):
            if other in waiting:
                visit(other)
        if name in edited or imports & edited:
            edited.add(name)
            _reimport(name)

    while waiting:
        visit(waiting[-1])
    for name in sorted(needed):
        if name in _imports and (error := _imports[name].error):
            raise VdnetError(f"{users_file_of(name)} was edited and cannot be imported: {error}")


def _note_imports() -> None:
    """Record the user's modules that were imported since the last call, and forget those gone."""
    global _last_look_s
    after_s, _last_look_s = _last_look_s, time.time()
    before = _imports.copy()
    _imports.clear()
    for name, module in list(sys.modules.items()):
        if (file := users_file_of(name)) and (spec := module.__spec__):
            if name in before and before[name].spec is spec:
                _imports[name] = before[name]
            else:
                unsure = _changed_s(file) > after_s or _has_stale_bytecode(spec)
                _imports[name] = _Import(spec, None if unsure else file_digest(file), after_s)


def _reimport(name: str) -> None:
    """Run a module's file in the same module object, so that a notebook's name for it is right."""
    module, spec = sys.modules[name], _imports[name].spec
    if not isinstance(spec.loader, SourceFileLoader):
        _imports[name].error = "it is no Python source, so restart Python."
        return
    held = _imports[name] = _Import(spec, file_digest(spec.loader.path), time.time())
    names, before = vars(module), vars(module).copy()
    for key in before:
        if not key.startswith("__") and f"{name}.{key}" not in sys.modules:
            del names[key]
    _remove_bytecode(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        names.update(before)
        held.digest, held.error = None, repr(error)


def _changed_s(path: str) -> float:
    """Return when a file last changed, also by being replaced with an older one."""
    with suppress(OSError):
        status = Path(path).stat()
        return max(status.st_mtime, status.st_ctime)
    return 0.0


def _has_stale_bytecode(spec: ModuleSpec) -> bool:
    """Whether a file was edited just after it was compiled. Python compares only whole seconds."""
    with suppress(OSError):
        source, compiled = (Path(str(path)).stat() for path in (spec.origin, spec.cached))
        return 0 < source.st_mtime - compiled.st_mtime < 2
    return False


def _remove_bytecode(spec: ModuleSpec) -> None:
    if spec.cached and spec.cached != spec.origin:
        with suppress(OSError):
            Path(spec.cached).unlink()
