"""The greedy peak detector of Jaureguibeitia et al. 2020, section III-B.

A candidate is a peak of the ventilation waveform with two feet: the start of its rise
(insufflation) and the end of its fall (expiration). The detector is meant to miss no breath, and
leaves the false candidates to a classifier.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.compiled import compiled
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Bools, Floats, Ints


class _ShapeLimits(NamedTuple):
    """The shape that a rise or a fall must have. Each limit is a multiple of its amplitude."""

    min_slope: float
    max_slope: float
    """The slope at the foot, times the time to the peak, lies between these two."""
    min_halfway_height: float


_INSUFFLATION = _ShapeLimits(0.4, 2.0, 0.4)
"""Equation 10."""
_EXPIRATION = _ShapeLimits(0.3, 1.5, 0.2)
"""Equation 11."""
_SLOPE_S = 0.2
"""The slope at a foot is measured over this time."""

_FAST_SEPARATION_S = 0.72
"""With `fast_breaths`, peaks may be this close if a deep valley lies between them."""
_DEEP_VALLEY = 0.35
"""A valley is deep from this share of the higher peak's height. Ripple stays far under it."""
_HEIGHT_WINDOW_S = 1.0
"""That height is taken above the lowest point within this time of the peak."""

_START, _PEAK, _END = range(3)
_NOT_FOUND = -1


def find_candidates(waveform: Floats, settings: FrontEnd) -> Ints:
    """Return a row for each candidate: the indices of its start, its peak and its end."""
    peaks = _find_peaks(waveform, settings)
    widest = np.column_stack([np.zeros_like(peaks), peaks, np.full_like(peaks, len(waveform) - 1)])
    overlapping = _with_feet(waveform, widest, np.ones(widest.shape, bool), settings)
    overlapping = overlapping[(overlapping != _NOT_FOUND).all(axis=1)]
    if not settings.strict_phases:
        return _split_overlaps(waveform, overlapping)
    while True:
        points = _split_overlaps(waveform, overlapping)
        points = _with_feet(waveform, points, points != overlapping, settings)
        # Of two neighbours that leave each other no valid foot, the lower one is dropped.
        clashes = (points[:-1, _END] == _NOT_FOUND) | (points[1:, _START] == _NOT_FOUND)
        if not clashes.any():
            return points
        left, height = np.flatnonzero(clashes), waveform[points[:, _PEAK]]
        lower = np.where(height[left + 1] < height[left], left + 1, left)
        overlapping = np.delete(overlapping, lower, axis=0)


def _find_peaks(waveform: Floats, settings: FrontEnd) -> Ints:
    fs, separation_s = settings.fs_hz, settings.min_separation_s
    if not settings.fast_breaths:
        return find_peaks(waveform, distance=separation_s * fs)[0]
    peaks = find_peaks(waveform, distance=min(separation_s, _FAST_SEPARATION_S) * fs)[0]
    return peaks[_are_distinct(waveform, peaks, separation_s * fs, round(_HEIGHT_WINDOW_S * fs))]


@compiled
def _are_distinct(waveform: Floats, peaks: Ints, separation: float, height_window: int) -> Bools:
    """Return which peaks have no higher one within `separation`, except across a deep valley."""
    kept = np.ones(len(peaks), np.bool_)
    reach = int(separation) // 2  # No more peaks than this can lie within `separation`.
    for i in np.argsort(waveform[peaks])[::-1]:
        peak = peaks[i]
        for j in range(max(i - reach, 0), min(i + reach + 1, len(peaks))):
            other = peaks[j]
            is_lower = waveform[other] < waveform[peak]
            if kept[i] and is_lower and abs(other - peak) < separation:
                valley = waveform[min(peak, other) : max(peak, other)].min()
                floor = waveform[max(peak - height_window, 0) : peak + height_window].min()
                kept[j] &= waveform[other] - valley >= _DEEP_VALLEY * (waveform[peak] - floor)
    return kept


def _with_feet(waveform: Floats, bounds: Ints, to_search: Bools, settings: FrontEnd) -> Ints:
    """Copy `bounds`, moving each start and end that `to_search` marks inward to a valid foot."""
    fs = settings.fs_hz
    # Equations 8 and 9 are strict inequalities.
    nearest = int(settings.min_phase_s * fs) + 1
    farthest = int(np.ceil(settings.max_phase_s * fs)) - 1
    points = bounds.copy()
    for side, limits in ((_START, _INSUFFLATION), (_END, _EXPIRATION)):
        rows = to_search[:, side]
        points[rows, side] = _find_feet(
            waveform,
            bounds[rows, _PEAK],
            bounds[rows, side],
            nearest,
            farthest,
            round(_SLOPE_S * fs),
            limits,
            settings.keep_misshapen,
            settings.strict_phases,
        )
    return points


@compiled
def _find_feet(
    waveform: Floats,
    peaks: Ints,
    bounds: Ints,
    nearest: int,
    farthest: int,
    slope_samples: int,
    limits: _ShapeLimits,
    keep_misshapen: bool,
    stop_at_higher: bool,
) -> Ints:
    """Walk from each peak towards its bound, and return the lowest point that is within `limits`.

    A foot lies from `nearest` to `farthest` samples from its peak. It is `_NOT_FOUND` if no point
    qualifies.
    """
    feet = np.full(len(peaks), _NOT_FOUND)
    for i, peak in enumerate(peaks):
        lowest, lowest_point = waveform[peak], _NOT_FOUND
        direction = -1 if bounds[i] < peak else 1
        for distance in range(1, min(farthest, abs(bounds[i] - peak)) + 1):
            point = peak + direction * distance
            if stop_at_higher and waveform[point] > waveform[peak]:
                break
            if waveform[point] >= lowest:
                continue
            lowest = waveform[point]
            if distance < nearest:
                continue
            lowest_point = point
            amplitude = waveform[peak] - lowest
            slope = (waveform[point - direction * slope_samples] - lowest) / slope_samples
            halfway = (waveform[(point + peak) // 2] + waveform[(point + peak + 1) // 2]) / 2
            if (
                limits.min_slope * amplitude <= slope * distance <= limits.max_slope * amplitude
                and halfway - lowest >= limits.min_halfway_height * amplitude
            ):
                feet[i] = point
        if feet[i] == _NOT_FOUND and keep_misshapen:
            feet[i] = lowest_point
    return feet


@compiled
def _split_overlaps(waveform: Floats, overlapping: Ints) -> Ints:
    """Where neighbours overlap, move their shared boundary to the valley between their peaks."""
    points = overlapping.copy()
    for i in range(len(points) - 1):
        if points[i, _END] >= points[i + 1, _START]:
            first, last = points[i, _PEAK] + 1, points[i + 1, _PEAK] - 1
            valley = first + np.argmin(waveform[first:last])
            points[i, _END] = min(points[i, _END], valley)
            points[i + 1, _START] = max(points[i + 1, _START], valley + 1)
    return points
