"""Which of a table's first lines are titles, which name the columns, and where samples start."""

from __future__ import annotations

import re
from itertools import pairwise, zip_longest

from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import is_clock, is_comment, is_missing, is_value
from vdnet.units import Unit

Row = list[str]

_STEADY_ROWS = 3
"""This many full rows of samples in succession show that the titles are over."""


class Header:
    """The header among a table's first lines.

    Args:
        lines: The first lines.
        rows: The cells of each of these lines.
        sample_row: A row of samples from further down.
        numeric: The columns that hold numbers.
        width: The usual number of cells in a row of samples.

    Attributes:
        names_at: The index of the line that names the columns, or None if no line does.
        units: The row of units, or an empty list.
        length: The number of lines above the first sample.
    """

    def __init__(
        self, lines: list[str], rows: list[Row], sample_row: Row, numeric: set[int], width: int
    ) -> None:
        self._lines, self._rows = lines, rows
        self._filled = [at for at, row in enumerate(rows) if any(row)]
        self._samples = {
            at
            for at in self._filled
            if _holds_samples(rows[at], numeric) and not is_comment(lines[at])
        }
        self._steady_from = self._first_steady_line(width)
        titles = [at for at in self._filled if at < self._steady_from and at not in self._samples]
        self.names_at = _line_of_names({at: rows[at] for at in titles}, max(numeric))
        self.units: Row = []
        if self.names_at is None:
            self.length = self._length_without_names()
        else:
            self.units, self.length = self._units_and_length(self.names_at, sample_row)

    @property
    def sample_rows(self) -> list[Row]:
        """The rows of samples below the header."""
        return [self._rows[at] for at in sorted(self._samples) if at >= self.length]

    @property
    def is_double_spaced(self) -> bool:
        """Whether a blank line follows every row of samples."""
        body = [at for at in self._filled if at >= self._steady_from]
        return {later - earlier for earlier, later in pairwise(body)} == {2}

    def _first_steady_line(self, width: int) -> int:
        """The line from which on the rows are full rows of samples."""
        rows = self._rows
        full = {at for at in self._samples if len(rows[at]) >= width and _has_value(rows[at])}
        for index, at in enumerate(self._filled):
            if full.issuperset(self._filled[index : index + _STEADY_ROWS]):
                return at
        return min(self._samples, default=len(rows))

    def _length_without_names(self) -> int:
        """The number of title lines. Rows with lost samples just below them are no titles."""
        length = self._steady_from
        while length and (length - 1 in self._samples or self._lines[length - 1].strip() == '""'):
            length -= 1
        return length

    def _units_and_length(self, names_at: int, sample_row: Row) -> tuple[Row, int]:
        """The row of units below the names, and the length of the header with all its rows."""
        starts_with_time = Label.of(self._rows[names_at][0]).is_time
        units: Row = []
        length = names_at + 1
        for at in (at for at in self._filled if at > names_at):
            if not units and _is_units(self._rows[at], sample_row):
                units = self._rows[at]
            elif self._starts_samples(at, starts_with_time):
                break
            length = at + 1
        return units, length

    def _starts_samples(self, at: int, starts_with_time: bool) -> bool:
        """Whether a line below the names is a row of samples, and no further row of the header."""
        row = self._rows[at]
        if not _has_value(row):  # It holds lost samples, unless its dashes underline the names.
            return at in self._samples and "--" not in self._lines[at]
        # A summary such as `Maximum,90,50` has a word where the samples have their time.
        is_summary = starts_with_time and re.fullmatch(r"[^\W\d]\D+", row[0])
        return not is_summary or at >= self._steady_from or at in self._samples


def _has_value(row: Row) -> bool:
    return any(map(is_value, row))


def _holds_samples(row: Row, numeric: set[int]) -> bool:
    """Whether a row has only numbers and lost samples in the `numeric` columns."""
    cells = [cell for column, cell in enumerate(row) if column in numeric]
    return any(cells) and all(is_value(cell) or is_missing(cell) for cell in cells)


def _is_units(row: Row, sample_row: Row) -> bool:
    """Whether a row holds units. `0.04 sec` is one if the column below it counts such steps."""
    for cell, below in zip_longest(row, sample_row, fillvalue=""):
        is_step = Unit.of(cell).seconds and below and not is_clock(below)
        if is_value(cell) and not is_step:
            return False
    return any(Unit.of(cell).is_known or Label.of(cell).is_unit for cell in row)


def _line_of_names(titles: dict[int, Row], last_numeric: int) -> int | None:
    """Which of the lines above the samples names the columns, if any does."""

    def score(at: int) -> tuple[bool, bool, bool, int, int]:
        """What makes a line the likelier one, the most important first."""
        row = titles[at]
        labels = [Label.of(cell) for cell in row if not Unit.of(cell).is_known]
        names = [label for label in labels if label.words and not label.is_unit]
        spans_table = len(row) > last_numeric and sum(map(bool, row)) >= last_numeric
        known_names = sum(label.is_known for label in names)
        return spans_table, not _has_value(row), bool(names), known_names, at

    if not titles:
        return None
    best = max(titles, key=score)
    spans_table, only_words, _, known_names, _ = score(best)
    has_several_cells = sum(map(bool, titles[best])) > 1
    return best if (spans_table and only_words) or (known_names and has_several_cells) else None
