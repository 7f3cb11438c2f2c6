"""Claiming an output file or folder before a job does any work, and locking it meanwhile."""

from __future__ import annotations

import os
import re
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from tempfile import TemporaryFile

from vdnet.errors import VdnetError
from vdnet.runtime.storage import explain_write_errors

LOCK_SUFFIX = ".vdnet-lock"
_locks_taken: set[tuple[int, Path]] = set()
"""The locks that this process has taken, each with the id of its thread."""
_WFDB_ENDING = re.compile(r"(?i)\.(hea|dat|mat)(\.(gz|bz2|xz))?$")
_NAME_IN_WFDB_HEADER = re.compile(r"(?m)^[ \t]*([^#\s/]+)\s")
"""The first word of each line, which names a segment or a file of samples."""

AnyPath = str | os.PathLike[str]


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


@contextmanager
def claim_file(
    path: AnyPath | None, overwrite: bool, inputs: Iterable[AnyPath | None] = ()
) -> Iterator[None]:
    """Reserve an output file for a job's length: `with claim_file(out, overwrite, inputs):`.

    It stops the job at once if the file cannot be written, or another run is writing it. Claims of
    one path may nest.

    Args:
        path: The output file. With None, nothing is claimed.
        overwrite: Whether an existing file may be replaced.
        inputs: The job's input files, which are never replaced. Any file of a WFDB record stands
            for the whole record.
    """
    if path is None:
        yield
        return
    path = Path(path)
    with explain_write_errors(path):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise VdnetError(f"Cannot write {path}: it is {kind}. Name a file with --out.")
        refuse_inputs(path, inputs)
    with locked(path, path.parent / f".{path.name[-60:]}{LOCK_SUFFIX}"):
        refuse_overwrite(path, overwrite)
        yield


@contextmanager
def claim_folder(
    path: AnyPath | None,
    overwrite: bool,
    inputs: Iterable[AnyPath | None] = (),
    writes: Sequence[str] = ("*",),
) -> Iterator[None]:
    """Reserve an output folder as `claim_file` does a file. The folder exists meanwhile.

    `overwrite` lets it already hold something. `writes` are patterns for what the job may replace
    or delete there, such as `tables/*.csv`. An input may lie in the folder if it matches none.
    """
    if path is None:
        yield
        return
    path = Path(path)
    with explain_write_errors(path):
        refuse_inputs(path, inputs, writes)
        if path.exists() and not path.is_dir():
            raise VdnetError(f"{path} already exists, and is no folder. Choose another --out.")
    with locked(path, path / LOCK_SUFFIX):
        refuse_overwrite(path, overwrite)
        yield


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    """Stop if `path` already holds something and `overwrite` is false."""
    if not overwrite and (path.is_file() or (path.is_dir() and not is_empty(path))):
        raise VdnetError(f"{path} already exists. Choose another --out, or add --overwrite.")


def refuse_inputs(
    path: Path, inputs: Iterable[AnyPath | None], writes: Sequence[str] = ("*",)
) -> None:
    """Stop if writing the file `path`, or `writes` in the folder `path`, would replace an input.

    The claims call this. A job calls it again for inputs that it learns of later.
    """
    if not path.exists():
        return
    for file in _input_files(inputs):
        if file.samefile(path):
            raise VdnetError(f"{path} is the input. Choose another place for the result.")
        # If the input is a link, both the link and its target must stay.
        link, target = file.parent.resolve() / file.name, file.resolve()
        if _would_be_written(link, path, writes) or _would_be_written(target, path, writes):
            raise VdnetError(
                f"{file} is an input, which the results in {path} could replace. "
                "Choose another --out."
            )


def is_empty(folder: Path) -> bool:
    """Whether a folder holds nothing but lock files."""
    return all(file.name.endswith(LOCK_SUFFIX) for file in folder.iterdir())


def _input_files(inputs: Iterable[AnyPath | None]) -> Iterator[Path]:
    for path in dict.fromkeys(Path(each) for each in inputs if each is not None):
        yield from (file for file in _with_wfdb_record(path) if file.is_file())


def _would_be_written(file: Path, folder: Path, patterns: Sequence[str]) -> bool:
    """Whether `file` lies in `folder` under a name that matches one of `patterns`."""
    for parent in file.parents:
        if parent.samefile(folder):
            name = file.relative_to(parent).as_posix().lower()
            if any(fnmatchcase(name, pattern.lower()) for pattern in patterns):
                return True
    return False


def _with_wfdb_record(path: Path) -> set[Path]:
    """Return a file and, if it belongs to a WFDB record, all the record's headers and samples."""
    record_name = _WFDB_ENDING.sub("", path.name)
    if record_name == path.name and path.exists():
        return {path}
    files, to_visit, visited = {path}, [record_name], set()
    while to_visit:
        name = to_visit.pop()
        visited.add(name)
        for kind, compression in product(("", ".dat", ".hea"), ("", ".gz", ".bz2", ".xz")):
            file = path.parent / (name + kind + compression)
            with suppress(OSError):
                if not file.is_file():
                    continue
                files.add(file)
                if kind == ".hea" and not compression:
                    header = file.read_text("utf-8", "replace")
                    to_visit += set(_NAME_IN_WFDB_HEADER.findall(header)) - visited
    has_header = any(".hea" in file.name for file in files)
    return files if has_header else {path}
