"""Excel workbooks. Each sheet becomes text, so that it is read by the rules of any other table.

Calamine reads cells several times as fast as openpyxl, but tells neither their formats, formulas
nor errors. So openpyxl reads the workbooks in which these change what a cell means.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice, permutations, repeat
from pathlib import Path
from typing import Any

from vdnet.data.io.channels import Channel
from vdnet.data.io.files import Unreadable, check_size, content, open_zip
from vdnet.data.io.formats.text_table import table_channels
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import UNSAVED_CAUSE, UNSAVED_FORMULA
from vdnet.data.io.tables.layout import find_layout
from vdnet.errors import warn

_FIRST_ROWS = 100
_MAX_ROWS_OF_NOTES = 100
_DAY_ZERO = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
"""What the number 0 stands for, in each of a workbook's two systems of dates."""
_AFTER_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*/>)\s*"
_VALUE = rb"<(?:\w+:)?v>"
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_MEANINGFUL_FORMAT = re.compile(rb"""numFmtId=["'](9|10)["']|formatCode=["']([^"']*%|00+["'])""")
"""A percentage, or a number with leading zeros, in a workbook's styles."""
_BYTES_PER_CELL = 4
"""Calamine keeps a sheet as one rectangle. A sheet with less XML than this is mostly empty."""

Rows = Iterable[list[str]]


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals of all sheets. A name that several sheets have gets its sheet's in front."""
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
    for cause in (cause for cause, rows in faults.items() if rows > _MAX_ROWS_OF_NOTES):
        warn(f"{path}: left out {cause}")
    uses = Counter(name for sheet in found.values() for name in {c.name for c in sheet})
    return [
        replace(channel, name=f"{title}.{channel.name}") if uses[channel.name] > 1 else channel
        for title, sheet in found.items()
        for channel in sheet
    ]


def table_texts(path: Path, whole: bool) -> list[str]:
    """The text of each sheet, or unless `whole` of its first rows."""
    return list(sheets(path, max_rows=None if whole else _FIRST_ROWS).values())


def sheets(path: Path, max_rows: int | None = None) -> dict[str, str]:
    """Each sheet that has something in it, as text with semicolons."""
    raw = content(path)
    parts = _xml_parts(raw)
    unsaved = _unsaved_values(parts)
    # Calamine would read a whole sheet to give its first rows.
    fast = max_rows is None and not unsaved and _has_plain_cells(parts)
    del parts
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = _calamine_sheets(raw) if fast else _openpyxl_sheets(raw, unsaved)
        texts = {title: _delimited(islice(rows, max_rows), len(raw)) for title, rows in found}
    texts = {title: text for title, text in texts.items() if text.strip('\n;"')}
    if max_rows is None and len(texts) > 1:
        _refuse_continued_table(texts)
    return texts


def _refuse_continued_table(texts: dict[str, str]) -> None:
    """Refuse a sheet with no header that has the columns of another, whose rows it may continue."""
    layouts = {}
    for title, text in texts.items():
        with suppress(Unreadable):
            layouts[title] = find_layout(text)
    for (title, table), (other, rest) in permutations(layouts.items(), 2):
        shared = rest.numeric & table.numeric
        alike = min(table.numeric) in shared and 2 * len(shared) > len(rest.numeric | table.numeric)
        is_title = len(shared) > 1 and not Label.of(rest.names[0]).is_known  # As in "Continued".
        has_header = any(rest.names[1:] if is_title else rest.names)
        if alike and any(table.names) and not has_header:
            raise Unreadable(
                f"its sheet '{other}' has no header, and seems to go on with the rows of "
                f"'{title}'. Put all rows in one sheet or in a CSV, or if it is another table, "
                "give it a header."
            )


def _calamine_sheets(raw: bytes) -> Iterator[tuple[str, Rows]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            yield sheet.name, (list(map(_text, row)) for row in rows)


def _openpyxl_sheets(raw: bytes, unsaved: tuple[int | None, ...]) -> Iterator[tuple[str, Rows]]:
    book, formulas = _open(raw, values=True), _open(raw, values=False) if unsaved else None
    for sheet in book.worksheets:
        written = formulas[sheet.title].iter_rows() if formulas else repeat(())
        pairs = zip(sheet.iter_rows(), written, strict=False)
        yield sheet.title, (_cells(row, sources, unsaved) for row, sources in pairs)


def _cells(row: Any, sources: Any, unsaved: tuple[int | None, ...]) -> list[str]:
    """A row's cells as text. `sources` is the same row with formulas in place of values."""
    cells = [_as_shown(cell) for cell in row]
    for at, (cell, source) in enumerate(zip(row, sources, strict=False)):
        if source.data_type == "f" and cell.data_type == "n" and cell.value in unsaved:
            cells[at] = UNSAVED_FORMULA
    return cells


def _delimited(rows: Rows, packed: int) -> str:
    """The rows as text, all of one width, so that a note beside the table gets a column."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    widths = []
    for cells in rows:
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
        widths.append(len(cells))
        check_size(text.tell(), packed)
    widest = max(widths, default=0)
    check_size(widest * len(widths), packed)
    lines = zip(text.getvalue().split("\n"), widths, strict=False)
    return "".join(f"{line}{';' * (widest - width)}\n" if width else "\n" for line, width in lines)


def _open(raw: bytes, *, values: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    return book


def _xml_parts(raw: bytes) -> dict[str, bytes]:
    """The XML of the workbook itself, of its styles and of each sheet."""
    with open_zip(raw) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise Unreadable("this is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
        if not any(name.startswith("xl/") for name in names):
            raise Unreadable("this Office file is no workbook. Save the table as .xlsx or CSV.")
        wanted = re.compile(r"xl/(workbook|styles|worksheets/[^/]+$)")
        return {name: archive.read(name) for name in names if wanted.match(name)}


def _has_plain_cells(parts: dict[str, bytes]) -> bool:
    """Whether Calamine gives the same cells as openpyxl, and in no more memory than they need."""
    styles = re.sub(rb"(?s)<cellStyleXfs.*</cellStyleXfs>", b"", parts.get("xl/styles.xml", b""))
    sheets_xml = [xml for name, xml in parts.items() if name.startswith("xl/worksheets/")]
    if not sheets_xml or _MEANINGFUL_FORMAT.search(styles):
        return False
    return all(map(_is_plain, sheets_xml))


def _is_plain(sheet_xml: bytes) -> bool:
    """Whether a sheet is free of errors and of dates written as text, and is filled densely."""
    if any(sign in sheet_xml for sign in (b' t="e"', b' t="d"', b" r='")):
        return False
    columns = set(re.findall(rb' r="([A-Z]+)', sheet_xml))
    last_row = re.compile(rb' r="[A-Z]*(\d+)').match(sheet_xml, sheet_xml.rfind(b' r="'))
    width = max(map(_column_number, columns), default=0)
    return width * (int(last_row[1]) if last_row else 0) <= len(sheet_xml) / _BYTES_PER_CELL


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**at for at, letter in enumerate(reversed(letters)))


def _unsaved_values(parts: dict[str, bytes]) -> tuple[int | None, ...]:
    """What this workbook holds in place of results, if a program saved it without calculating."""

    def holds(pattern: bytes) -> bool:
        return any(re.search(pattern, part) for part in parts.values())

    if not holds(rb"f(?<=[</:]f)[ />]"):  # No formula: this search is fast, for its plain start.
        return ()
    if holds(rb'fullCalcOnLoad="(1|true)"') and not holds(_AFTER_FORMULA + _VALUE + rb"(?!0?<)"):
        return None, 0
    return (None,) if holds(_AFTER_FORMULA + rb"(?!\s|" + _VALUE + rb"[^<])") else ()


def _as_shown(cell: Any) -> str:
    """An openpyxl cell as text, with the percent sign or the leading zeros of its format."""
    value = cell.value
    if type(value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
        return f"{value * 100:.15g}%"
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return _text(value)


def _text(value: Any) -> str:
    """A cell's value as a CSV file would have it."""
    if isinstance(value, float):
        text = str(value).removesuffix(".0")
        # A trailing zero keeps 1.234 from looking like a thousand beside text with decimal commas.
        return f"{text}0" if text[-4:-3] == "." else text
    if type(value) is date:  # Calamine leaves out a time of midnight.
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and value.month == 1 and value.year in _DAY_ZERO:
        value -= _DAY_ZERO[value.year]  # A time of day that has passed midnight, and is no date.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).splitlines())
