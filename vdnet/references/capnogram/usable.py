"""Finding the stretches of a capnogram that are not lost, frozen or out of range."""

from __future__ import annotations

import numpy as np

from vdnet.recording import Capnogram, Floats, Ints, runs

LONGEST_INSPIRATION_S = 10.0
"""CO2 that stays down for longer is a line off the airway, or a tube in the wrong place."""

_BRIDGE_S = 0.25
_FROZEN_S = 30.0
_POSSIBLE_MMHG = (-20.0, 250.0)
_SHORTEST_S = 2.0


def usable_stretches(capnogram: Capnogram) -> tuple[Floats, Ints]:
    """Return the CO2 with gaps bridged, and the `(first, one past last)` of each usable run."""
    co2, fs = capnogram.co2, capnogram.fs
    valid = np.isfinite(co2)
    if capnogram.unit == "mmHg":
        valid &= (co2 >= _POSSIBLE_MMHG[0]) & (co2 <= _POSSIBLE_MMHG[1])
    if not valid.any():
        return co2, runs(valid)
    known = np.flatnonzero(valid)
    co2 = np.interp(np.arange(len(co2)), known, co2[known])
    for first, end in runs(~valid):
        valid[first:end] = end - first <= _BRIDGE_S * fs
    for first, end in longer_than(runs(np.diff(capnogram.co2) == 0), _FROZEN_S * fs):
        valid[first : end + 1] = False
    return co2, longer_than(runs(valid), _SHORTEST_S * fs)


def longer_than(spans: Ints, samples: float) -> Ints:
    """Keep the spans that have more than this many samples."""
    return spans[spans[:, 1] - spans[:, 0] > samples]
