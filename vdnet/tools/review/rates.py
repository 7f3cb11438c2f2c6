"""Rates over time, from the seconds in which they can be known."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from vdnet.detector.compressions.pauses import MIN_PAUSE_S
from vdnet.detector.rates import MIN_USABLE_SHARE, MINUTE_S
from vdnet.recording import Floats, unbroken

COMPRESSION_GUIDELINE_PER_MIN = (100.0, 120.0)
VENTILATION_GUIDELINE_PER_MIN = (8.0, 12.0)
"""The guidelines ask for 10 a minute once the airway is secured."""
COMPRESSION_WINDOW_S = 10.0
_LEAST_INTERVALS = 3
_NEAR_S = 0.75
"""A time has a compression rate only if the middle of an interval lies this near."""
_TAPER_S = 7


def share(part: float, whole: float) -> float | None:
    """Divide, or return None where there is nothing to divide by."""
    return float(part / whole) if whole > 1e-6 else None


def compression_intervals(compressions_s: Floats, unusable_s: Floats) -> tuple[Floats, Floats]:
    """Give the middle and length of each interval that is neither a pause nor cut by a fault."""
    lengths_s = np.diff(compressions_s)
    kept = (lengths_s < MIN_PAUSE_S) & unbroken(compressions_s, unusable_s)
    return (compressions_s[:-1] + lengths_s / 2)[kept], lengths_s[kept]


def compression_rate(compressions_s: Floats, unusable_s: Floats, times_s: Floats) -> Floats:
    """Give the median rate around each time; NaN away from compressions."""
    middles_s, lengths_s = compression_intervals(compressions_s, unusable_s)
    first = np.searchsorted(middles_s, times_s - COMPRESSION_WINDOW_S / 2)
    last = np.searchsorted(middles_s, times_s + COMPRESSION_WINDOW_S / 2)
    near = np.searchsorted(middles_s, times_s + _NEAR_S) > np.searchsorted(
        middles_s, times_s - _NEAR_S
    )
    rate = np.full(len(times_s), np.nan)
    for i in np.flatnonzero(near & (last - first >= _LEAST_INTERVALS)):
        rate[i] = 60 / np.median(lengths_s[first[i] : last[i]])
    return rate


def known_seconds(edges_s: Floats, unknown_s: Floats) -> Floats:
    """Measure how much of each interval between `edges_s` lies outside `unknown_s`."""
    if not len(unknown_s):
        return np.diff(edges_s)
    # The unknown time so far, at the start and at the end of each unknown span.
    lost_s = np.r_[0, np.cumsum(np.diff(unknown_s, axis=1))].repeat(2)[1:-1]
    return np.maximum(np.diff(edges_s - np.interp(edges_s, unknown_s.reshape(-1), lost_s)), 0)


def ventilation_rate(peak_s: Floats, edges_s: Floats, unknown_s: Floats) -> Floats:
    """For each second between `edges_s`, breaths per known minute in the minute around it.

    A count suits 30:2 as well as a steady rhythm, which a median interval does not. The minute has
    soft ends, so that the rate does not jump as each breath enters it.
    """

    def around(values: Floats) -> Floats:
        minute = uniform_filter1d(values, int(MINUTE_S) + 1, mode="constant")
        return uniform_filter1d(minute, _TAPER_S, mode="nearest")

    known_s = known_seconds(edges_s, unknown_s)
    count, seconds = around(np.histogram(peak_s, edges_s)[0].astype(float)), around(known_s)
    enough = (known_s > 1e-3) & (seconds >= MIN_USABLE_SHARE * around(np.diff(edges_s)))
    return np.where(enough, 60 * np.maximum(count, 0) / np.maximum(seconds, 1e-9), np.nan)
