"""The greedy peak detector of Jaureguibeitia et al. 2020, section III-B."""

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.compiled import compiled
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Floats, Ints

SLOPE_S = 0.2
INSUFFLATION = (0.4, 2.0, 0.4)
"""Limits of the projected slope (equation 10) and the least half-time rise, over the amplitude."""
EXPIRATION = (0.3, 1.5, 0.2)
"""The same for the fall (equation 11)."""


@compiled
def _feet(
    waveform: Floats,
    peaks: Ints,
    direction: int,
    search: tuple[int, int, int],
    limits: tuple[float, float, float],
    keep_misshapen: bool,
) -> Ints:
    """For each peak, the lowest point on one side that meets the three constraints, or -1."""
    nearest, farthest, slope_samples = search
    feet = np.full(len(peaks), -1)
    for i, peak in enumerate(peaks):
        lowest, fallback = waveform[peak], -1
        room = peak if direction < 0 else len(waveform) - 1 - peak
        for distance in range(1, min(farthest, room) + 1):
            point = peak + direction * distance
            if waveform[point] >= lowest:
                continue
            lowest = waveform[point]
            if distance < nearest:
                continue
            fallback = point
            amplitude = waveform[peak] - lowest
            slope = (waveform[point - direction * slope_samples] - lowest) / slope_samples
            half_rise = (waveform[(point + peak) // 2] + waveform[(point + peak + 1) // 2]) / 2
            if (
                limits[0] * amplitude <= slope * distance <= limits[1] * amplitude
                and half_rise - lowest >= limits[2] * amplitude
            ):
                feet[i] = point
        if feet[i] < 0 and keep_misshapen:
            feet[i] = fallback
    return feet


@compiled
def _separate(waveform: Floats, points: Ints) -> None:
    """Where neighbours overlap, move their shared boundary to the valley between their peaks."""
    for i in range(len(points) - 1):
        if points[i, 2] >= points[i + 1, 0]:
            first, last = points[i, 1] + 1, points[i + 1, 1] - 1
            valley = first + np.argmin(waveform[first:last])
            points[i, 2] = min(points[i, 2], valley)
            points[i + 1, 0] = max(points[i + 1, 0], valley + 1)


def find_candidates(waveform: Floats, settings: FrontEnd) -> Ints:
    """The sample numbers of each candidate's start, peak and end, as rows."""
    fs = settings.fs_hz
    peaks = find_peaks(waveform, distance=settings.min_separation_s * fs)[0]
    search = (  # Equations 8 and 9 are strict inequalities.
        int(settings.min_phase_s * fs) + 1,
        int(np.ceil(settings.max_phase_s * fs)) - 1,
        round(SLOPE_S * fs),
    )
    starts = _feet(waveform, peaks, -1, search, INSUFFLATION, settings.keep_misshapen)
    ends = _feet(waveform, peaks, 1, search, EXPIRATION, settings.keep_misshapen)
    points = np.column_stack([starts, peaks, ends])[(starts >= 0) & (ends >= 0)]
    _separate(waveform, points)
    return points
