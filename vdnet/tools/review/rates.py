"""Rates over time, from the seconds in which they can be known."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from vdnet.detector.compressions.pauses import MIN_PAUSE_S
from vdnet.detector.rates import MIN_USABLE_SHARE, MINUTE_S, counted_rate
from vdnet.recording import Floats, covered_s, unbroken

COMPRESSION_GUIDELINE_PER_MIN = (100.0, 120.0)
VENTILATION_GUIDELINE_PER_MIN = (8.0, 12.0)
"""The guidelines ask for 10 a minute once the airway is secured."""
COMPRESSION_WINDOW_S = 10.0
_LEAST_INTERVALS = 3
_NEAR_S = 0.75
"""A time has a compression rate only if the middle of an interval lies this near."""
ABOVE_LIMIT_PER_MIN = 0.5 - 1e-6
"""A rate is above a limit from this far above it: 12.5 a minute counts as 13, and 12.4 as 12."""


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
    first = middles_s.searchsorted(times_s - COMPRESSION_WINDOW_S / 2)
    last = middles_s.searchsorted(times_s + COMPRESSION_WINDOW_S / 2)
    near = middles_s.searchsorted(times_s + _NEAR_S) > middles_s.searchsorted(times_s - _NEAR_S)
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


def minute_rates(peak_s: Floats, unknown_s: Floats, times_s: Floats) -> Floats:
    """Give the counted rate of the minute around each time; NaN if too little of it is known."""
    rate = np.full(len(times_s), np.nan)
    for i, start_s in enumerate(times_s - MINUTE_S / 2):
        span_s = start_s, start_s + MINUTE_S
        if covered_s(unknown_s, *span_s) <= (1 - MIN_USABLE_SHARE) * MINUTE_S:
            rate[i] = counted_rate(peak_s, unknown_s, span_s)
    return rate


def within_reviewed_minutes(rate: Floats, times_s: Floats, left_out_s: Floats) -> Floats:
    """Keep the breathing in `left_out_s` out of the `minute_rates` of successive seconds.

    Near an edge, the minute around a second reaches into time that is left out. So each rate is
    held within the range of the wholly reviewed minutes that contain its second; NaN if none does.
    """
    whole = [covered_s(left_out_s, t - MINUTE_S / 2, t + MINUTE_S / 2) < 1e-3 for t in times_s]
    whole_and_known, width = whole & np.isfinite(rate), int(MINUTE_S) + 3
    low = minimum_filter1d(np.where(whole_and_known, rate, np.inf), width)
    high = maximum_filter1d(np.where(whole_and_known, rate, -np.inf), width)
    return np.where(low <= high, np.clip(rate, low, high), np.nan)
