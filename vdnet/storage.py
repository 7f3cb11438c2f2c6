"""Writing results: whole or not at all, over nothing unasked, and with text that stays text."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
import shutil
import subprocess
import sys
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile, mkdtemp
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_LOCK = ".vdnet-lock"
_PACKED = ("", ".gz", ".bz2", ".xz")
_claimed: set[tuple[int, Path]] = set()
"""The locks that this process holds, each with its thread."""

_ROWS_AT_ONCE = 100_000
_CLEANER = """
import shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.stdin.read()
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""
"""A program that waits for the process that started it to end, and then deletes a folder."""

Place = str | os.PathLike[str]


def protect_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unprotect_text(text: str) -> str:
    """Undo `protect_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    scratch = path.parent / f".{uuid.uuid4().hex[:12]}.part{path.suffix}"
    try:
        with _as_unwritable(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `path` only if the block succeeds."""
    with _as_unwritable(path):
        path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".part-", dir=path) as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(path / file.name)


class TemporaryFolder:
    """A private folder for patients' signals, deleted with this object or after its `with` block.

    A process that is killed cleans up nothing, so a small second process stands by to do it.
    """

    def __init__(self) -> None:
        self.path = Path(mkdtemp(prefix="vdnet-"))
        command = [sys.executable, "-I", "-S", "-c", _CLEANER, str(self.path)]
        cleaner = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        self._delete = weakref.finalize(self, _delete_folder, self.path, cleaner, os.getpid())

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self._delete()


def _delete_folder(path: Path, cleaner: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() != owner:  # A forked child leaves the folder to its parent.
        return
    shutil.rmtree(path, ignore_errors=True)
    if not path.exists():  # Windows cannot delete a mapped file, so there the cleaner stays.
        with cleaner:
            cleaner.kill()


@contextmanager
def _as_unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise VdnetError(
            f"Cannot write {path}: {cause}. Choose another place with --out."
        ) from error


@contextmanager
def claim_file(
    path: Place | None, overwrite: bool, inputs: Iterable[Place | None] = ()
) -> Iterator[None]:
    """Guard an output file for a job's whole length: `with claim_file(out, overwrite, inputs):`.

    Before any work is done it stops if the file is one of `inputs`, even with `overwrite`, exists
    unasked, cannot be written, or is being written by another run. Any file of a WFDB record
    stands for the whole record. With no `path` it does nothing, and claims of one path may nest.
    """
    if path is None:
        yield
        return
    path = Path(path)
    with _as_unwritable(path):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise VdnetError(f"Cannot write {path}: it is {kind}. Name a file with --out.")
        refuse_inputs(path, inputs)
    with _locked(path, path.parent / f".{path.name[-60:]}{_LOCK}"):
        refuse_overwrite(path, overwrite)
        yield


@contextmanager
def claim_folder(
    path: Place | None,
    overwrite: bool,
    inputs: Iterable[Place | None] = (),
    writes: Sequence[str] = ("*",),
) -> Iterator[None]:
    """`claim_file` for an output folder, which exists while it is claimed.

    `writes` has patterns for what the job may replace or delete in it, such as `tables/*.csv`.
    An input may lie in the folder only under another name.
    """
    if path is None:
        yield
        return
    path = Path(path)
    with _as_unwritable(path):
        refuse_inputs(path, inputs, writes)
        if path.exists() and not path.is_dir():
            raise VdnetError(f"{path} already exists, and is no folder. Choose another --out.")
    with _locked(path, path / _LOCK):
        refuse_overwrite(path, overwrite)
        yield


class Busy(VdnetError):
    """Another run has claimed the place."""


def refuse_inputs(
    path: Path, inputs: Iterable[Place | None], writes: Sequence[str] = ("*",)
) -> None:
    """Stop if writing the file `path`, or `writes` in the folder `path`, would replace an input.

    The claims call this; a job calls it again for inputs that it learns of later.
    """
    if not path.exists():
        return
    given = dict.fromkeys(Path(source) for source in inputs if source is not None)
    for source in (file for each in given for file in _with_record(each) if file.is_file()):
        if source.samefile(path):
            raise VdnetError(f"{path} is the input. Choose another place for the result.")
        # Both a link and the file that it leads to must stay.
        for file in (source.parent.resolve() / source.name, source.resolve()):
            within = (file.relative_to(up) for up in file.parents if up.samefile(path))
            if any(fnmatchcase(n.as_posix().lower(), w.lower()) for n in within for w in writes):
                raise VdnetError(
                    f"{source} is an input, which the results in {path} could replace. "
                    "Choose another --out."
                )


def _with_record(path: Path) -> set[Path]:
    """A file and, if it belongs to a WFDB record, the record's headers and samples."""
    stem = re.sub(r"(?i)\.(hea|dat|mat)(\.(gz|bz2|xz))?$", "", path.name)
    files, names, seen = {path}, [stem] if stem != path.name or not path.exists() else [], set()
    while names:
        seen.add(name := names.pop())
        for end in (kind + packed for kind in ("", ".dat", ".hea") for packed in _PACKED):
            with suppress(OSError):
                if (file := path.parent / (name + end)).is_file():
                    files.add(file)
                    text = file.read_text("utf-8", "replace") if end == ".hea" else ""
                    names += set(re.findall(r"(?m)^[ \t]*([^#\s/]+)\s", text)) - seen
    return files if any(".hea" in file.name for file in files) else {path}


@contextmanager
def _locked(path: Path, lock: Path) -> Iterator[None]:
    """Hold `lock`, which the system frees if the process dies. Leave nothing of it behind."""
    if (key := (threading.get_ident(), lock.resolve())) in _claimed:
        yield
        return
    made: list[Path] = []
    try:
        with _as_unwritable(path):
            made = [folder for folder in lock.parents if not folder.exists()]
            lock.parent.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=lock.parent).close()
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError("it is read-only")
            handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if not _take(handle, lock):
            os.close(handle)
            raise Busy(f"Another run is writing {path}. Let it finish, or choose another --out.")
        _claimed.add(key)
        try:
            yield
        finally:
            _claimed.discard(key)
            if sys.platform == "win32":  # Which cannot delete an open file.
                os.close(handle)
            with suppress(OSError):
                lock.unlink()
            if sys.platform != "win32":
                os.close(handle)
    finally:
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def _take(handle: int, lock: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(handle), lock.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:  # Some network drives have no locks.
        return True


def is_empty(folder: Path) -> bool:
    """Whether a folder holds nothing but claims."""
    return all(file.name.endswith(_LOCK) for file in folder.iterdir())


def refuse_overwrite(
    path: Path | None, overwrite: bool, inputs: Iterable[Path | None] = ()
) -> None:
    """Stop if `path` is a file or a folder with something in it. Jobs use the claims instead."""
    if path is None or not path.exists():
        return
    refuse_inputs(path, inputs, writes=())
    if not overwrite and (path.is_file() or (path.is_dir() and not is_empty(path))):
        raise VdnetError(f"{path} already exists. Choose another --out, or add --overwrite.")


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path | None, text: str) -> None:
    """Write UTF-8 to a file, or to standard output if `path` is None."""
    if path is None:
        sys.stdout.write(text)
        sys.stdout.flush()
    else:
        write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    write_text(path, json.dumps(as_json_types(content), indent=2, ensure_ascii=False) + "\n")


def as_json_types(value: Any) -> Any:
    """Nested containers and NumPy values as the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def without_paths(value: Any) -> Any:
    """Settings that are fit to leave the machine: any text that could be a path is dropped."""
    if isinstance(value, dict):
        return {key: without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item) for item in value]
    return "(a path)" if isinstance(value, str) and {"/", "\\"} & set(value) else value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV. None and NaN become empty cells, and no text can become a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_cell(v) for v in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table to a file, or to standard output if `path` is None."""
    write_text(path, csv_text([header]) + csv_text(rows))


def write_frame(path: Path | None, frame: pd.DataFrame) -> None:
    """`write_csv` for a data frame of any length."""
    if path is None:
        write_text(None, "".join(_csv_parts(frame)))
        return
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.writelines(part.encode("utf-8", "backslashreplace") for part in _csv_parts(frame))


def _csv_parts(frame: pd.DataFrame) -> Iterator[str]:
    for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        rows = frame.iloc[first : first + _ROWS_AT_ONCE]
        safe = rows.rename(columns=lambda name: protect_text(str(name)))
        for name in safe.select_dtypes(exclude=["number", "bool"]):
            safe[name] = safe[name].map({value: _cell(value) for value in safe[name].unique()})
        yield safe.to_csv(index=False, header=first == 0, float_format="%.13g", lineterminator="\n")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return protect_text(value)
    value = as_json_types(value)
    return f"{value:.13g}" if isinstance(value, float) else value
