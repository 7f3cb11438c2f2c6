"""A recording as CSV, TSV or other delimited text: a row for each sample.

The other formats that hold tables are read through this one. The rules are in `io/tables`.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from vdnet.data.io.channels import Channel
from vdnet.data.io.encoding import decode, decode_pieces, split_line
from vdnet.data.io.files import Unreadable, check_samples, chunks, content, head
from vdnet.data.io.tables.cells import clean, is_comment, is_missing, is_value
from vdnet.data.io.tables.layout import Layout, find_layout, table_start, transposed_if_wide
from vdnet.data.io.tables.roles import ColumnRoles, long_table_channels
from vdnet.data.io.tables.rows import RowParser, blocks
from vdnet.errors import warn
from vdnet.recording import Floats

_FOOTER_LINES = 10
_MAX_KEPT_VALUES = 40_000_000
"""Of a larger table only times and impedance stay in memory. The rest is read again if wanted."""

Pieces = Callable[[], Iterator[str]]
"""Gives a table's text from its start, each time that it is called."""
LayoutFinder = Callable[[str], Layout]
"""Gives the layout of a table that starts with some text."""


def channels(path: Path, fs: float | None, layout_of: LayoutFinder = find_layout) -> list[Channel]:
    """The signals among the columns of the table."""
    return text_channels(lambda: decode_pieces(chunks(path)), fs, str(path), layout_of)


def table_texts(path: Path, whole: bool) -> list[str]:
    """The text of the table, or unless `whole` its start."""
    return [decode(content(path) if whole else head(path))]


def table_channels(text: str, fs: float | None, where: str) -> list[Channel]:
    """The signals of a table that is in memory. `where` names it in warnings."""
    return text_channels(lambda: iter([text]), fs, where)


def text_channels(
    pieces: Pieces, fs: float | None, where: str, layout_of: LayoutFinder = find_layout
) -> list[Channel]:
    """The signals of a table whose text comes in pieces."""
    parser, parts = _parse(pieces, layout_of, where)
    layout = parser.layout
    kept, first_block, filled, rows = _collect(parser, parts)
    if not rows:
        raise Unreadable("it has a header but no samples. Export the whole recording.")
    if parser.blank_lines:
        warn(
            f"{where}: {parser.blank_lines} blank lines between samples count as lost samples. "
            "If they are only spacing, remove them: each makes later times one sample late."
        )

    def read_column(place: int) -> Floats:
        values = kept.get(place)
        if values is None:
            values = array("d")
            for part in _parse(pieces, layout_of, None)[1]:
                values.frombytes(part[:, place].tobytes())
        return np.frombuffer(values)

    if (missing := max(layout.stated_counts, default=0) - rows) > 0:
        warn(f"{where}: it lacks {missing} of the samples that its header counts.")
    if layout.name_column is not None:
        return long_table_channels(parser, layout.name_column, read_column, fs, where)
    starts = [read_column(at) if at in kept else first_block[:, at] for at in range(len(filled))]
    return ColumnRoles(parser, starts, filled, fs).channels(read_column, where)


def _collect(
    parser: RowParser, parts: Iterator[Floats]
) -> tuple[dict[int, array[float]], Floats, list[int], int]:
    """Go through all blocks of rows.

    Returns:
        The columns that are kept in memory, the first block, how many numbers each column has,
        and the number of rows.
    """
    layout = parser.layout
    needed = {*layout.clocks, *parser.words}
    for at, label in enumerate(layout.labels):
        if label.is_time or label.impedance_rank or layout.name_column is not None:
            needed.add(at)
    width, rows = len(layout.names), 0
    kept = {at: array("d") for at in range(width)}
    filled = [0] * width
    first_block: Floats = np.empty((0, width))
    for part in parts:
        rows += len(part)
        check_samples(rows * width)
        if not len(first_block):
            first_block = part
        if rows * len(kept) > _MAX_KEPT_VALUES:
            kept = {at: values for at, values in kept.items() if at in needed}
        for at, column in enumerate(part.T):
            filled[at] += len(column) - int(np.count_nonzero(np.isnan(column)))
            if at in kept:
                kept[at].frombytes(column.tobytes())
    return kept, first_block, filled, rows


def _parse(
    pieces: Pieces, layout_of: LayoutFinder, where: str | None
) -> tuple[RowParser, Iterator[Floats]]:
    """A table's parser, and the blocks of rows that it gives. Without `where`, nothing warns."""
    rest = pieces()
    text = transposed_if_wide(table_start(rest))
    layout = layout_of(text)
    start = 0
    for _ in range(layout.skipped_lines):
        start = text.find("\n", start) + 1 or len(text)
    parser = RowParser(layout)
    body = blocks(chain([text[start:]], rest), partial(_without_footer, layout, where))
    return parser, map(parser.parse, body)


def _without_footer(layout: Layout, where: str | None, text: str) -> str:
    """The text without closing remarks and totals, and without a last line that was cut short."""
    end = len(text)
    for _ in range(_FOOTER_LINES):
        stop = end
        while stop and text[stop - 1] in "\n ":
            stop -= 1
        begin = text.rfind("\n", 0, stop) + 1
        line = text[begin:stop][:1000]
        cells = [clean(cell) for cell in split_line(line, layout.delimiter)]
        above = text[text.rfind("\n", 0, max(begin - 1, 0)) + 1 : begin][:1000]
        first_row = split_line(text[:1000].lstrip("\n"), layout.delimiter)
        if not cells or not begin or not first_row or line.count('"') % 2:
            break
        starts_with_word = not (is_value(cells[0]) or is_missing(cells[0]))
        is_remark = starts_with_word and is_value(clean(first_row[0]))
        is_cut_short = stop == len(text) and len(cells) < len(split_line(above, layout.delimiter))
        if not (is_remark or is_cut_short):
            break
        if where and not is_comment(line):
            warn(f"{where}: left out '{line[:40]}' at the end, which is no row of samples.")
        end = begin
    return text[:end]
