"""Writing results: whole or not at all, over nothing unasked, and with text that stays text."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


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
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `path` only if the block succeeds."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".part-", dir=path) as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(path / file.name)
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: OSError) -> VdnetError:
    cause = error.strerror or error
    return VdnetError(f"Cannot write {path}: {cause}. Choose another place with --out.")


def refuse_overwrite(path: Path | None, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Stop, before any work is done, if `path` is a file or a folder with something in it.

    None of `inputs` is overwritten even when asked.
    """
    if path is None or not path.exists():
        return
    if any(source.exists() and source.samefile(path) for source in inputs):
        raise VdnetError(f"{path} is the input. Choose another place for the result.")
    if not overwrite and (path.is_file() or (path.is_dir() and any(path.iterdir()))):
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
    write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n")


def plain(value: Any) -> Any:
    """Nested containers and NumPy values as the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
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
    safe = frame.rename(columns=lambda name: protect_text(str(name)))
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map({value: _cell(value) for value in safe[name].unique()})
    write_text(path, safe.to_csv(index=False, float_format="%.13g", lineterminator="\n"))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return protect_text(value)
    value = plain(value)
    return f"{value:.13g}" if isinstance(value, float) else value
