"""The rows of a table of samples as columns of numbers, a block of lines at a time."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.encoding import ONE_COLUMN, SPACES, split_rows
from vdnet.data.io.files import Unreadable
from vdnet.data.io.tables.cells import (
    BadCell,
    clean,
    is_comment,
    is_missing,
    is_value,
    parse_numbers,
)
from vdnet.data.io.tables.clock import Clock
from vdnet.data.io.tables.layout import Layout
from vdnet.recording import Floats

_BLOCK_CHARACTERS = 2 * 1024**2
LONGEST_LINE = 1024**2
_CLOCK_TYPE = "S40"
_WORD_TYPE = "U64"
_MAX_WORDS = 1000
_ROW_OF_NUMBERS = re.compile(r"\n[-\d]")


def blocks(pieces: Iterable[str], trim_end: Callable[[str], str]) -> Iterator[str]:
    """Whole lines, in blocks that keep the memory of parsing small. `trim_end` sees the last MB."""
    text = ""
    for piece in chain(pieces, [None]):
        text = trim_end(text) if piece is None else text + piece
        # Until the text ends, enough of it is kept back to finish a block and to find a footer.
        kept_back = 0 if piece is None else _BLOCK_CHARACTERS + 3 * LONGEST_LINE
        start = 0
        while start < len(text) - kept_back:
            end = _block_end(text, start)
            yield text[start:end]
            start = end
        text = text[start:]


def _block_end(text: str, start: int) -> int:
    """Where the block from `start` ends: at the end of a line that is not within quotes."""
    end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
    if end - start > _BLOCK_CHARACTERS + LONGEST_LINE:
        raise Unreadable("one of its lines is over 1 MB long. Save it with a row for each sample.")
    if text.count('"', start, end) % 2 and (quote := text.find('"', end, end + 4096)) >= 0:
        return text.find("\n", quote, quote + LONGEST_LINE) + 1 or end
    return end


class RowParser:
    """A parser for the blocks of one table, which must come in order.

    Attributes:
        layout: How the table is written.
        faults: For each column with a cell that is no number, the error. The column is NaN from
            there on, and the error is raised only if the column is used.
        blank_lines: How many blank lines were kept as lost samples.
        words: For a column of names or units, its distinct texts. Its values are their indices.
        clocks: For each column of clock times, its reader.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.faults: dict[int, str] = {}
        self.blank_lines = 0
        text_columns = {layout.name_column, layout.unit_column}
        self.words: dict[int, list[str]] = {at: [] for at in text_columns if at is not None}
        self._width = len(layout.names)
        self._line = layout.skipped_lines + 1
        self.clocks = {place: Clock(from_first=True) for place in layout.clocks}
        self._started = False
        self._pending_blanks = 0

    def parse(self, block: str) -> Floats:
        """An array with a row for each row of `block` and a column for each of the table."""
        block = block if block.endswith("\n") else block + "\n"
        values = self._parse_fast(block)
        if values is None:
            values = self._parse_by_cell(block)
        self._line += block.count("\n")
        if len(values):
            self._started = True
        values[np.isinf(values)] = np.nan
        return values

    def _parse_fast(self, block: str) -> Floats | None:
        """The block as read by NumPy's fast parser, or None if it needs a closer look."""
        delimiter = self.layout.delimiter
        if self._pending_blanks or block.isspace():
            return None
        if "," in self.layout.decimal_marks:
            if delimiter == "," or (self.words and re.search(r"[^\W\d][.,]|[.,][^\W\d]", block)):
                return None
            # A date reads the same with slashes, and a number with a point now fails.
            block = block.replace(".", "/").replace(",", ".")
        table = self._loadtxt(block)
        if table is None and delimiter != SPACES:
            filled = "\n" + block
            for pair in (delimiter * 2, delimiter * 2, "\n" + delimiter, delimiter + "\n"):
                filled = filled.replace(pair, pair[0] + "nan" + pair[1])
            table = self._loadtxt(filled[1:]) if len(filled) > len(block) + 1 else None
        # Fewer rows than lines could hide lost samples in a lone column, or an open quote.
        may_differ = self._width == 1 or '"' in block
        if table is None or not len(table) or (may_differ and len(table) != block.count("\n")):
            return None
        values = np.full((len(table), self._width), np.nan)
        clocks = deepcopy(self.clocks)  # They move on only if the whole block is read here.
        for place in set(range(self._width)) - self.faults.keys():
            column: Any = table[str(place)]
            if place in self.words:
                column = self._word_indices(place, column)
            if place in clocks:
                column = clocks[place].parse_ascii(column)
            if column is None:
                return None
            values[:, place] = column
        self.clocks = clocks
        return values

    def _loadtxt(self, block: str) -> NDArray[np.void] | None:
        delimiter = self.layout.delimiter
        types = dict.fromkeys(self.clocks, _CLOCK_TYPE) | dict.fromkeys(self.faults, "U1")
        types |= dict.fromkeys(self.words, _WORD_TYPE)
        try:
            return np.loadtxt(
                io.StringIO(block),
                dtype=[(str(at), types.get(at, "f8")) for at in range(self._width)],
                delimiter=None if delimiter == SPACES else delimiter,
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None

    def _parse_by_cell(self, block: str) -> Floats:
        """The block as read cell by cell, which copes with any notation and notes the faults."""
        numbered = list(self._rows(block))
        values = np.full((len(numbered), self._width), np.nan)
        for place, cells in enumerate(zip(*(cells for _, cells in numbered), strict=True)):
            if place in self.faults:
                continue
            try:
                if place in self.words:
                    values[:, place] = self._word_indices(place, np.array(cells, dtype=_WORD_TYPE))
                elif place in self.clocks:
                    values[:, place] = self.clocks[place].parse(cells)
                else:
                    values[:, place] = parse_numbers(cells, self.layout.decimal_marks[place])
            except BadCell as error:
                name = self.layout.names[place] or place + 1
                self.faults[place] = f"line {numbered[error.row][0]}, column {name!r}: {error}."
        return values

    def _word_indices(self, place: int, cells: NDArray[np.str_]) -> Floats:
        """Each cell's place in the words of its column. An empty cell is the word ""."""
        known = self.words[place]
        distinct, which = np.unique(cells, return_inverse=True)
        words = [clean(cell).strip('"') for cell in distinct.tolist()]
        words = ["" if is_missing(word) else word for word in words]
        known += [word for word in dict.fromkeys(words) if word not in known]
        if len(known) > _MAX_WORDS:
            raise Unreadable(
                f"its column '{self.layout.names[place]}' names over {_MAX_WORDS} signals. "
                "Give each signal a column."
            )
        return np.array([known.index(word) for word in words], dtype=float)[which]

    def _rows(self, block: str) -> Iterator[tuple[int, list[str]]]:
        """Rows of the table's width, without comments, blank lines and repeats of the header."""
        width, names = self._width, list(self.layout.names)
        started = self._started
        for number, cells in split_rows(block, self.layout.delimiter, self._line):
            if not cells or (len(cells) == 1 and width > 1 and not cells[0].strip()):
                if started and width == 1 and not self.layout.double_spaced:
                    self._pending_blanks += 1
                continue
            if not cells[0][:1].isdigit() and (
                is_comment(cells[0]) or (any(names) and list(map(clean, cells)) == names)
            ):
                continue
            if len(cells) > width and not self._is_note(cells[width:]):
                raise Unreadable(self._too_wide_message(number, cells))
            if len(cells) < self.layout.fewest_cells:
                raise Unreadable(
                    f"line {number} lacks a cell, and with spaces between the columns there is no "
                    "telling which. Write NaN in its place."
                )
            if any(len(_ROW_OF_NUMBERS.findall(cell)) > 1 for cell in cells if "\n" in cell):
                raise Unreadable(f"line {number} opens a quote that it does not close. Remove it.")
            # In a lone column, a blank line between samples is how an empty cell is saved.
            yield from [(number, [""])] * self._pending_blanks
            self.blank_lines += self._pending_blanks
            self._pending_blanks, started = 0, True
            yield number, cells if len(cells) == width else (cells + [""] * width)[:width]

    def _is_note(self, beyond: list[str]) -> bool:
        """Whether cells right of the table are someone's note, rather than a sign of a shifted row.

        They are if they stand apart from it, or start with a word where the table has none.
        """
        first = clean(beyond[0])
        all_numeric = self.layout.numeric.issuperset(range(self._width))
        return first[:1] in ("", "#") or (
            all_numeric and not is_value(first) and not is_missing(first)
        )

    def _too_wide_message(self, number: int, cells: list[str]) -> str:
        commas = self.layout.delimiter in (",", ONE_COLUMN) and all(map(is_value, cells))
        advice = "If its numbers have decimal commas, save it with semicolons between the columns"
        return (
            f"line {number} has {len(cells)} cells, but the table has {self._width} columns. "
            f"{advice if commas else 'Give every column a name, and every row the same cells'}."
        )
