"""LabChart's two exports, in which a recording is made of blocks with pauses between them.

The text export has a table for each block, under a header of its own. The MATLAB export has one
vector `data`, and matrices that say what lies where in it, with a row for each channel and a column
for each block.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode, parse_float
from vdnet.data.io.files import Unreadable, check_duration, content
from vdnet.data.io.formats.text_table import table_channels
from vdnet.data.io.tables.vendor_headers import fields
from vdnet.data.io.timebase import join_in_one_unit
from vdnet.recording import Floats

MATLAB_VARIABLES = {"data", "datastart", "dataend", "samplerate"}
"""The variables by which a MATLAB export is known."""

_HEADER_LINES = 20
_DAY_S = 86400.0
_FIRST_DAY = datetime(1899, 12, 30)
"""Day 0 of the dates of Excel, in which LabChart gives its own."""
_DATENUM_OF_1970 = 719529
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
    """The signals of a text export, with its blocks joined by their names."""
    blocks = re.split(r"\n(?=Interval=\t)", decode(content(path)).lstrip())
    parts: dict[tuple[str, int], list[_Part]] = {}
    for block in blocks:
        header = fields(block.split("\n", _HEADER_LINES)[:_HEADER_LINES])
        day = "".join(header.get("ExcelDateTime", [])[:1])
        dated_s = parse_float(day) * _DAY_S if day else None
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


class MatlabExport:
    """The channels among the variables of a MATLAB export."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._dates = np.ravel(variables.get("blocktimes", ())).astype(float)
        self.titles = _texts(variables.get("titles", ()))
        if not self.titles:
            raise Unreadable("this LabChart export lacks its channels' titles. Export it again.")

    def channels(self) -> Iterator[Channel]:
        for row, title in enumerate(self.titles):
            unit = self.unit(row, min(self.blocks(row), default=0))
            yield Channel(title, unit, partial(self.signal, row))

    def blocks(self, row: int) -> list[int]:
        """The blocks in which a channel has samples. Its start in the others is -1."""
        return np.flatnonzero(self._matrix("datastart")[row] > 0).tolist()

    def unit(self, row: int, block: int) -> str:
        units = dict(enumerate(_texts(self._variables.get("unittext", ())), start=1))
        return units.get(int(self._matrix("unittextmap")[row, block]), "")

    def signal(self, row: int) -> Signal:
        """A channel's blocks, each placed by its date, in seconds since the first block."""
        count = self._matrix("datastart").shape[1]
        if count > 1 and not (len(self._dates) == count and (np.diff(self._dates) > 0).all()):
            raise Unreadable(
                "it has several blocks, and its blocktimes do not show how long the pauses between "
                "them were. Export it again, or export one block."
            )
        pieces = [(self.unit(row, block), self._block(row, block)) for block in self.blocks(row)]
        return replace(join_in_one_unit(pieces), zero_time=self._zero_time())

    def _block(self, row: int, block: int) -> Signal:
        def entry(name: str, default: float = 0.0) -> float:
            return float(self._matrix(name, default)[row, block])

        data = np.ravel(self._variables["data"])
        first, last, fs = int(entry("datastart")), int(entry("dataend")), entry("samplerate")
        if not (first <= last <= len(data) and fs > 0):
            raise Unreadable(
                f"block {block + 1} of '{self.titles[row]}' has no rate, or lies outside the "
                f"{len(data)} samples in the file. Export it again."
            )
        check_duration((last - first + 1) / fs)
        # Only an export of 16-bit integers has a scale and an offset.
        samples = data[first - 1 : last].astype(float)
        samples = (samples + entry("scaleoffset")) * entry("scaleunits", 1.0)
        start_s = (self._dates[block] - self._dates[0]) * _DAY_S if block else 0.0
        return Signal(samples, fs, round(start_s, 4))

    def _matrix(self, name: str, default: float = 0.0) -> Floats:
        shape = np.reshape(self._variables["datastart"], (len(self.titles), -1)).shape
        values = np.asarray(self._variables.get(name, default), dtype=float)
        return np.full(shape, values) if values.size == 1 else values.reshape(shape)

    def _zero_time(self) -> str:
        if not len(self._dates) or not 0 < (days := self._dates[0] - _DATENUM_OF_1970) < 1e5:
            return ""
        return str(datetime(1970, 1, 1) + timedelta(seconds=round(days * _DAY_S, 3)))


def _texts(value: Any) -> list[str]:
    """The rows of a character matrix or a cell array, or one text as a list."""
    return [str(text).strip(" \0") for text in np.ravel(value)]
