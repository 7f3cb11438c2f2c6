"""The user's modules as this process holds them, which in a notebook may not be as their files are.

A module is watched while it is imported, and imported again when anything that it used is edited.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import cache_from_source, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from vdnet.errors import VdnetError
from vdnet.harness.dependencies.modules import file_digest, file_of, find, is_users_file
from vdnet.harness.dependencies.values import clear_caches, global_values
from vdnet.harness.dependencies.watch import Uses, watching


@dataclass
class Imported:
    """One import of one of the user's modules.

    Attributes:
        uses: What its import used, and what any code used that has changed its global values.
        values: The digests of those values, as the watched code left them.
        missing: The modules that it tried to import, and that did not exist.
        declared: The digests of its models' `depends_on` files, which it may have read.
        problem: Why it may depend on more than this, if so.
    """

    spec: Any
    digest: str
    uses: Uses = field(default_factory=Uses)
    values: dict[str, str] = field(default_factory=dict)
    missing: set[str] = field(default_factory=set)
    declared: dict[str, str] = field(default_factory=dict)
    is_outdated: bool = False
    problem: str | None = None

    def is_current(self) -> bool:
        """Whether the module has been neither removed nor reloaded since."""
        return getattr(sys.modules.get(self.spec.name), "__spec__", None) is self.spec

    def is_edited(self) -> bool:
        files = {self.spec.origin: self.digest, **self.declared, **self.uses.files}
        edited = any(file_digest(path) != then for path, then in files.items())
        return edited or any(map(find, self.missing))

    def check_values(self) -> None:
        """Note a problem if the module was changed while nothing was watching."""
        now = global_values(sys.modules[self.spec.name])
        if not self.problem and (changed := now.items() ^ self.values.items()):
            value = f"{self.spec.name}.{min(changed)[0]}"
            self.problem = f"{value}, as imported here, differs from its file (restart Python)"


_imported: dict[str, Imported] = {}


class _Importer(SourceFileLoader):
    """Finds the user's modules as Python does, and watches their import."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path, target)
        if spec and type(spec.loader) is SourceFileLoader and is_users_file(spec.origin):
            spec.loader = cls(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        _run(module)


@contextmanager
def _watching(uses: Uses) -> Iterator[None]:
    clear_caches()
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _Importer)
    try:
        with watching(uses, on_import=imported):
            yield
    finally:
        sys.meta_path.remove(_Importer)


@contextmanager
def observing(uses: Uses | None = None) -> Iterator[None]:
    """Import again whatever was edited, and then record what this block uses."""
    _import_edits()
    uses = uses or Uses()
    try:
        with _watching(uses):
            yield
    finally:
        for name, record in list(_imported.items()):
            if record.is_current() and (now := global_values(sys.modules[name])) != record.values:
                # It may now hold what the block read, and hand that on to any other model.
                record.values = now
                record.uses.modules |= uses.modules
                record.uses.files |= uses.files
                record.uses.starts_process |= uses.starts_process


def imported(name: str) -> Imported:
    """The record of one of the user's modules, which must be in `sys.modules`."""
    module = sys.modules[name]
    if name not in _imported or not _imported[name].is_current():
        _run_copy(module)
    if _imported[name].is_outdated:
        try:
            _run(module)  # In place, so that a notebook's name for it stays right.
        except (Exception, SystemExit) as error:
            _imported[name].is_outdated = True
            message = f"{module.__file__} was edited and cannot be imported: {error!r}"
            raise VdnetError(message) from error
    return _imported[name]


def _run(module: ModuleType) -> None:
    """Run a module's file in it, and record what that uses."""
    spec: Any = module.__spec__
    record = _imported[spec.name] = Imported(spec, file_digest(spec.origin))
    if isinstance(spec.loader, SourceFileLoader):
        # Python's cached bytecode would miss an edit of the same size in the same second.
        code = spec.loader.source_to_code(spec.loader.get_data(spec.origin), spec.origin)
        with _watching(record.uses):
            exec(code, vars(module))
    else:
        with _watching(record.uses):
            spec.loader.exec_module(module)
    record.values = global_values(module)
    record.missing = {name for name in record.uses.modules if not find(name)}


def _run_copy(module: ModuleType) -> None:
    """Learn what a module used, although nothing watched its import, by importing a copy."""
    spec: Any = module.__spec__
    record = _imported[spec.name] = Imported(spec, file_digest(spec.origin))
    if getattr(spec, "_initializing", False):
        record.problem = f"{spec.name} is still being imported"
        return
    try:
        copy = module_from_spec(spec)
        # An import also gives a package the names of its modules.
        vars(copy).update((k, v) for k, v in vars(module).items() if isinstance(v, ModuleType))
        _run(copy)
    except (Exception, SystemExit) as error:
        _imported[spec.name].problem = f"{spec.name} cannot be imported again ({error!r})"
    record = _imported[spec.name]
    record.check_values()
    if record.problem and any(map(_was_edited_since_import, {spec.name, *record.uses.modules})):
        record.is_outdated = True


def _was_edited_since_import(name: str) -> bool:
    """Python's import brings the cached bytecode up to date, so a later edit shows against it."""
    if file := file_of(name):
        with suppress(OSError):
            return Path(file).stat().st_mtime > Path(cache_from_source(file)).stat().st_mtime
    return False


def _import_edits() -> None:
    """Import again each module whose files have changed, and each that imports such a module."""
    importlib.invalidate_caches()
    outdated = {name for name, record in _imported.items() if record.is_edited()}
    while users := {n for n, r in _imported.items() if r.uses.modules & outdated} - outdated:
        outdated |= users
    for name, record in list(_imported.items()):
        if not record.is_current():
            del _imported[name]
        elif name in outdated:
            record.is_outdated = True
        else:
            record.check_values()
    for name in list(_imported):
        with suppress(VdnetError):  # It is raised again if a model needs the module.
            imported(name)
