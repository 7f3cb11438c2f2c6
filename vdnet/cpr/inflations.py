"""The size and the length of a breath in a pause, read from the impedance itself.

The ventilation waveform will not do: its filters have a gain, so its amplitudes are not ohms.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import savgol_filter

from vdnet.recording import Floats, Recording

_SETTLING_S = 0.3
"""A pause runs from full depth to full depth, so half a compression lies inside each end."""
_SMOOTHING_S = 0.4
_PEAK_WITHIN_S = 0.5
"""How far the impedance's own peak may lie from that of the detected breath."""


def _flank_s(flank: Floats, height: float, fs: float) -> float:
    """Measure the time from a peak to its foot. `flank` starts at the peak.

    The foot is where the line through 50% and 10% of the height reaches zero.
    """
    fallen = np.maximum.accumulate(flank[0] - flank)
    at_half, at_tenth = np.searchsorted(fallen, [0.5 * height, 0.9 * height]).clip(
        max=len(flank) - 1
    )
    return float(min(at_tenth + (at_tenth - at_half) / 4, len(flank) - 1) / fs)


def _highest_near(signal: Floats, index: int, reach: int) -> int:
    first = max(index - reach, 0)
    return int(first + signal[first : index + reach + 1].argmax())


def measure_inflations(
    recording: Recording, pause_s: tuple[float, float], peak_s: Floats
) -> tuple[Floats, Floats]:
    """Measure the height, in the recording's unit, and the duration of each breath of one pause."""
    fs = recording.fs
    start_s, end_s = pause_s[0] + _SETTLING_S, pause_s[1] - _SETTLING_S
    first, last = (round((time_s - recording.start_s) * fs) for time_s in (start_s, end_s))
    samples = recording.impedance[first:last]
    known = np.flatnonzero(np.isfinite(samples))
    samples = np.interp(np.arange(len(samples)), known, samples[known])
    # Unlike a low-pass filter, a fitted parabola leaves the height of a peak as it is.
    smooth = savgol_filter(samples, max(2 * int(_SMOOTHING_S * fs / 2) + 1, 3), 2)
    detected = np.clip(((peak_s - start_s) * fs).round().astype(int), 0, len(smooth) - 1)
    peaks = np.sort(
        [_highest_near(smooth, index, round(_PEAK_WITHIN_S * fs)) for index in detected]
    )
    limits = np.r_[0, peaks, len(smooth) - 1].astype(int)
    heights, lengths_s = [], []
    for before, peak, after in zip(limits, limits[1:], limits[2:], strict=False):
        rising, falling = smooth[before : peak + 1][::-1], smooth[peak : after + 1]
        rise, fall = (flank[0] - flank.min() for flank in (rising, falling))
        # A breath that began under compressions shows its whole size only as it falls.
        height = max(rise, fall) if peak < fs else rise
        heights.append(height)
        lengths_s.append(_flank_s(rising, rise, fs) + _flank_s(falling, min(fall, height), fs))
    return np.array(heights), np.array(lengths_s)
