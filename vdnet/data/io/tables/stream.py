"""A text table that arrives live, as consecutive pieces of one recording."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np

from vdnet.data.io.channels import choose_impedance, no_rate_error
from vdnet.data.io.encoding import decode_pieces, is_text
from vdnet.data.io.files import Unreadable, check_duration, reading
from vdnet.data.io.tables.layout import SAMPLE_LINES, find_layout
from vdnet.data.io.tables.roles import ColumnRoles
from vdnet.data.io.tables.rows import LONGEST_LINE, RowParser
from vdnet.data.io.time_grid import check_forwards, check_gaps, fit_timing
from vdnet.data.io.timebase import Stamps, check_rate
from vdnet.recording import Floats, Recording, checked_fs

NAME = "standard input"

_READ_BYTES = 64 * 1024
_LAYOUT_ROWS = 40
_WARM_UP_S = 5.0
_MAX_WARM_UP_ROWS = 100_000
_LAG_S = 0.12
"""How far the samples may run ahead of their stamps before rows are dropped."""
_BACKWARDS_S = 1.0
_PIECE_S = 600.0
_LABCHART_BLOCK = re.compile(r"^Interval=[\t;,]", re.MULTILINE)
_NUMBERS = re.compile(r"^[^\w\n]*\d.*\n", re.MULTILINE)


def read_stream(
    stream: IO[bytes], *, fs: float | None = None, channel: str | None = None, invert: bool = False
) -> Iterator[Recording]:
    """Yield a table's impedance as its lines arrive, in pieces that follow on without a break.

    The first 40 rows settle the dialect and the first 5 s of time stamps the rate; nothing is
    held back after that. Gaps in time come as NaN.

    Args:
        stream: The bytes of the table.
        fs: The sampling rate in Hz. It is needed only where the table has no times and no rate.
        channel: The name or number of the impedance, where the names leave it unclear.
        invert: Whether to turn over the impedance.
    """
    fs = None if fs is None else checked_fs(fs, NAME)
    pieces = _read_pieces(stream, fs, channel, -1.0 if invert else 1.0)
    while True:
        with reading(NAME, "it as a table"):
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def _read_pieces(
    stream: IO[bytes], fs: float | None, wanted: str | None, sign: float
) -> Iterator[Recording]:
    texts = _first_block(_whole_lines(stream))
    parser, first = _start_parsing(texts)
    _check_one_signal(parser)
    columns = ColumnRoles(parser, list(first.T), np.sum(~np.isnan(first), axis=0).tolist(), fs)
    channels = columns.channels(first.T.__getitem__, NAME)
    chosen = choose_impedance(channels, wanted)
    place = columns.signals[channels.index(chosen)]
    time = columns.time_column(place)
    stamps = None if time is None else columns.stamps(time, first.T.__getitem__)
    scale = chosen.label.unit.ohms

    def parsed() -> Iterator[Floats]:
        """Blocks of rows with two columns: the stamp, if there is one, and the impedance."""
        for rows in chain([first], map(parser.parse, texts)):
            if faults := [fault for at, fault in parser.faults.items() if at in (place, time)]:
                raise Unreadable(faults[0])
            _check_one_signal(parser)
            yield rows[:, [place if time is None else time, place]]

    if columns.fs is None and (stamps is None or stamps.is_counter):
        raise no_rate_error()
    if stamps is None:
        rate, start_s = columns.fs or 0.0, 0.0
        samples = (rows[:, 1] for rows in parsed())
    else:
        origin = np.nanmin(stamps.values) if stamps.is_counter else 0.0
        blocks = (rows - [origin, 0.0] for rows in parsed())
        first_rows, unit_s = _read_until_rate_is_known(blocks, stamps, columns.fs)
        grid = _Grid(first_rows, unit_s)
        rate, start_s = grid.fs, grid.start_s
        samples = (part for rows in chain([first_rows], blocks) for part in grid.place(rows))
    check_rate(rate, fs)
    count = 0
    factor, unit = sign * (scale or 1.0), "ohm" if scale else ""
    for part in filter(len, samples):
        yield Recording(part * factor, rate, start_s=start_s + count / rate, name=NAME, unit=unit)
        count += len(part)


def _check_one_signal(parser: RowParser) -> None:
    """Refuse a long table, whose signals would be read as one."""
    for words in parser.words.values():
        if len(set(words) - {""}) > 1:
            raise Unreadable(
                f"its rows take turns between {', '.join(words[:5])}. Send one signal in one unit, "
                "or give the file's name."
            )


def _whole_lines(stream: IO[bytes]) -> Iterator[str]:
    """Whatever has arrived, up to its last line end."""
    read = getattr(stream, "read1", stream.read)
    arrived = b""
    while len(arrived) < 16 and (more := read(_READ_BYTES)):
        arrived += more
    if arrived and not is_text(arrived):
        raise Unreadable("this is no text table. Unpack it first, or give the file's name.")
    rest = ""
    for piece in decode_pieces(chain([arrived], iter(lambda: read(_READ_BYTES), b""))):
        lines, line_end, rest = (rest + piece).rpartition("\n")
        if len(rest) > LONGEST_LINE:
            raise Unreadable("a line is over 1 MB long. Send a line for each sample.")
        if line_end:
            yield lines + line_end
    if rest:
        yield rest


def _first_block(texts: Iterator[str]) -> Iterator[str]:
    """The text, up to a second block of a LabChart export, which is refused."""
    headers = 0
    for text in texts:
        for header in _LABCHART_BLOCK.finditer(text):
            if (headers := headers + 1) > 1:
                yield text[: header.start()]
                raise Unreadable(
                    "a second block of this LabChart export starts here, after a pause and perhaps "
                    "with other channels. Send one block, or give the file's name to read them all."
                )
        yield text


def _start_parsing(texts: Iterator[str]) -> tuple[RowParser, Floats]:
    """The parser that the first lines call for, and the rows that have arrived with them."""
    text = ""
    for more in texts:
        text += more
        if len(_NUMBERS.findall(text)) >= _LAYOUT_ROWS or text.count("\n") >= SAMPLE_LINES:
            break
    layout = find_layout(text)
    parser = RowParser(layout)
    return parser, parser.parse(text.split("\n", layout.skipped_lines)[-1])


def _read_until_rate_is_known(
    blocks: Iterator[Floats], stamps: Stamps, fs: float | None
) -> tuple[Floats, float]:
    """Rows of stamp and value that span enough time to show the rate, and the stamps' unit."""
    collected = np.empty((0, 2))
    unit_s = None
    for rows in blocks:
        collected = np.concatenate([collected, rows])
        if len(np.unique(known := collected[~np.isnan(collected[:, 0]), 0])) > 3:
            unit_s = unit_s or replace(stamps, values=known).unit_s(fs)
            if np.ptp(known) * unit_s > _WARM_UP_S:
                break
        if len(collected) > _MAX_WARM_UP_ROWS:
            break
    return collected, unit_s or replace(stamps, values=collected[:, 0]).unit_s(fs)


class _Grid:
    """An even grid that keeps rows one sample apart while their stamps agree.

    Where a stamp is late, lost samples are put in. Where it is early, its row is dropped.
    """

    def __init__(self, rows: Floats, unit_s: float) -> None:
        self._unit_s = unit_s
        rows = rows[~np.isnan(rows[:, 0])]
        time_s = rows[:, 0] * unit_s
        enough = max(int(np.argmax(np.r_[time_s, np.inf] > time_s[0] + _WARM_UP_S)), _LAYOUT_ROWS)
        time_s = time_s[:enough]
        timing = fit_timing(time_s)
        self.fs, self.start_s = timing.fs, timing.start_s
        noise = np.abs((time_s - self.start_s) * self.fs - timing.places).max()
        self._late_samples = 0.75 + 1.5 * noise
        self._early_samples = max(_LAG_S * self.fs, 1.0) + 1.5 * noise
        self._count = 0
        self._latest_s = self.start_s

    def place(self, rows: Floats) -> Iterator[Floats]:
        """The next samples of the grid, for rows of stamp and value."""
        rows = rows[~np.isnan(rows).all(axis=1)]
        time_s, values = rows[:, 0] * self._unit_s, rows[:, 1]
        known_s = np.r_[self._latest_s, time_s[~np.isnan(time_s)]]
        check_forwards(known_s, _BACKWARDS_S)
        self._latest_s = known_s.max()
        stamped_places = (time_s - self.start_s) * self.fs
        while len(values):
            lateness = stamped_places - (self._count + np.arange(len(values)))
            off = np.flatnonzero(
                (lateness > self._late_samples) | (lateness < -self._early_samples)
            )
            agree = off[0] if len(off) else len(values)
            yield values[:agree]
            self._count += agree
            if len(off) and lateness[agree] > 0:
                yield from self._gap(float(lateness[agree]))
            elif len(off):
                agree += 1
            stamped_places, values = stamped_places[agree:], values[agree:]

    def _gap(self, samples: float) -> Iterator[Floats]:
        check_duration(samples / self.fs)
        ends = np.array([[0, self._count], [self._count + samples] * 2])
        check_gaps(self.start_s + ends / self.fs, self.fs)
        lost, piece_length = round(samples), round(_PIECE_S * self.fs)
        self._count += lost
        for first in range(0, lost, piece_length):
            yield np.full(min(piece_length, lost - first), np.nan)
