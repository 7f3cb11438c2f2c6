"""LabChart's header, whose rows start with keys such as `ChannelTitle=`."""

from __future__ import annotations

import re

from vdnet.io.encoding import split_line
from vdnet.io.files import Unreadable
from vdnet.io.units import Unit

_KEY = re.compile(r"([A-Za-z]+)=(?:[\t;,]|\s*$)")
_START = re.compile(r"Interval=([\t;,])")


def fields(lines: list[str]) -> dict[str, list[str]]:
    """The cells after each key, if these lines start with such a header."""
    found: dict[str, list[str]] = {}
    if start := _START.match(lines[0]):
        for line in lines:
            if not (key := _KEY.match(line)):
                break
            found[key[1]] = [cell.strip() for cell in split_line(line, start[1])[1:]]
    return found


def as_rows(lines: list[str]) -> list[str]:
    """The lines with such a header rewritten as a title, a row of names and a row of units.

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
