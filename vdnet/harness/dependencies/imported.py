"""Keeping the user's imported modules in step with their files, which a notebook does not.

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
from vdnet.harness.dependencies.values import clear_caches, global_values
from vdnet.harness.dependencies.watch import Usage, watching
from vdnet.runtime.digests import (
    file_digest,
    find_module,
    is_users_file,
    users_file_of,
)


@dataclass
class ImportRecord:
    """One import of one of the user's modules.

    Attributes:
        spec: The module's `ModuleSpec`.
        digest: The digest of its file when it was imported.
        usage: What its import used, and what any code used that has changed its global values.
        values: The digests of those values, as the watched code left them.
        missing: The modules that it tried to import, and that did not exist.
        declared: The digests of its models' `depends_on` files, which it may have read.
        is_outdated: Whether it must be imported again before it is next used.
        problem: Why it may depend on more than this, if so.
    """

    spec: Any
    digest: str
    usage: Usage = field(default_factory=Usage)
    values: dict[str, str] = field(default_factory=dict)
    missing: set[str] = field(default_factory=set)
    declared: dict[str, str] = field(default_factory=dict)
    is_outdated: bool = False
    problem: str | None = None

    def is_current(self) -> bool:
        """Whether the module has been neither removed nor reloaded since."""
        return getattr(sys.modules.get(self.spec.name), "__spec__", None) is self.spec

    def is_edited(self) -> bool:
        """Whether its file or any that it read has changed, or a missing module has appeared."""
        files = {self.spec.origin: self.digest, **self.declared, **self.usage.files}
        edited = any(file_digest(path) != then for path, then in files.items())
        return edited or any(map(find_module, self.missing))

    def check_values(self) -> None:
        """Note a problem if the module was changed while nothing was watching."""
        now = global_values(sys.modules[self.spec.name])
        changed = now.items() ^ self.values.items()
        if changed and not self.problem:
            value = f"{self.spec.name}.{min(changed)[0]}"
            self.problem = f"{value}, as imported here, differs from its file (restart Python)"


_records: dict[str, ImportRecord] = {}


class _WatchingImporter(SourceFileLoader):
    """Finds the user's modules as Python does, and watches their import."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path, target)
        if spec and type(spec.loader) is SourceFileLoader and is_users_file(spec.origin):
            spec.loader = cls(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        _execute(module)


@contextmanager
def _watching(usage: Usage) -> Iterator[None]:
    clear_caches()
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _WatchingImporter)
    try:
        with watching(usage, on_import=import_record):
            yield
    finally:
        sys.meta_path.remove(_WatchingImporter)


@contextmanager
def tracking_usage(usage: Usage | None = None) -> Iterator[None]:
    """Import again whatever was edited, and then record in `usage` what the block uses."""
    _reimport_edited()
    usage = usage or Usage()
    try:
        with _watching(usage):
            yield
    finally:
        for name, record in list(_records.items()):
            if not record.is_current():
                continue
            now = global_values(sys.modules[name])
            if now != record.values:
                # The module may now hold what the block read, and hand that on to any other model.
                record.values = now
                record.usage.modules |= usage.modules
                record.usage.files |= usage.files
                record.usage.starts_process |= usage.starts_process


def import_record(name: str) -> ImportRecord:
    """Return the record of a user's module in `sys.modules`, importing it again if need be."""
    module = sys.modules[name]
    if name not in _records or not _records[name].is_current():
        _execute_copy(module)
    if _records[name].is_outdated:
        try:
            _execute(module)  # In place, so that a notebook's name for it stays right.
        except (Exception, SystemExit) as error:
            _records[name].is_outdated = True
            message = f"{module.__file__} was edited and cannot be imported: {error!r}"
            raise VdnetError(message) from error
    return _records[name]


def _execute(module: ModuleType) -> None:
    """Run a module's file in it, and record what that uses."""
    spec: Any = module.__spec__
    record = _records[spec.name] = ImportRecord(spec, file_digest(spec.origin))
    if isinstance(spec.loader, SourceFileLoader):
        # Python's cached bytecode would miss an edit of the same size in the same second.
        code = spec.loader.source_to_code(spec.loader.get_data(spec.origin), spec.origin)
        with _watching(record.usage):
            exec(code, vars(module))
    else:
        with _watching(record.usage):
            spec.loader.exec_module(module)
    record.values = global_values(module)
    record.missing = {name for name in record.usage.modules if not find_module(name)}


def _execute_copy(module: ModuleType) -> None:
    """Learn what a module used, although nothing watched its import, by importing a copy."""
    spec: Any = module.__spec__
    record = _records[spec.name] = ImportRecord(spec, file_digest(spec.origin))
    if getattr(spec, "_initializing", False):
        record.problem = f"{spec.name} is still being imported"
        return
    try:
        copy = module_from_spec(spec)
        # An import also gives a package the names of its modules.
        vars(copy).update((k, v) for k, v in vars(module).items() if isinstance(v, ModuleType))
        _execute(copy)
    except (Exception, SystemExit) as error:
        _records[spec.name].problem = f"{spec.name} cannot be imported again ({error!r})"
    record = _records[spec.name]
    record.check_values()
    if record.problem and any(map(_was_edited_since_import, {spec.name, *record.usage.modules})):
        record.is_outdated = True


def _was_edited_since_import(name: str) -> bool:
    """Python's import brings the cached bytecode up to date, so a later edit shows against it."""
    if file := users_file_of(name):
        with suppress(OSError):
            return Path(file).stat().st_mtime > Path(cache_from_source(file)).stat().st_mtime
    return False


def _reimport_edited() -> None:
    """Import again each module whose files have changed, and each that imports such a module."""
    importlib.invalidate_caches()
    outdated = {name for name, record in _records.items() if record.is_edited()}
    while True:
        importers = {name for name, record in _records.items() if record.usage.modules & outdated}
        if importers <= outdated:
            break
        outdated |= importers
    for name, record in list(_records.items()):
        if not record.is_current():
            del _records[name]
        elif name in outdated:
            record.is_outdated = True
        else:
            record.check_values()
    for name in list(_records):
        with suppress(VdnetError):  # It is raised again if a model needs the module.
            import_record(name)
