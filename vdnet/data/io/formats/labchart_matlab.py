"""LabChart's MATLAB export: one vector `data`, and matrices that say what lies where in it.

Each matrix has a row for each channel and a column for each block of the recording.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.files import Unreadable
from vdnet.data.io.time_grid import check_duration
from vdnet.data.io.timebase import join_in_one_unit
from vdnet.recording import Floats

VARIABLES = {"data", "datastart", "dataend", "samplerate"}
"""The variables by which such a file is known."""

_DAY_S = 86400.0
_DATENUM_OF_1970 = 719529


def labchart_channels(variables: Mapping[str, Any]) -> list[Channel]:
    """The channels among the variables of such a file."""
    export = _Export(variables)
    return [
        Channel(
            title, export.unit(row, min(export.blocks(row), default=0)), partial(export.signal, row)
        )
        for row, title in enumerate(export.titles)
    ]


class _Export:
    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._dates = np.ravel(variables.get("blocktimes", ())).astype(float)
        self.titles = _texts(variables.get("titles", ()))
        if not self.titles:
            raise Unreadable("this LabChart export lacks its channels' titles. Export it again.")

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
