"""The header of a text export from Biopac's AcqKnowledge.

After a few titles come the interval, the number of channels, and a line each for every channel's
name and unit. Then a row numbers the columns, and another counts their samples:

    40 msec/sample
    1 channels
    Impedance
    Ohms
    sec     CH1
            1500
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

from vdnet.io.encoding import SPACES, split_line
from vdnet.io.files import Unreadable
from vdnet.io.tables.cells import BadCell, parse_numbers
from vdnet.io.time_grid import check_duration
from vdnet.io.units import Unit

_MAX_TITLES = 12
_PADDING = ' \t,;"'
_INTERVAL = re.compile(r"([\d.,]+(?:e[-+]?\d+)? ?[^\W\d]+)/sample", re.IGNORECASE)
_CHANNELS = re.compile(r"(\d+) channels?", re.IGNORECASE)
_COLUMN = re.compile(r"CH ?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class AcqKnowledgeHeader:
    """What such a header says, and how many `lines` it takes.

    `names`, `units` and `counts` have an entry for each column. A count of 0 is not stated.
    """

    lines: int
    fs: float
    names: tuple[str, ...]
    units: tuple[str, ...]
    counts: tuple[int, ...]


def parse(lines: list[str]) -> AcqKnowledgeHeader | None:
    """The header that these lines start with, or None if they do not come from AcqKnowledge."""
    texts = [line.strip(_PADDING) for line in lines]
    first = next((at for at, text in enumerate(texts[:_MAX_TITLES]) if _INTERVAL.match(text)), None)
    if first is None or len(texts) < first + 2:
        return None
    interval, stated = _INTERVAL.match(texts[first]), _CHANNELS.fullmatch(texts[first + 1])
    if not interval or not stated:
        return None
    count = int(stated[1])
    end = first + 2 + 2 * count
    names, units = texts[first + 2 : end : 2], texts[first + 3 : end : 2]
    columns_line = lines[end] if end < len(lines) else ""
    delimiter = next((mark for mark in "\t;," if mark in columns_line), SPACES)
    columns = [cell.strip() for cell in split_line(columns_line, delimiter) if cell.strip()]
    time_units = [cell for cell in columns if not _COLUMN.fullmatch(cell)]
    step_s = Unit.of(interval[1]).seconds
    has_time_column = time_units == columns[:1] and len(columns) > 1 and Unit.of(columns[0]).seconds
    if (
        not step_s
        or len(columns) - len(time_units) != count
        or (time_units and not has_time_column)
    ):
        raise Unreadable(
            f"its AcqKnowledge header does not give a time between samples, and a name, a unit and "
            f"a column for each of its {count} channels. Export it again."
        )
    numbers_at = next((at for at in range(end + 1, len(lines)) if re.search(r"\d", lines[at])), 0)
    counts = _counts(lines[numbers_at:], delimiter, count) if numbers_at else []
    check_duration(max(counts, default=0) * step_s)
    return AcqKnowledgeHeader(
        lines=(numbers_at if counts else end) + 1,
        fs=round(1 / step_s, 9),
        names=("Time", *names) if has_time_column else tuple(names),
        units=(*time_units, *units),
        counts=(0, *counts) if has_time_column and counts else tuple(counts),
    )


def _counts(lines: list[str], delimiter: str, channels: int) -> list[int]:
    """Each channel's number of samples from the first line, unless that holds samples already."""
    cells = [cell.strip() for cell in split_line(lines[0].replace(" samples", ""), delimiter)]
    numbers = [_whole_number(cell) for cell in cells if cell]
    counts = [number for number in numbers if number is not None]
    rows_below = sum(bool(re.search(r"\d", line)) for line in lines[1:])
    is_plausible = len(counts) == len(numbers) == channels and max(counts) > rows_below / 2
    return counts if is_plausible else []


def _whole_number(cell: str) -> int | None:
    """A count, also as a spreadsheet saves it: `1500.0`, `1,500`, `1.500` or `1.5E+03`."""
    for mark in ".,":
        with suppress(BadCell):
            if (number := parse_numbers([cell], mark)[0]).is_integer() and number >= 0:
                return int(number)
    return None
