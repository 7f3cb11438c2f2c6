"""The user's modules as this process holds them, which in a notebook may not be as their files are.

An edited module is imported again. One that was changed in memory is noticed by its global values.
"""

from __future__ import annotations

import copy
import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from vdnet.evaluation.code import watch
from vdnet.evaluation.code.modules import file_digest, file_of, find, with_packages
from vdnet.evaluation.code.values import global_values
from vdnet.evaluation.code.watch import Owner, Uses

_OUTDATED = "outdated"
"""Stands for the digest of a file that is no longer what the module was imported from."""


@dataclass
class Imported:
    """One import of one of the user's modules.

    Attributes:
        digest: That of its file when it was imported.
        first_values: The digests of its global values just after the import.
        last_values: The same, when it last ran under a watch.
        missing: The modules that it tried to import, and that did not exist.
        changed_value: A global name whose value was changed while nothing was watching.
        unobserved: Why it is not known what its import did, if so.
        error: What importing it again after an edit raised.
        depends_on: The digests of the files that its models declare, which it may have read.
    """

    module: ModuleType
    spec: ModuleSpec | None
    file: str
    digest: str
    first_values: dict[str, str]
    last_values: dict[str, str]
    missing: set[str]
    changed_value: str | None = None
    unobserved: str | None = None
    error: BaseException | None = None
    depends_on: dict[str, str] = field(default_factory=dict)

    @property
    def problem(self) -> str | None:
        """Why its file and what it was seen to use may not be all that it depends on."""
        name = self.module.__name__
        if self.changed_value:
            return (
                f"{name}.{self.changed_value}, as imported here, differs from what its file gives "
                "(restart Python)"
            )
        return f"{name} {self.unobserved}" if self.unobserved else None

    def has_state(self) -> bool:
        """Whether its functions have kept anything, such as the content of a file."""
        values, caches = global_values(self.module)
        return values != self.first_values or any(each.cache_info().currsize for each in caches)

    def uses(self) -> list[Uses]:
        """What any code that imports it depends on."""
        kinds = ("import", "calls") if self.has_state() else ("import",)
        return [watch.uses[kind, self.file] for kind in kinds]

    def is_edited(self) -> bool:
        files = [{self.file: self.digest}, self.depends_on, *(each.files for each in self.uses())]
        changed = any(file_digest(path) != then for each in files for path, then in each.items())
        return changed or any(map(find, self.missing))

    def compare_values(self) -> None:
        values, caches = global_values(self.module)
        for cached in caches:  # So that what they hold is read again, under the watch.
            cached.cache_clear()
        changed = [name for name, then in self.last_values.items() if values.get(name) != then]
        self.changed_value = next(iter(changed), None)


_imported: dict[str, Imported] = {}
_importing_copies = threading.Lock()


@contextmanager
def observing(owner: Owner | None = None) -> Iterator[None]:
    """Watch the user's code in this block, after importing again whatever was edited."""
    outermost = not watch.is_watching()
    with watch.watching(sys._getframe(2), owner, _on_import):  # The frame between is contextlib's.
        if outermost:
            watch.executed.clear()
            _import_edits()
            for record in _imported.values():
                record.compare_values()
            _forget_edited_files()
        try:
            yield
        finally:
            for record in _imported.values() if outermost else ():
                if not record.changed_value:
                    record.last_values, _ = global_values(record.module)


def imported(name: str) -> Imported:
    """The record of one of the user's imported modules. Call this under a watch."""
    if not _is_current(name):
        if _is_being_imported(name):  # It is the module that called vdnet.
            _register(name, sys.modules[name]).unobserved = "is still being imported"
        elif file_of(name) in watch.executed:
            _register(name, sys.modules[name])
        else:
            _observe_import(name)
    return _imported[name]


def _on_import(name: str) -> None:
    """Record a module and its packages at once, before their functions can change their values."""
    for each in sorted(with_packages([name])) if not _importing_copies.locked() else ():
        if file_of(each) and not _is_being_imported(each):
            imported(each)


def _is_being_imported(name: str) -> bool:
    return getattr(sys.modules[name].__spec__, "_initializing", False)


def _is_current(name: str) -> bool:
    record, module = _imported.get(name), sys.modules.get(name)
    return record is not None and record.module is module and record.spec is module.__spec__


def _register(name: str, fresh: ModuleType) -> Imported:
    """Record a module. `fresh` is it or a copy, just after the import."""
    module, (values, _) = sys.modules[name], global_values(fresh)
    file = str(module.__file__)
    content = watch.executed.pop(file, None) or file_digest(file)
    missing = {each for each in watch.uses["import", file].modules if not find(each)}
    _imported[name] = Imported(module, module.__spec__, file, content, values, values, missing)
    return _imported[name]


def _observe_import(name: str) -> None:
    """Learn what a module did as it was imported, before anything watched, from a second import."""
    outdated = {each for each in list(sys.modules) if file_of(each) and _edited_since_import(each)}
    try:
        copies = {name: sys.modules[name]} | _import_copies(name)
    except (Exception, SystemExit) as error:
        _register(name, sys.modules[name]).unobserved = f"cannot be imported again ({error!r})"
        return
    records = {
        each: _register(each, fresh)
        for each, fresh in copies.items()
        if file_of(each) and not _is_current(each)
    }
    for each, record in records.items():
        record.compare_values()
        if record.changed_value and each in outdated:
            record.digest = _OUTDATED
    if any(record.digest == _OUTDATED for record in records.values()):
        _import_edits()


def _edited_since_import(name: str) -> bool:
    """Every import brings the cached bytecode up to date, so a later edit shows against it."""
    with suppress(OSError, TypeError):
        spec: Any = sys.modules[name].__spec__
        return Path(spec.origin).stat().st_mtime > Path(spec.cached).stat().st_mtime
    return False


def _import_copies(name: str) -> dict[str, ModuleType]:
    """Import a module and the user's modules that it needs anew, leaving the real ones alone."""

    def users_modules() -> list[str]:
        return [each for each in list(sys.modules) if (file_of(each) or "").endswith(".py")]

    def find_spec(each: str, *_: object) -> ModuleSpec | None:
        return copy.copy(real[each].__spec__) if each in real else None

    real = {each: sys.modules.pop(each) for each in users_modules()}
    sys.meta_path.insert(0, finder := SimpleNamespace(find_spec=find_spec))
    executed = dict(watch.executed)
    try:
        with _importing_copies:
            importlib.import_module(name)
    finally:
        watch.executed = executed
        sys.meta_path.remove(finder)
        copies = {each: sys.modules.pop(each) for each in users_modules()}
        sys.modules.update(real)
        for each, module in real.items():  # A package with no file now holds the copy.
            package, _, member = each.rpartition(".")
            if each in copies and package in sys.modules.keys() - real.keys():
                setattr(sys.modules[package], member, module)
    return copies


def _import_edits() -> None:
    """Import again each module whose files have changed, and each that imports such a module."""
    importlib.invalidate_caches()
    for name in [name for name in _imported if not _is_current(name)]:
        _forget(_imported.pop(name))
    imports = {
        name: {module for each in record.uses() for module in each.modules}
        for name, record in _imported.items()
    }
    stale = {name for name, record in _imported.items() if record.is_edited()}
    while importers := {name for name in imports.keys() - stale if imports[name] & stale}:
        stale |= importers
    in_order = [name for name in sys.modules if name in stale]  # As their imports finished.
    for name in in_order:
        _import_again(name)
    for position, name in enumerate(in_order):  # An edit can make a module import a later one.
        record = _imported[name]
        if record.error or watch.uses["import", record.file].modules & {*in_order[position + 1 :]}:
            _import_again(name)


def _forget_edited_files() -> None:
    """A function that read such a file will read it again: whatever kept it has been renewed."""
    for (kind, _), seen in watch.uses.items():
        if kind in ("calls", "function"):
            seen.files = {p: then for p, then in seen.files.items() if file_digest(p) == then}


def _forget(record: Imported) -> None:
    for kind in ("import", "calls"):
        watch.uses.pop((kind, record.file), None)


def _import_again(name: str) -> None:
    """Run a module's file in the module itself, so that a notebook's name for it stays right."""
    record = _imported[name]
    _forget(record)
    for cached in global_values(record.module)[1]:
        cached.cache_clear()
    try:
        record.spec.loader.exec_module(record.module)  # type: ignore[union-attr]
    except (Exception, SystemExit) as error:
        record.digest, record.error = _OUTDATED, error
    else:
        _register(name, record.module)
