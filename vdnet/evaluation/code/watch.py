"""Watching which modules the user's code imports and which files it reads, as it runs.

Python's audit hook reports files and new processes. It reports a module only when it is first
imported, so the two functions that every import goes through are wrapped as well.
"""

from __future__ import annotations

import builtins
import importlib
import os
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from vdnet.evaluation.array_store import StoredList
from vdnet.evaluation.code.modules import file_digest, file_of, is_users_file, users_file

Owner = tuple[str, str]
"""A kind of code and its name: ("import", file) for a module as it is imported, ("calls", file) for
its functions, ("function", place) for a function of a notebook or script, or ("model", key)."""

_FILE_EVENTS = {"open", "sqlite3.connect", "ctypes.dlopen"}
_FOLDER_EVENTS = {"os.listdir", "os.scandir"}
_PROCESS_EVENTS = {"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.fork"}
_EVENTS = {"exec", *_FILE_EVENTS, *_FOLDER_EVENTS, *_PROCESS_EVENTS}
_MACHINERY = {
    *("importlib._bootstrap", "importlib.metadata", "linecache", "numba.core.caching"),
    *(file_digest.__module__, StoredList.__module__),
}
"""What these do, as when they import a library or print a traceback, is no input of a model."""


@dataclass
class Uses:
    """What some code was seen to use. `files` has each file's digest when it was last opened."""

    modules: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)
    starts_process: bool = False


@dataclass(eq=False)
class _Watch:
    caller: FrameType
    owner: Owner | None
    on_import: Callable[[str], None]
    other_threads: set[threading.Thread]
    began: float = field(default_factory=time.time)
    written: set[Path] = field(default_factory=set)


uses: defaultdict[Owner, Uses] = defaultdict(Uses)
"""All that this process has seen. It outlasts a fold, as whatever the code has cached does."""
executed: dict[str, str] = {}
"""The user's module files that have just been run under a watch, with their digests."""
_watches: list[_Watch] = []
_in_hook = threading.local()


def function_owner(code: CodeType) -> Owner:
    return "function", f"{code.co_filename}:{code.co_firstlineno}:{code.co_qualname}"


def is_watching() -> bool:
    return bool(_watches)


@contextmanager
def watching(
    caller: FrameType, owner: Owner | None, on_import: Callable[[str], None]
) -> Iterator[None]:
    """Record in `uses` what the code in this block does, with the threads that it starts.

    Args:
        caller: The frame of the block. The user's code that led to it is not watched.
        owner: Is credited with everything, whoever's code does it.
        on_import: Is told the name of each module of the user's that has just been imported.
    """
    _add_audit_hook()
    other_threads = set(threading.enumerate()) - {threading.current_thread()}
    watch = _Watch(caller, owner, on_import, other_threads)
    bootstrap: Any = importlib._bootstrap  # type: ignore[attr-defined]
    usual = by_statement, by_name = builtins.__import__, bootstrap._gcd_import

    def import_statement(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        try:
            return by_statement(name, globals, locals, fromlist, level)
        finally:
            package = globals.get("__package__") if level and globals else None
            _note_import(sys._getframe(1), "." * level + name, package, fromlist)

    def import_module(name: str, package: str | None = None, level: int = 0) -> Any:
        try:
            return by_name(name, package, level)
        finally:
            _note_import(sys._getframe(2), "." * level + name, package, ())

    if not _watches:
        builtins.__import__, bootstrap._gcd_import = import_statement, import_module
    _watches.append(watch)
    try:
        yield
    finally:
        _watches.remove(watch)
        if builtins.__import__ is import_statement:
            builtins.__import__, bootstrap._gcd_import = usual


def _owner(frame: FrameType) -> Owner | None:
    """Whose code a frame runs. None if it is not the user's."""
    if file := users_file(frame.f_globals):
        return "import" if frame.f_code.co_name == "<module>" else "calls", file
    return function_owner(frame.f_code) if frame.f_globals.get("__name__") == "__main__" else None


def _callers(frame: FrameType | None, watch: _Watch) -> list[Uses]:
    """The records of all the user's code on the stack, since any of it may keep what it gets."""
    owners: list[Owner] = []
    while frame is not None and frame is not watch.caller:
        if owner := _owner(frame):
            owners.append(owner)
        elif not owners and frame.f_globals.get("__name__") in _MACHINERY:
            return []
        frame = frame.f_back
    return [uses[owner] for owner in (*owners, watch.owner) if owner]


def _is_users_call(frame: FrameType | None) -> bool:
    """Whether the user's code asked for it itself, through the standard library at most."""
    while frame is not None:
        if _owner(frame):
            return True
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in sys.stdlib_module_names:
            return False
        frame = frame.f_back
    return False


def _current_watch() -> _Watch | None:
    for watch in reversed(_watches):
        if threading.current_thread() not in watch.other_threads:
            return watch
    return None


def _note_import(importer: FrameType, name: str, package: str | None, members: Any) -> None:
    with suppress(ImportError):
        name = resolve_name(name, package)
    # Neither multiprocessing nor joblib raises an audit event. Both import this to start a process.
    starts_process = ".popen_" in name and importer.f_code.co_name == "_Popen"
    if not (starts_process or _owner(importer) or file_of(name)):
        return
    if watch := _current_watch():
        submodules = {f"{name}.{member}" for member in members or ()} & sys.modules.keys()
        for caller in _callers(importer, watch):
            if starts_process:
                caller.starts_process = True
            else:
                caller.modules |= {name, *submodules}
        for module in filter(file_of, (name, *submodules)):
            watch.on_import(module)


@cache
def _add_audit_hook() -> None:
    """Python cannot remove a hook, so it is added once, and does nothing outside a watch."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and not getattr(_in_hook, "now", False) and (watch := _current_watch()):
            _in_hook.now = True
            try:
                _note_event(sys._getframe().f_back, watch, event, arguments)
            finally:
                _in_hook.now = False

    sys.addaudithook(hook)


def _note_event(frame: FrameType | None, watch: _Watch, event: str, arguments: Any) -> None:
    if event == "exec":
        file = getattr(arguments[0], "co_filename", "")
        if file.endswith(".py") and is_users_file(file):
            executed[file] = file_digest(file)
    elif event in _PROCESS_EVENTS:
        for caller in _callers(frame, watch) if _is_users_call(frame) else ():
            caller.starts_process = True
    elif isinstance(arguments[0], str | bytes | os.PathLike):
        path = Path(os.fsdecode(arguments[0]))
        if event in _FOLDER_EVENTS:
            is_read = _is_users_call(frame)
        else:
            is_read = _is_read(path, arguments[2] if event == "open" else os.O_RDONLY, watch)
        if is_read and (callers := _callers(frame, watch)) and _can_be_input(path, watch):
            content = file_digest(path)
            for caller in callers:
                caller.files[str(path)] = content


def _is_read(path: Path, flags: int, watch: _Watch) -> bool:
    """Whether opening a file with these flags makes its present content matter."""
    if flags & (os.O_TRUNC | os.O_EXCL):
        watch.written.add(path.absolute())
        return False
    if flags & os.O_WRONLY:
        return False
    if path.suffix == ".pyc" and path.parent.name == "__pycache__" and is_users_file(str(path)):
        # Python then compiles the source. Its cache misses an edit of the same size and second.
        raise FileNotFoundError(path)
    return not os.path.isdir(path)  # noqa: PTH112 (Path.is_dir can raise.)


def _can_be_input(path: Path, watch: _Watch) -> bool:
    """Not so for a file of the system or of a library, nor for one that the code made itself."""
    path = path.absolute()
    if path in watch.written or str(path).startswith(("/proc/", "/sys/", "/dev/")):
        return False
    with suppress(OSError, ValueError):  # What C code wrote can be told only by its place and age.
        if path.is_relative_to(tempfile.gettempdir()) and path.stat().st_mtime > watch.began:
            return False
    return is_users_file(str(path))
