"""The headers that AcqKnowledge and LabChart put above their text exports.

LabChart's rows start with keys such as `ChannelTitle=`. In that of Biopac's AcqKnowledge, after a
few titles come the interval, the number of channels, and a line each for every channel's name and
unit. Then a row numbers the columns, and another counts their samples:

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

from vdnet.data.io.encoding import SPACES, split_line
from vdnet.data.io.files import Unreadable, check_duration
from vdnet.data.io.tables.cells import BadCell, parse_numbers
from vdnet.units import Unit

_MAX_TITLES = 12
_PADDING = ' \t,;"'
_INTERVAL = re.compile(r"([\d.,]+(?:e[-+]?\d+)? ?[^\W\d]+)/sample", re.IGNORECASE)
_CHANNELS = re.compile(r"(\d+) channels?", re.IGNORECASE)
_COLUMN = re.compile(r"CH ?\d+", re.IGNORECASE)
_KEY = re.compile(r"([A-Za-z]+)=(?:[\t;,]|\s*$)")
_START = re.compile(r"Interval=([\t;,])")


@dataclass(frozen=True)
class AcqKnowledgeHeader:
    """What AcqKnowledge's header says, and how many `lines` it takes.

    `names`, `units` and `counts` have an entry for each column. A count of 0 is not stated.
    """

    lines: int
    fs: float
    names: tuple[str, ...]
    units: tuple[str, ...]
    counts: tuple[int, ...]


def parse_acqknowledge(lines: list[str]) -> AcqKnowledgeHeader | None:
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
    lists_all = len(columns) - len(time_units) == count
    if not step_s or not lists_all or (time_units and not has_time_column):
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


def fields(lines: list[str]) -> dict[str, list[str]]:
    """The cells after each key, if these lines start with LabChart's header."""
    found: dict[str, list[str]] = {}
    if start := _START.match(lines[0]):
        for line in lines:
            if not (key := _KEY.match(line)):
                break
            found[key[1]] = [cell.strip() for cell in split_line(line, start[1])[1:]]
    return found


def labchart_rows(lines: list[str]) -> list[str]:
    """The lines with LabChart's header rewritten as a title, a row of names and a row of units.

    The number of lines stays the same, so that errors give the right line.
    """
    keyed = fields(lines)
    if "ChannelTitle" not in keyed or len(keyed) == len(lines):
        return lines
    delimiter, names = lines[0][len("Interval=")], keyed["ChannelTitle"]
    while names and not names[-1]:
        names.pop()
    # A channel with no conversion has `*` for a unit, and is in that of its range: `10.000 V`.
    ranges = [text.partition(" ")[2] for text in keyed.get("Range", [])] + [""] * len(names)
    units = keyed.get("UnitName", []) + [""] * len(names)
    units = [units[at] if Unit.of(units[at]) else ranges[at] for at in range(len(names))]
    cells = split_line(lines[len(keyed)].partition("#")[0], delimiter)
    before = len([cell for cell in cells if cell.strip()]) - len(names)
    times = ["Date", "Time"][2 - before :] if 0 < before <= 2 else []
    step_s = Unit.of("".join(keyed["Interval"][:1])).seconds
    if not step_s:
        raise Unreadable("its Interval is no time such as 0.008 s. Export it again.")
    rows = [times + names, [""] * len(times) + [f"({unit})" for unit in units]][: len(keyed) - 1]
    header = [delimiter.join(f'"{cell}"' for cell in row) for row in rows]
    title = [f"fs = {1 / step_s:.9f} Hz", *[""] * (len(keyed) - 1 - len(header))]
    return title + header + lines[len(keyed) :]
