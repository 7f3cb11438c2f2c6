"""LabChart's text export: a table for each block of a recording, under a header of its own."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, content
from vdnet.data.io.tables.signal_table import table_channels
from vdnet.data.io.tables.vendor_headers import fields
from vdnet.data.io.timebase import join_in_one_unit

_HEADER_LINES = 20
_DAY_S = 86400.0
_FIRST_DAY = datetime(1899, 12, 30)
"""Day 0 of the dates of Excel, in which LabChart gives its own."""
_LATEST_DAY = 100_000
_SAME_START_S = 1.0


@dataclass(frozen=True)
class _Part:
    """A channel in one block.

    `dated_s` is when the block began by the wall clock, if it says. If it `restarts`, its times
    count from the start of the block.
    """

    channel: Channel
    dated_s: float | None
    restarts: bool


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals of all blocks, joined by their names."""
    blocks = re.split(r"\n(?=Interval=\t)", decode(content(path)).lstrip())
    parts: dict[tuple[str, int], list[_Part]] = {}
    for block in blocks:
        header = fields(block.split("\n", _HEADER_LINES)[:_HEADER_LINES])
        day = "".join(header.get("ExcelDateTime", [])[:1]).replace(",", ".")
        dated_s = float(day) * _DAY_S if day else None
        restarts = header.get("TimeFormat", [])[:1] == ["StartOfBlock"]
        names: list[str] = []
        for channel in table_channels(block + "\n", fs, str(path)):
            key = channel.name, names.count(channel.name)
            parts.setdefault(key, []).append(_Part(channel, dated_s, restarts))
            names.append(channel.name)
    if len(blocks) == 1:
        return [
            replace(part.channel, load=partial(_load_with_date, part)) for (part,) in parts.values()
        ]
    first = next(iter(parts.values()))[0]
    return [
        replace(same[0].channel, load=partial(_join_parts, first, same)) for same in parts.values()
    ]


def _load_with_date(part: _Part) -> Signal:
    """A channel of one block, with the wall clock of the block."""
    signal = part.channel.load()
    if part.dated_s is None or not 0 < part.dated_s < _LATEST_DAY * _DAY_S:
        return signal
    zero = _FIRST_DAY + timedelta(seconds=round(part.dated_s - signal.start_s, 3))
    return replace(signal, zero_time=signal.zero_time or str(zero))


def _join_parts(first: _Part, parts: list[_Part]) -> Signal:
    """A channel's blocks, placed by their dates, since the time column leaves out the pauses."""
    opening = _load_with_date(first)
    start_s = opening.start_s
    pieces = []
    for part in parts:
        signal = part.channel.load()
        unclear = part.restarts and abs(signal.start_s - start_s) > _SAME_START_S
        if unclear or part.dated_s is None or first.dated_s is None:
            raise Unreadable(
                "it has several blocks, and does not show how long the pauses between them were. "
                "Export whole blocks with their headers, or one block."
            )
        placed_s = round(start_s + part.dated_s - first.dated_s, 4)
        pieces.append((part.channel.unit, replace(signal, start_s=placed_s)))
    return replace(join_in_one_unit(pieces), zero_time=opening.zero_time)
