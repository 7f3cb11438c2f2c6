"""Adding rows to the manifest of a label folder. No row that it has is ever changed."""

from __future__ import annotations

import codecs
import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from vdnet.dataset import CREDIT_FILE
from vdnet.datasets.intervals import Interval
from vdnet.datasets.manifest import COLUMNS
from vdnet.datasets.opening import find_manifest
from vdnet.errors import VdnetError, warn
from vdnet.io.archives import path_in_archive
from vdnet.io.encoding import decode
from vdnet.io.files import reading
from vdnet.io.names import Label
from vdnet.io.table_files import names_manifest
from vdnet.io.tables.cells import decimal_mark
from vdnet.labelling.folder import REFERENCE_SUFFIX
from vdnet.labelling.manifest import MANIFEST, Entry
from vdnet.references.text_table import read_table
from vdnet.storage import protect_text, write_bytes, write_csv, write_text


def add_to_manifest(entries: Sequence[Entry], out: Path) -> None:
    """Append the rows of new entries to the manifest of `out`, and pass on the data's credit."""
    rows = [_row_cells(row, entry.name, out) for entry in entries for row in entry.rows]
    if not rows:
        return
    if (manifest := find_manifest(out)) is not None:
        _append(manifest, rows)
    else:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        write_csv(out / MANIFEST, columns, [[row.get(name) for name in columns] for row in rows])
    if entries[0].credit and not (out / CREDIT_FILE).exists():
        write_text(out / CREDIT_FILE, entries[0].credit)
    if any(entry.row.reading.invert for entry in entries):
        warn("A manifest cannot say --invert. Give it to every command that reads this folder.")


def _row_cells(row: Interval, name: str, out: Path) -> dict[str, str | float]:
    cells: dict[str, str | float | None] = {
        "patient": row.patient,
        "recording": _relative_path(row.recording, out),
        "reference": name + REFERENCE_SUFFIX,
        "start_s": row.start_s,
        "end_s": row.end_s,
        "fs": row.reading.fs,
        "channel": row.reading.channel,
        "co2_channel": row.reading.co2_channel,
        "delay_s": row.delay_s,
        "compressions": _relative_path(row.compressions, out) if row.compressions else None,
    }
    return {column: cell for column, cell in cells.items() if cell is not None} | {**row.groups}


def _relative_path(path: Path, folder: Path) -> str:
    path = path_in_archive(path)
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.resolve().as_posix()


def _column_key(name: str) -> str:
    """Return a key that is the same for all spellings of one column."""
    key = Label.of(name).key
    return next((column for column, keys in COLUMNS.items() if key in keys), name)


def _append(manifest: Path, rows: Sequence[dict[str, str | float]]) -> None:
    """Add rows in the manifest's own delimiter and decimal mark, and leave its lines as typed."""
    if manifest.suffix.lower() == ".xlsx":
        raise VdnetError(f"Cannot add recordings to {manifest}. Save it as {MANIFEST} first.")
    with reading(manifest, "it as a manifest"):
        table = read_table(manifest, lambda keys: "recording" in keys, "a column `recording`")
        content = manifest.read_bytes()
    mark = decimal_mark(cell for row in table.rows for cell in row) or "."

    def line_of(cells: Sequence[str | float]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=table.delimiter, lineterminator="").writerow(
            protect_text(cell) if isinstance(cell, str) else f"{cell:.13g}".replace(".", mark)
            for cell in cells
        )
        return text.getvalue()

    lines = decode(content).rstrip("\n").split("\n")
    keys = [_column_key(name) for name in table.names]
    needed = dict.fromkeys(name for row in rows for name in row)
    if missing := [name for name in needed if _column_key(name) not in keys]:
        header = next(index for index, line in enumerate(lines) if names_manifest(line))
        lines[header] += table.delimiter + line_of(missing)
        keys += map(_column_key, missing)
    for row in rows:
        by_key = {_column_key(name): cell for name, cell in row.items()}
        lines.append(line_of([by_key.get(key, "") for key in keys]))
    text = "\n".join(lines) + "\n"
    # Without the mark, a spreadsheet would misread letters beyond ASCII.
    start = b"" if text.isascii() else codecs.BOM_UTF8
    write_bytes(manifest, start + text.encode(errors="backslashreplace"))
