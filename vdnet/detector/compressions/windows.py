"""A recording as usable stretches, cut into 1 s windows with their features."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

import numpy as np

from vdnet.detector.compressions import features
from vdnet.detector.compressions.features import FEATURES, FS_HZ, PREVIOUS_WINDOWS, Rhythm
from vdnet.frontend.faults import Faults
from vdnet.frontend.filters import resample, zero_phase
from vdnet.recording import Floats, Ints

BAND_HZ = (0.9, 6.0)
HIGH_BAND_HZ = (2.0, 8.0)
FILTER_ORDER: Final = 3
_SLOW_BAND_HZ = (0.1, 0.6)
"""The band of breaths. `BAND_HZ` is that of compressions."""
_CHUNK = 4096
"""How many windows are measured at once, to bound the memory."""
_LEAST_SIZE = 1e-5
"""A size under this share of the largest window's is rounding error."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Impedance with no faults at `FS_HZ`, and its rows in the table of windows."""

    start_s: float
    signal: Floats
    rows: slice


@dataclass(frozen=True, eq=False)
class Windows:
    """Every usable second of a recording, as a table with a row for each.

    Attributes:
        stretches: The parts of the recording between its faults.
        centre_s: The middle of each window.
        features: A column for each of `FEATURES`.
        unusable_s: The spans that have no windows.
        size: Each window's RMS in the band of compressions.
        rhythm: The rhythm of the few seconds around each window.
        calibrated: Whether sizes are in ohms.
    """

    stretches: list[Stretch]
    centre_s: Floats
    features: Floats
    unusable_s: Floats
    size: Floats
    rhythm: Rhythm
    calibrated: bool


def _band_pass(signal: Floats, edges_hz: tuple[float, float]) -> Floats:
    signal = zero_phase(signal, "highpass", edges_hz[0], FS_HZ, FILTER_ORDER)
    return zero_phase(signal, "lowpass", edges_hz[1], FS_HZ, FILTER_ORDER)


def _first_samples(count: int) -> Ints:
    """Give each window's first sample. The last ends with the signal, so it may overlap."""
    return np.minimum(np.arange(0, count, FS_HZ), count - FS_HZ)


def _measure_stretch(signal: Floats) -> tuple[Floats, ...]:
    """Give each window's samples in both bands, its slow size, its regularity and its rhythm."""
    first = _first_samples(len(signal))
    index = first[:, None] + np.arange(FS_HZ)
    band = _band_pass(signal, BAND_HZ)
    slow_size = np.sqrt(np.square(_band_pass(signal, _SLOW_BAND_HZ)[index]).mean(axis=1))
    high_band = _band_pass(signal, HIGH_BAND_HZ)[index]
    regular = features.regularity(band, first)
    return band[index], high_band, slow_size, regular, features.measure_rhythm(signal, band, first)


def _paper_features(band: Floats, high_band: Floats, scale: Floats) -> Floats:
    """Compute the pause paper's features in chunks, each with the earlier windows that it needs."""
    chunks = []
    for first in range(0, len(scale), _CHUNK):
        rows = slice(max(first - PREVIOUS_WINDOWS, 0), first + _CHUNK)
        chunk = features.paper_features(band[rows], high_band[rows], scale[rows])
        chunks.append(chunk[first - rows.start :])
    return np.vstack(chunks)


def cut_windows(faults: Faults) -> Windows:
    """Cut the usable parts of a recording into 1 s windows, and measure each."""
    stretches: list[Stretch] = []
    centres, measures = [], []
    for segment in faults.segments():
        signal = resample(segment.impedance, segment.fs, FS_HZ)
        centres.append(segment.start_s + _first_samples(len(signal)) / FS_HZ + 0.5)
        measures.append(_measure_stretch(signal))
        row = stretches[-1].rows.stop if stretches else 0
        rows = slice(row, row + len(centres[-1]))
        stretches.append(Stretch(segment.start_s, signal.astype(np.float32), rows))
    if not stretches:
        none, table = np.empty(0), np.empty((0, len(FEATURES)), np.float32)
        return Windows([], none, table, faults.unusable_s, none, Rhythm(*[none] * 5), False)
    band, high_band, slow_size, regular, rhythm = map(np.concatenate, zip(*measures, strict=True))
    size = band.std(axis=1)
    least = _LEAST_SIZE * size.max() or 1.0  # A flat signal still needs a size to divide by.
    size, slow_size = np.maximum(size, least), np.maximum(slow_size, least)
    paper = _paper_features(band, high_band, features.nearby_size(size))
    context = features.context_features(size, slow_size, regular)
    return Windows(
        stretches,
        np.concatenate(centres),
        np.hstack([paper, context]).astype(np.float32),
        faults.unusable_s,
        size,
        Rhythm(*rhythm.T),
        faults.recording.unit == "ohm",
    )
