"""Watching which modules the user's code imports and which files it reads, as it runs.

Python's audit hook reports files and new processes. It reports a module only when it is first
imported, so the two functions that every import goes through are wrapped as well.
"""

from __future__ import annotations

import builtins
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import resolve_name
from pathlib import Path
from traceback import walk_stack
from types import FrameType
from typing import Any

from vdnet.runtime.array_store import StoredList
from vdnet.runtime.digests import file_digest, is_users_file, users_file_of

_FILE_EVENTS = {"open", "sqlite3.connect", "ctypes.dlopen"}
_FOLDER_EVENTS = {"os.listdir", "os.scandir"}
_PROCESS_EVENTS = {"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.fork"}
_EVENTS = _FILE_EVENTS | _FOLDER_EVENTS | _PROCESS_EVENTS
_IGNORED_READERS = {
    *("importlib._bootstrap", "importlib.metadata", "linecache", "numba.core.caching"),
    *(file_digest.__module__, StoredList.__module__, "vdnet.harness.dependencies.imported"),
}
"""What these read, as when they import a library or print a traceback, is no input of a model."""


@dataclass
class Usage:
    """What some code was seen to use. `files` has each file's digest when it was last opened."""

    modules: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)
    starts_process: bool = False


@dataclass(eq=False)
class _Watch:
    """One `watching` block. It ignores `other_threads`, which were running before it began."""

    usage: Usage
    on_import: Callable[[str], object]
    other_threads: set[threading.Thread]
    began: float = field(default_factory=time.time)
    written: set[Path] = field(default_factory=set)


_watches: list[_Watch] = []
_has_hook = False


@contextmanager
def watching(usage: Usage, on_import: Callable[[str], object]) -> Iterator[None]:
    """Record in `usage` what this block does, with the threads that it starts.

    `on_import` is told the name of each of the user's modules that the block imports.
    """
    global _has_hook
    if not _has_hook:  # Python cannot remove a hook. This one does nothing outside a watch.
        sys.addaudithook(_audit)
        _has_hook = True
    bootstrap: Any = sys.modules["importlib._bootstrap"]
    usual_import, usual_gcd_import = builtins.__import__, bootstrap._gcd_import

    def import_statement(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        try:
            return usual_import(name, globals, locals, fromlist, level)
        finally:
            _note_import(sys._getframe(1), "." * level + name, fromlist or ())

    def import_module(name: str, package: str | None = None, level: int = 0) -> Any:
        try:
            return usual_gcd_import(name, package, level)
        finally:
            _note_import(sys._getframe(2), resolve_name("." * level + name, package), ())

    if not _watches:
        builtins.__import__, bootstrap._gcd_import = import_statement, import_module
    watch = _Watch(usage, on_import, set(threading.enumerate()) - {threading.current_thread()})
    _watches.append(watch)
    try:
        yield
    finally:
        _watches.remove(watch)
        if builtins.__import__ is import_statement:
            builtins.__import__, bootstrap._gcd_import = usual_import, usual_gcd_import


def _current_watch() -> _Watch | None:
    """Return the innermost watch that covers this thread, if there is one."""
    thread = threading.current_thread()
    return next((watch for watch in _watches[::-1] if thread not in watch.other_threads), None)


def _is_users_module(module: str) -> bool:
    return module == "__main__" or bool(users_file_of(module))


def _note_import(importer: FrameType, name: str, members: Any) -> None:
    """Record an import that is of a user's module, or made by one."""
    watch = _current_watch()
    if watch is None:
        return
    with suppress(ImportError):
        name = resolve_name(name, importer.f_globals.get("__package__"))
    # Neither multiprocessing nor joblib raises an audit event. Both import this to start a process.
    if ".popen_" in name and importer.f_code.co_name == "_Popen":
        watch.usage.starts_process = True
    elif users_file_of(name) or _is_users_module(importer.f_globals.get("__name__", "")):
        submodules = {f"{name}.{member}" for member in members} & sys.modules.keys()
        names = {name, *submodules}
        watch.usage.modules |= names
        for module in filter(users_file_of, sorted(names)):
            watch.on_import(module)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    """Record an audit event in the current watch, if it is the watched code's own doing."""
    if event not in _EVENTS:
        return
    watch = _current_watch()
    if watch is None:
        return
    through_library = False
    for frame, _ in walk_stack(sys._getframe(1)):
        module = str(frame.f_globals.get("__name__"))
        if module in _IGNORED_READERS:
            return
        if _is_users_module(module):
            break
        through_library |= module.partition(".")[0] not in sys.stdlib_module_names
    if through_library and event not in _FILE_EVENTS:
        return  # Libraries list folders and start processes to look at the machine.
    if event in _PROCESS_EVENTS:
        watch.usage.starts_process = True
    elif isinstance(arguments[0], str | bytes | os.PathLike):
        _note_file(watch, event, arguments)


def _note_file(watch: _Watch, event: str, arguments: tuple[Any, ...]) -> None:
    """Record a file that is read or a folder that is listed, and remember a file that is made."""
    path = Path(os.fsdecode(arguments[0]))
    flags = arguments[2] if event == "open" else os.O_RDONLY
    if flags & (os.O_TRUNC | os.O_EXCL):
        watch.written.add(path.absolute())
        return
    opens_folder = event == "open" and os.path.isdir(path)  # noqa: PTH112
    if not flags & os.O_WRONLY and not opens_folder and _can_be_input(path.absolute(), watch):
        watch.usage.files[str(path)] = file_digest(path)


def _can_be_input(path: Path, watch: _Watch) -> bool:
    """Whether a file is the user's: not the system's, a library's, or made by the watched code."""
    if path in watch.written or str(path).startswith(("/proc/", "/sys/", "/dev/")):
        return False
    with suppress(OSError, ValueError):  # What C code wrote can be told only by its place and age.
        if path.is_relative_to(tempfile.gettempdir()) and path.stat().st_mtime > watch.began:
            return False
    return is_users_file(str(path))
