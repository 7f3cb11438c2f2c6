"""Small tables with named columns: manifests, references and lists of times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from vdnet.data.io.encoding import ONE_COLUMN, SPACES, split_line, split_rows
from vdnet.data.io.files import Unreadable
from vdnet.data.io.identify import identify, table_texts
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import (
    UNSAVED_CAUSE,
    UNSAVED_FORMULA,
    BadCell,
    clean,
    decimal_mark,
    is_clock,
    is_failed_formula,
    is_value,
    parse_numbers,
)
from vdnet.data.io.tables.clock import Clock
from vdnet.recording import Bools, Floats
from vdnet.units import Unit

_MAX_CHARACTERS = 64 * 1024**2
_TITLE_LINES = 100

HeaderTest = Callable[[set[str]], bool]
"""Says from the keys of a row's cells (see `Label.key`) whether that row is the header."""


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are kept as text, so that `007` stays `007`.

    Its methods take a column by its position, as `find` gives it. None stands for a column that is
    not there, whose cells are all empty.

    Args:
        names: The cells of the header.
        rows: The cells of each row.
        lines: The line of each row in the file, for messages.
        delimiter: What separates the cells in the file.
    """

    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def select(self, keep: Bools) -> TextTable:
        """Keep the rows where `keep` is true."""
        rows, lines = list(compress(self.rows, keep)), list(compress(self.lines, keep))
        return replace(self, rows=rows, lines=lines)

    def find(self, *keys: str) -> int | None:
        """Return the position of the first of these columns that exists, in any case and unit."""
        for key in keys:
            columns = [index for index, name in enumerate(self.names) if Label.of(name).key == key]
            if len(columns) > 1:
                raise Unreadable(f"it has {len(columns)} columns called '{key}'. Keep one.")
            if columns:
                return columns[0]
        return None

    def texts(self, column: int | None) -> list[str]:
        """Return the cells of a column."""
        cells = ["" if column is None else row[column] for row in self.rows]
        if UNSAVED_FORMULA in cells:
            raise Unreadable(f"column '{self.names[column or 0]}': its {UNSAVED_CAUSE}.")
        return cells

    def numbers(self, column: int | None) -> Floats:
        """Return a column as numbers, with clock times as seconds and empty cells as NaN."""
        cells = self.texts(column)
        if column is not None and any(map(is_clock, cells)):
            return self.clock_times([column])[:, 0]
        mark = self._decimal_mark
        if mark is None and self.delimiter == ";" and any("," in cell for cell in cells):
            mark = ","
        with self._naming_bad_cell(cells, [column or 0]):
            values = parse_numbers(cells, mark)
        return np.where(np.isinf(values), np.nan, values)

    def clock_times(self, columns: list[int]) -> Floats:
        """Return columns of clock times in seconds. Dates count from the first one's midnight."""
        cells = [row[column] for row in self.rows for column in columns]
        with self._naming_bad_cell(cells, columns):
            return Clock(from_first=False).parse(cells).reshape(-1, len(columns))

    def seconds(self, column: int | None) -> Floats:
        """Return a column of times in seconds, converted from the unit in its name."""
        unit = Unit() if column is None else Label.of(self.names[column]).unit
        if not unit or any(map(is_clock, self.texts(column))):
            return self.numbers(column)
        if not unit.seconds:
            raise Unreadable(f"'{self.names[column or 0]}' is in no unit of time. Give seconds.")
        return self.numbers(column) * unit.seconds

    @cached_property
    def _decimal_mark(self) -> str | None:
        return decimal_mark(cell for row in self.rows for cell in row)

    @contextmanager
    def _naming_bad_cell(self, cells: list[str], columns: list[int]) -> Iterator[None]:
        """Add the line and column to an error about one of `cells`, which are in row order."""
        try:
            for index, cell in enumerate(cells):
                if is_failed_formula(cell):
                    raise BadCell(f"'{cell}' is a formula that failed. Correct it", index)
            yield
        except BadCell as error:
            row, position = divmod(error.row, len(columns))
            where = f"line {self.lines[row]}, column '{self.names[columns[position]]}'"
            raise Unreadable(f"{where}: {error}.") from None


def read_table(path: Path, is_header: HeaderTest, expected: str) -> TextTable:
    """Read the first table in a text file or workbook. Lines of title may come before its header.

    `expected` says in words what the header needs, for the message if there is none.
    """
    return next(read_tables(path, is_header, expected))


def read_tables(path: Path, is_header: HeaderTest, expected: str) -> Iterator[TextTable]:
    """Yield the table of each sheet that has one, as `read_table` reads it. One sheet must."""
    if not (texts := table_texts(path)):
        raise Unreadable(f"it is {identify(path).title}, where a table belongs.")
    if sum(map(len, texts)) > _MAX_CHARACTERS:
        raise Unreadable("it is over 64 MB, too large for a list. Is it a recording?")
    tables = filter(None, (_find_table(text, is_header) for text in texts))
    first = next(tables, None)
    if first is None:
        start = "".join(texts).lstrip().partition("\n")[0][:60]
        raise Unreadable(f"it needs a header with {expected}, but starts with {start!r}.")
    yield first
    yield from tables


def _find_table(text: str, is_header: HeaderTest) -> TextTable | None:
    for index, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]):
        for delimiter in ",;\t|" + SPACES:
            names = [clean(cell) for cell in split_line(line.lstrip("#% ")[:4096], delimiter)]
            if _is_header(names, is_header, line, delimiter):
                body = "".join(text.split("\n", index + 1)[index + 1 :])
                return _parse_rows(
                    names, body, ONE_COLUMN if len(names) == 1 else delimiter, index + 2
                )
    return None


def _is_header(names: list[str], is_header: HeaderTest, line: str, delimiter: str) -> bool:
    prose = delimiter == SPACES and not all("_" in name or name.islower() for name in names)
    unsplit = len(names) == 1 and any(mark in line for mark in ",;\t|")
    keys = {Label.of(name).key for name in names}
    return not (prose or unsplit or any(map(is_value, names))) and is_header(keys)


def _parse_rows(names: list[str], body: str, delimiter: str, first_line: int) -> TextTable:
    rows, lines = [], []
    for line, raw in split_rows(body, delimiter, first_line):
        cells = [clean(cell) for cell in raw]
        is_blank_or_rule = not "".join(cells).strip("-=:")
        if is_blank_or_rule or cells == names or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(names) :]):
            raise Unreadable(
                f"line {line} has {len(cells)} cells, but the header has {len(names)}. Put quotes "
                "around cells that hold the delimiter, as numbers with decimal commas do."
            )
        if any(cell.count(delimiter) >= len(names) - 1 for cell in cells if "\n" in cell):
            raise Unreadable(f"line {line} opens a quote that it does not close. Remove it.")
        rows.append((cells + [""] * len(names))[: len(names)])
        lines.append(line)
    has_units_row = rows and all(Label.of(cell).is_unit for cell in rows[0] if cell.strip("-"))
    if has_units_row:
        units = [cell.strip("()[]") for cell in rows.pop(0)]
        names = [
            f"{n} ({unit})" if unit.strip("-") else n for n, unit in zip(names, units, strict=True)
        ]
        del lines[0]
    return TextTable(names, rows, lines, delimiter)
