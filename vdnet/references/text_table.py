"""Small tables with named columns: manifests, references and lists of times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from vdnet.io import identify
from vdnet.io.encoding import ONE_COLUMN, SPACES, split_line, split_rows
from vdnet.io.files import Unreadable
from vdnet.io.names import Label
from vdnet.io.table_files import table_texts
from vdnet.io.tables.cells import (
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
from vdnet.io.tables.clock import Clock
from vdnet.io.units import Unit
from vdnet.recording import Bools, Floats

_MAX_CHARACTERS = 64 * 1024**2
_TITLE_LINES = 100

HeaderTest = Callable[[set[str]], bool]
"""Says from the keys of a row's cells (see `Label.key`) whether that row is the header."""


@dataclass(frozen=True)
class TextTable:
    """Cells as text, so that `007` stays `007`. `lines` holds each row's line in the file."""

    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def select(self, keep: Bools) -> TextTable:
        """The rows where `keep` is true."""
        rows, lines = list(compress(self.rows, keep)), list(compress(self.lines, keep))
        return replace(self, rows=rows, lines=lines)

    def find(self, *keys: str) -> int | None:
        """The column with the first of these names that is there, whatever its case and unit."""
        for key in keys:
            places = [at for at, name in enumerate(self.names) if Label.of(name).key == key]
            if len(places) > 1:
                raise Unreadable(f"it has {len(places)} columns called '{key}'. Keep one.")
            if places:
                return places[0]
        return None

    def texts(self, place: int | None) -> list[str]:
        """The cells of a column. Those of a column that is not there are empty."""
        cells = ["" if place is None else row[place] for row in self.rows]
        if UNSAVED_FORMULA in cells:
            raise Unreadable(f"column '{self.names[place or 0]}': its {UNSAVED_CAUSE}.")
        return cells

    def numbers(self, place: int | None) -> Floats:
        """A column as numbers, or its clock times as seconds; NaN where a cell is empty."""
        cells = self.texts(place)
        if place is not None and any(map(is_clock, cells)):
            return self.clock_times([place])[:, 0]
        mark = self._decimal_mark
        if mark is None and self.delimiter == ";" and any("," in cell for cell in cells):
            mark = ","
        with self._located(cells, [place or 0]):
            values = parse_numbers(cells, mark)
        return np.where(np.isinf(values), np.nan, values)

    def clock_times(self, places: list[int]) -> Floats:
        """Columns of clock times in seconds. Dates count from the first one's midnight."""
        cells = [row[place] for row in self.rows for place in places]
        with self._located(cells, places):
            return Clock(from_first=False).parse(cells).reshape(-1, len(places))

    def seconds(self, place: int | None) -> Floats:
        """A column of times, in the unit that its name gives."""
        unit = Unit() if place is None else Label.of(self.names[place]).unit
        if not unit or any(map(is_clock, self.texts(place))):
            return self.numbers(place)
        if not unit.seconds:
            raise Unreadable(f"'{self.names[place or 0]}' is in no unit of time. Give seconds.")
        return self.numbers(place) * unit.seconds

    @cached_property
    def _decimal_mark(self) -> str | None:
        return decimal_mark(cell for row in self.rows for cell in row)

    @contextmanager
    def _located(self, cells: list[str], places: list[int]) -> Iterator[None]:
        """Name the line and the column of a bad one among `cells`, which run along the rows."""
        try:
            for at, cell in enumerate(cells):
                if is_failed_formula(cell):
                    raise BadCell(f"'{cell}' is a formula that failed. Correct it", at)
            yield
        except BadCell as error:
            row, column = divmod(error.row, len(places))
            where = f"line {self.lines[row]}, column '{self.names[places[column]]}'"
            raise Unreadable(f"{where}: {error}.") from None


def read_table(path: Path, is_header: HeaderTest, expected: str) -> TextTable:
    """The table under the first row whose names satisfy `is_header`; `expected` describes that."""
    return next(read_tables(path, is_header, expected))


def read_tables(path: Path, is_header: HeaderTest, expected: str) -> Iterator[TextTable]:
    """`read_table` for each sheet that has such a table. At least one must."""
    texts = _texts(path)
    tables = filter(None, (_table(text, is_header) for text in texts))
    if (first := next(tables, None)) is None:
        start = "".join(texts).lstrip().partition("\n")[0][:60]
        raise Unreadable(f"it needs a header with {expected}, but starts with {start!r}.")
    yield first
    yield from tables


def _table(text: str, is_header: HeaderTest) -> TextTable | None:
    for at, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]):
        for delimiter in ",;\t|" + SPACES:
            names = [clean(cell) for cell in split_line(line.lstrip("#% ")[:4096], delimiter)]
            if _is_header(names, is_header, line, delimiter):
                body = "".join(text.split("\n", at + 1)[at + 1 :])
                return _records(names, body, ONE_COLUMN if len(names) == 1 else delimiter, at + 2)
    return None


def _is_header(names: list[str], is_header: HeaderTest, line: str, delimiter: str) -> bool:
    prose = delimiter == SPACES and not all("_" in name or name.islower() for name in names)
    unsplit = len(names) == 1 and any(mark in line for mark in ",;\t|")
    keys = {Label.of(name).key for name in names}
    return not (prose or unsplit or any(map(is_value, names))) and is_header(keys)


def _texts(path: Path) -> list[str]:
    if not (texts := table_texts(path)):
        raise Unreadable(f"it is {identify.identify(path).title}, where a table belongs.")
    if sum(map(len, texts)) > _MAX_CHARACTERS:
        raise Unreadable("it is over 64 MB, too large for a list. Is it a recording?")
    return texts


def _records(names: list[str], body: str, delimiter: str, first_line: int) -> TextTable:
    rows, lines = [], []
    for line, raw in split_rows(body, delimiter, first_line):
        cells = [clean(cell) for cell in raw]
        remark = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
        if not any(cells) or cells == names or remark or not "".join(cells).strip("-=:"):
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
    if rows and all(Label.of(cell).is_unit for cell in rows[0] if cell.strip("-")):
        units = [cell.strip("()[]") for cell in rows.pop(0)]
        names = [
            f"{n} ({unit})" if unit.strip("-") else n for n, unit in zip(names, units, strict=True)
        ]
        del lines[0]
    return TextTable(names, rows, lines, delimiter)
