"""Lock files, which keep two runs from writing to the same place."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from vdnet.errors import VdnetError
from vdnet.storage.atomic_write import explain_write_errors

LOCK_SUFFIX = ".vdnet-lock"
_locks_taken: set[tuple[int, Path]] = set()
"""The locks that this process has taken, each with the id of its thread."""


class Busy(VdnetError):
    """Another run is writing to the same place."""


@contextmanager
def locked(path: Path, lock: Path) -> Iterator[None]:
    """Reserve `path` for the block by locking the file `lock`.

    The system frees the lock if the process dies. Afterwards the lock file is removed, and so are
    the folders that were made for it, if they are empty. One thread may take a lock repeatedly.

    Raises:
        Busy: If another run has the lock.
    """
    key = threading.get_ident(), lock.resolve()
    if key in _locks_taken:
        yield
        return
    new_folders: list[Path] = []
    try:
        with explain_write_errors(path):
            new_folders = [folder for folder in lock.parents if not folder.exists()]
            handle = _open_lock_file(path, lock)
        if not _try_to_lock(handle, lock):
            os.close(handle)
            raise Busy(f"Another run is writing {path}. Let it finish, or choose another --out.")
        _locks_taken.add(key)
        try:
            yield
        finally:
            _locks_taken.discard(key)
            _remove_lock_file(handle, lock)
    finally:
        for folder in new_folders:
            with suppress(OSError):
                folder.rmdir()


def _open_lock_file(path: Path, lock: Path) -> int:
    """Check that `path` and the lock's folder can be written, and open the lock file."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=lock.parent).close()
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError("it is read-only")
    return os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)


def _remove_lock_file(handle: int, lock: Path) -> None:
    if sys.platform == "win32":  # Windows cannot delete an open file.
        os.close(handle)
    with suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(handle)


def _try_to_lock(handle: int, lock: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The run before may have deleted the file between our opening and our locking it.
        return os.path.samestat(os.fstat(handle), lock.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:  # Some network drives have no locks.
        return True
