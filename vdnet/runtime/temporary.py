"""Temporary folders for patients' signals, which do not outlive their process.

Three things see to that, and none needs a signal handler. A folder is deleted with its object. If
the process is killed, a small second process deletes it. If that is killed too, or the power
fails, the next run finds that nobody holds the folder's lock any more.
"""

from __future__ import annotations

import errno
import os
import platform
import shutil
import subprocess
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir, mkdtemp
from typing import IO, cast

from vdnet.errors import VdnetError

_PREFIX = "vdnet-"
_LOCK = "vdnet-temporary.lock"
"""A file that the folder's process keeps locked. Once it is, it holds the machine's name."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CLEANER = """
import os, shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
for folder in sys.stdin.buffer.read().split(b"\\0")[:-1]:
    shutil.rmtree(os.fsdecode(folder), ignore_errors=True)
"""
"""A program that waits for the process that started it to end, and deletes the folders it named."""


class NoTemporaryRoom(VdnetError):
    """The temporary folder is full. This is no fault of the file that was being read."""


@contextmanager
def needing_room(purpose: str) -> Iterator[None]:
    """Report a full disk within the block as a full temporary folder."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise NoTemporaryRoom(
            f"The temporary folder {gettempdir()} is too full to {purpose} ({error.strerror}). "
            "Make room there, or set the environment variable TMPDIR to a folder with more."
        ) from error


class TemporaryFolder:
    """A private, empty folder at `path`, deleted with this object or after its `with` block."""

    def __init__(self) -> None:
        cleaner = _cleaner_input(os.getpid())
        with needing_room("work in"):
            top = Path(mkdtemp(prefix=_PREFIX))
            with suppress(BrokenPipeError):  # Without the cleaner, the next run does its work.
                cleaner.write(os.fsencode(top) + b"\0")
            lock = (top / _LOCK).open("xb", buffering=0)
            self.delete = weakref.finalize(self, _delete_folder, top, lock, os.getpid())
            if _take_lock(lock):
                lock.write(platform.node().encode())
            self.path = top / "files"
            self.path.mkdir()

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.delete()


def remove_abandoned_folders() -> None:
    """Delete the temporary folders of this user's runs on this machine that have died."""
    with suppress(OSError):
        for folder in Path(gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if _is_abandoned(folder):
                    shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    # Windows gives each user a temporary folder of their own.
    if sys.platform != "win32" and folder.lstat().st_uid != os.getuid():
        return False
    with (folder / _LOCK).open("r+b") as lock:
        is_free = lock.read() == platform.node().encode() and _take_lock(lock)
    if is_free and sys.platform == "win32":
        (folder / _LOCK).unlink()  # This fails while a run has the file open.
    return is_free


def _take_lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed. That fails if it is locked, or if its drive has no locks."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@cache
def _cleaner_input(_pid: int) -> IO[bytes]:
    """Start the cleaner of this process, and return the pipe that takes the folders' paths."""
    remove_abandoned_folders()
    command = [sys.executable, "-I", "-S", "-c", _CLEANER]
    cleaner = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, start_new_session=True)
    weakref.finalize(cleaner, _await_cleaner, cleaner)  # At exit, after those of the folders.
    return cast("IO[bytes]", cleaner.stdin)


def _await_cleaner(cleaner: subprocess.Popen[bytes]) -> None:
    if sys.platform != "win32":  # Windows cannot delete a mapped file until this process has ended.
        with suppress(subprocess.TimeoutExpired):  # A forked child may still hold the pipe.
            cleaner.communicate(timeout=1)


def _delete_folder(folder: Path, lock: IO[bytes], creator_pid: int) -> None:
    lock.close()
    if os.getpid() == creator_pid:  # A forked child leaves the folder to its parent.
        shutil.rmtree(folder, ignore_errors=True)
