"""Writing text, JSON and CSV files, each whole or not at all."""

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
_ROWS_AT_ONCE = 100_000


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    scratch = path.parent / f".{uuid.uuid4().hex[:12]}.part{path.suffix}"
    try:
        with explain_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `path` only if the block succeeds."""
    with explain_write_errors(path):
        path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".part-", dir=path) as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(path / file.name)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def explain_write_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a message that `path` cannot be written."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise VdnetError(
            f"Cannot write {path}: {cause}. Choose another place with --out."
        ) from error


def protect_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unprotect_text(text: str) -> str:
    """Undo `protect_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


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
    """Convert nested containers and NumPy values to the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def without_paths(value: Any) -> Any:
    """Replace any text that could be a path, in settings that will leave this machine."""
    if isinstance(value, dict):
        return {key: without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item) for item in value]
    if isinstance(value, str) and ("/" in value or "\\" in value):
        return "(a path)"
    return value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Format rows as CSV. None and NaN become empty cells, and no text can become a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_cell(v) for v in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table to a file, or to standard output if `path` is None."""
    write_text(path, csv_text([header]) + csv_text(rows))


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    """Write a data frame as `write_csv` would, in parts, so its text is never in memory whole."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
            rows = frame.iloc[first : first + _ROWS_AT_ONCE]
            safe = rows.rename(columns=lambda name: protect_text(str(name)))
            for name in safe.select_dtypes(exclude=["number", "bool"]):
                safe[name] = safe[name].map({value: _cell(value) for value in safe[name].unique()})
            text = safe.to_csv(
                index=False, header=first == 0, float_format="%.13g", lineterminator="\n"
            )
            file.write(text.encode("utf-8", "backslashreplace"))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return protect_text(value)
    value = as_json_types(value)
    return f"{value:.13g}" if isinstance(value, float) else value
