"""A recording as CSV, TSV or other delimited text: a row for each sample."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from vdnet.errors import warn
from vdnet.io.channels import Channel
from vdnet.io.encoding import decode_pieces, split_line
from vdnet.io.files import Unreadable, check_samples, chunks
from vdnet.io.tables.cells import clean, is_missing, is_value
from vdnet.io.tables.header import Layout, find_layout, first_text, is_comment, upright
from vdnet.io.tables.roles import Columns, column_labels, long_table_channels
from vdnet.io.tables.rows import RowParser, blocks
from vdnet.recording import Floats

_FOOTER_LINES = 10
_MOST_KEPT_VALUES = 40_000_000
"""Of a larger table only times and impedance stay in memory. The rest is read again if wanted."""

Pieces = Callable[[], Iterator[str]]
"""Gives a table's text from its start, each time that it is called."""
LayoutFinder = Callable[[str], Layout]
"""Gives the layout of a table that starts with some text."""


def file_channels(
    path: Path, fs: float | None, layout_of: LayoutFinder = find_layout
) -> list[Channel]:
    """The signals of a text table."""
    return text_channels(lambda: decode_pieces(chunks(path)), fs, str(path), layout_of)


def table_channels(text: str, fs: float | None, where: str) -> list[Channel]:
    """The signals of a table that is in memory. `where` names it in warnings."""
    return text_channels(lambda: iter([text]), fs, where)


def text_channels(
    pieces: Pieces, fs: float | None, where: str, layout_of: LayoutFinder = find_layout
) -> list[Channel]:
    """The signals of a table whose text comes in pieces."""
    parser, parts = _parse(pieces, layout_of, where)
    layout = parser.layout
    needed = {*layout.clocks, *parser.words} | {
        at
        for at, label in enumerate(column_labels(layout))
        if label.is_time or label.impedance_rank or layout.name_column is not None
    }
    kept = {at: array("d") for at in range(len(layout.names))}
    filled, rows = np.zeros(len(kept), dtype=np.int64), 0
    start: Floats = np.empty((0, len(kept)))
    for part in parts:
        rows += len(part)
        check_samples(rows * len(filled))
        start = start if len(start) else part
        if rows * len(kept) > _MOST_KEPT_VALUES:
            kept = {at: values for at, values in kept.items() if at in needed}
        for at, column in enumerate(part.T):
            filled[at] += len(column) - np.count_nonzero(np.isnan(column))
            if at in kept:
                kept[at].frombytes(column.tobytes())
    if not rows:
        raise Unreadable("it has a header but no samples. Export the whole recording.")
    if parser.blank_lines:
        warn(
            f"{where}: {parser.blank_lines} blank lines between samples count as lost samples. "
            "If they are only spacing, remove them: each makes later times one sample late."
        )

    def whole(place: int) -> Floats:
        values = kept.get(place)
        if values is None:
            values = array("d")
            for part in _parse(pieces, layout_of, None)[1]:
                values.frombytes(part[:, place].tobytes())
        return np.frombuffer(values)

    if (missing := max(layout.stated_counts, default=0) - rows) > 0:
        warn(f"{where}: it lacks {missing} of the samples that its header counts.")
    if layout.name_column is not None:
        return long_table_channels(parser, layout.name_column, whole, fs, where)
    starts = [whole(at) if at in kept else start[:, at] for at in range(len(filled))]
    return Columns(parser, starts, filled.tolist(), fs).channels(whole, where)


def _parse(
    pieces: Pieces, layout_of: LayoutFinder, where: str | None
) -> tuple[RowParser, Iterator[Floats]]:
    """A table's parser, and the blocks of rows that it gives. Without `where`, nothing warns."""
    rest = pieces()
    text = upright(first_text(rest))
    layout = layout_of(text)
    start = 0
    for _ in range(layout.skipped_lines):
        start = text.find("\n", start) + 1 or len(text)
    parser = RowParser(layout)
    body = blocks(chain([text[start:]], rest), partial(_without_footer, layout, where))
    return parser, map(parser.parse, body)


def _without_footer(layout: Layout, where: str | None, text: str) -> str:
    """Drop closing remarks and totals under the samples, and a last line that was cut short."""
    end = len(text)
    for _ in range(_FOOTER_LINES):
        stop = end
        while stop and text[stop - 1] in "\n ":
            stop -= 1
        begin = text.rfind("\n", 0, stop) + 1
        line = text[begin:stop][:1000]
        cells = [clean(cell) for cell in split_line(line, layout.delimiter)]
        above = text[text.rfind("\n", 0, max(begin - 1, 0)) + 1 : begin][:1000]
        top = split_line(text[:1000].lstrip("\n"), layout.delimiter)
        if not cells or not begin or not top or line.count('"') % 2:
            break
        remark = is_value(clean(top[0])) and not (is_value(cells[0]) or is_missing(cells[0]))
        cut = stop == len(text) and len(cells) < len(split_line(above, layout.delimiter))
        if not (remark or cut):
            break
        if where and not is_comment(line):
            warn(f"{where}: left out '{line[:40]}' at the end, which is no row of samples.")
        end = begin
    return text[:end]
