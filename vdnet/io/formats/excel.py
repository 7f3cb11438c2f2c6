"""Excel workbooks. Each sheet becomes text, so that it is read by the rules of any other table."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import openpyxl

from vdnet.errors import warn
from vdnet.io.channels import Channel
from vdnet.io.files import Unreadable, check_size, check_zip, content
from vdnet.io.tables.cells import UNSAVED_CAUSE, UNSAVED_FORMULA
from vdnet.io.tables.signal_table import table_channels

_MOST_ROWS_OF_NOTES = 100
_AFTER_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*/>)\s*"
_VALUE = rb"<(?:\w+:)?v>"
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


def channels(path: Path, fs: float | None) -> list[Channel]:
    found: dict[str, list[Channel]] = {}
    faults: dict[str, int] = {}
    for title, text in sheets(path).items():
        try:
            found[title] = table_channels(text, fs, str(path))
        except Unreadable as fault:
            unsaved = text.count(UNSAVED_FORMULA) > text.count("\n") / 2
            cause = f"its {UNSAVED_CAUSE}." if unsaved else str(fault)
            faults[f"sheet '{title}': {cause}"] = text.count("\n")
    if not found:
        empty = "the workbook is empty. Check the file."
        raise Unreadable(max(faults, key=faults.__getitem__, default=empty))
    for cause in (cause for cause, rows in faults.items() if rows > _MOST_ROWS_OF_NOTES):
        warn(f"{path}: left out {cause}")
    return [
        replace(channel, name=f"{title}.{channel.name}") if _repeats(channel, found) else channel
        for title, sheet in found.items()
        for channel in sheet
    ]


def _repeats(channel: Channel, found: dict[str, list[Channel]]) -> bool:
    return sum(any(c.name == channel.name for c in sheet) for sheet in found.values()) > 1


def sheets(path: Path, most_rows: int | None = None) -> dict[str, str]:
    """Each sheet that has something in it, as text with semicolons."""
    raw = content(path)
    check_zip(raw)
    unsaved = _unsaved_values(raw)
    texts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book, formulas = _open(raw, values=True), _open(raw, values=False) if unsaved else None
        for sheet in book.worksheets:
            written = formulas[sheet.title].iter_rows() if formulas else repeat(())
            pairs = islice(zip(sheet.iter_rows(), written, strict=False), most_rows)
            text = _delimited((_cells(*pair, unsaved) for pair in pairs), len(raw))
            if text.strip('\n;"'):
                texts[sheet.title] = text
    return texts


def _cells(row: Any, sources: Any, unsaved: tuple[int | None, ...]) -> list[str]:
    cells = [_text(cell) for cell in row]
    for at, (cell, source) in enumerate(zip(row, sources, strict=False)):
        if source.data_type == "f" and cell.data_type == "n" and cell.value in unsaved:
            cells[at] = UNSAVED_FORMULA
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _delimited(rows: Iterable[list[str]], packed: int) -> str:
    """Rows of one width, so that a cell beside the table is in a column of its own."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    widths = []
    for cells in rows:
        writer.writerow([" ".join(cell.splitlines()) for cell in cells])
        widths.append(len(cells))
        check_size(text.tell(), packed)
    widest = max(widths, default=0)
    check_size(widest * len(widths), packed)
    lines = zip(text.getvalue().split("\n"), widths, strict=False)
    return "".join(f"{line}{';' * (widest - width) * bool(width)}\n" for line, width in lines)


def _open(raw: bytes, *, values: bool) -> Any:
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    return book


def _unsaved_values(raw: bytes) -> tuple[int | None, ...]:
    """What this workbook holds in place of results, if a program saved it without calculating."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise Unreadable("this is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
        if not any(name.startswith("xl/") for name in names):
            raise Unreadable("this Office file is no workbook. Save the table as .xlsx or CSV.")
        parts = [
            archive.read(name) for name in names if re.match(r"xl/(workbook|worksheets/)", name)
        ]

    def holds(pattern: bytes) -> bool:
        return any(re.search(pattern, part) for part in parts)

    if not holds(_AFTER_FORMULA):
        return ()
    if holds(rb'fullCalcOnLoad="(1|true)"') and not holds(_AFTER_FORMULA + _VALUE + rb"(?!0?<)"):
        return None, 0
    return (None,) if holds(_AFTER_FORMULA + rb"(?!\s|" + _VALUE + rb"[^<])") else ()


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
        return f"{value * 100:.15g}%"
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    # A trailing zero keeps 1.234 from looking like a thousand beside text with decimal commas.
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"
    return "" if value is None else str(value)
