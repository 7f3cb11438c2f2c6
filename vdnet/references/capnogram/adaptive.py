"""The default detector: oscillations are filtered out, and levels follow the signal.

An inspiration brings fresh gas to the sensor, so it is a dip that reaches the baseline, and the
baseline is where the dips around it end. Gas that compressions or heartbeats move makes dips that
stop short of that. Only the smallest dip that counts depends on the unit.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter, percentile_filter
from scipy.signal import butter, find_peaks, sosfiltfilt

from vdnet.recording import Floats, Ints, runs
from vdnet.references.capnogram.usable import LONGEST_INSPIRATION_S, longer_than

_CUTOFF_HZ = 1.0
"""Between the fastest breathing and the slowest compressions, 80 a minute."""
_SPIKE_S = 0.1
_PLATEAU_S = 4.0
"""To either side. The lower side counts, so that the first of some smaller breaths is one too."""
_HEARTBEAT_S = 1.45
_WIDE_PLATEAU_S = 12.0
"""Troughs that are a heartbeat apart are measured against the highest CO2 this near."""
_SHARE_OF_SWING = 0.35
_SHARE_OF_PLATEAU = 0.2
"""Against the zero of the whole recording, so that a ripple in a long apnoea is no breath."""
_NEAR_BASELINE = 0.1
"""Of the way from the baseline to the plateau: the paper's 3 mmHg, of a usual 30."""
_SCATTER_PERCENTILE, _SCATTER_FACTOR = 30, 4.0
"""Where even the lower floors scatter, as in fast breathing, a dip may end that much higher."""
_AGREEING_DIPS, _ANY_DIPS = 4, 15
_FURTHEST = 0.5
_STROKE_S = 0.6
_STEEP_SHARE = 0.5
_SURE_SHARE_OF_PLATEAU = 0.6
"""A shallower dip must also be abrupt: oscillations that come and go lower the plateau slowly."""
_LEAST_MMHG = 2.0
_LEAST_SHARE_OF_RANGE = 0.06
_LEAST_IN_NOISE = 3.0
_FALL_LEVEL, _RISE_LEVEL = 0.5, 0.42
"""Where between trough and flank the onsets lie. An upstroke is the slower of the two."""
_SENSOR_S = 0.35
"""An inspiration starts at most this long before the CO2 is near the baseline."""


def _baseline(floors: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """For each dip, the highest level that a long run of dips through it stays above, and by how
    much the lower floors scatter above that.

    In a short run whose floors are each within `slack` of the next, the level is the dip's own
    floor. So the baseline follows a step or a drift, but not a few partial dips.
    """
    count = min(_ANY_DIPS, len(floors))
    lowest = np.pad(sliding_window_view(floors, count).min(axis=1), count - 1, mode="edge")
    baseline = sliding_window_view(lowest, count).max(axis=1)
    scatter = percentile_filter(floors - baseline, _SCATTER_PERCENTILE, _ANY_DIPS)
    agreeing = runs(np.abs(np.diff(floors)) <= np.minimum(slack[1:], slack[:-1]))
    for first, last in longer_than(agreeing, _AGREEING_DIPS - 2):
        baseline[first : last + 1] = floors[first : last + 1]
    return baseline, scatter


class AdaptiveRule:
    def __init__(self, usable_co2: Floats, fs: float, calibrated: bool) -> None:
        self._fs = fs
        low, high = np.percentile(usable_co2, [0.5, 99.5])
        self._low = low
        self._bounds = (low - 0.25 * (high - low), high + (high - low))
        if calibrated:
            self._zero, self._least = min(low, 0.0), _LEAST_MMHG
            self._floor = _LEAST_MMHG
        else:
            # The median second difference of white noise is 1.65 standard deviations.
            noise = np.median(np.abs(np.diff(usable_co2, 2))) / 1.65
            self._zero = low
            self._least = max(_LEAST_SHARE_OF_RANGE * (high - low), _LEAST_IN_NOISE * noise, 1e-12)
            self._floor = low + self._least

    def dips(self, co2: Floats) -> Floats:
        """The sample of each downstroke and of the upstroke after it."""
        fs = self._fs
        co2 = np.clip(co2, *self._bounds)
        sections = butter(4, _CUTOFF_HZ, fs=fs, output="sos")
        smooth = sosfiltfilt(sections, co2, padtype="even", padlen=round(fs))
        troughs, depths, plateau, steepest = self._troughs(smooth)
        if not len(troughs):
            return np.empty((0, 2))
        # Smoothing fills in a short dip, so how far down it goes is read from the CO2 itself.
        sharp = np.maximum(median_filter(co2, 2 * int(_SPIKE_S * fs / 2) + 1), self._low)
        floors = self._around(sharp, troughs, _STROKE_S).min(axis=1)
        baseline, scatter = _baseline(floors, self._slack(plateau - floors))
        swing = plateau - baseline
        # Compressions push exhaled gas back past the sensor, which lifts the floor of a true
        # breath. Its downstroke tells it from the oscillations themselves.
        stirred = np.median(self._around(np.abs(sharp - smooth), troughs, _PLATEAU_S), axis=1)
        stirred *= steepest >= _STEEP_SHARE * swing
        allowed = np.maximum(self._slack(swing), _SCATTER_FACTOR * stirred)
        allowed += _SCATTER_FACTOR * scatter
        near = baseline + np.minimum(allowed, _FURTHEST * swing)
        kept = (floors <= near) & (depths >= _SHARE_OF_SWING * swing)
        troughs, depths, near = troughs[kept], depths[kept], near[kept]
        limits = np.r_[0, troughs, len(co2) - 1]
        dips: list[tuple[float, float]] = []
        for at, (before, trough, after) in enumerate(
            zip(limits, troughs, limits[2:], strict=False)
        ):
            fall = trough - self._reach(smooth[before : trough + 1][::-1], _FALL_LEVEL)
            rise = trough + self._reach(smooth[trough : after + 1], _RISE_LEVEL)
            # A slow downstroke is still the expiration before.
            fresh = int(fall) + np.argmax(sharp[int(fall) : int(rise) + 1] <= near[at])
            fall = max(fall, fresh - _SENSOR_S * fs)
            # Two troughs of exactly one depth in one dip each have the whole dip's prominence.
            if dips and np.ptp(smooth[before : trough + 1]) < _SHARE_OF_SWING * depths[at]:
                fall = dips.pop()[0]
            dips.append((fall, rise))
        return np.reshape(dips, (-1, 2))

    def _troughs(self, smooth: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """The troughs that could be breaths; their depths, plateaus and largest falls in 0.6 s."""
        fs = self._fs
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Troughs of no depth, in flat CO2.
            troughs, found = find_peaks(
                -smooth, prominence=self._least, wlen=2 * LONGEST_INSPIRATION_S * fs
            )
        depths, half = found["prominences"], round(_PLATEAU_S * fs / 2)
        highest = maximum_filter1d(np.pad(smooth, half, mode="edge"), 2 * half + 1)
        plateau = np.minimum(highest[troughs], highest[troughs + 2 * half])
        quick = np.diff(troughs, prepend=-np.inf, append=np.inf) < _HEARTBEAT_S * fs
        wide = maximum_filter1d(smooth, round(2 * _WIDE_PLATEAU_S * fs))[troughs]
        plateau = np.where(quick[1:] | quick[:-1], wide, plateau)
        plateau = np.maximum(plateau, smooth[troughs] + depths)
        stroke, height = round(_STROKE_S * fs), plateau - self._zero
        drop = np.r_[np.zeros(stroke), smooth[:-stroke] - smooth[stroke:]]
        steepest = maximum_filter1d(drop, 6 * stroke)[troughs]
        abrupt = steepest >= _STEEP_SHARE * depths
        deep = depths >= np.where(abrupt, _SHARE_OF_PLATEAU, _SURE_SHARE_OF_PLATEAU) * height
        return troughs[deep], depths[deep], plateau[deep], steepest[deep]

    def _around(self, values: Floats, troughs: Ints, reach_s: float) -> Floats:
        reach = round(reach_s * self._fs)
        return sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)[troughs]

    def _slack(self, swing: Floats) -> Floats:
        return np.maximum(_NEAR_BASELINE * swing, self._least / 2)

    def floor(self) -> float:
        """The level under which there is no exhaled CO2."""
        return self._floor

    def _reach(self, flank: Floats, share: float) -> float:
        """How many samples from its trough a flank takes to climb `share` of its height."""
        climb = flank[: round(LONGEST_INSPIRATION_S * self._fs)] - flank[0]
        # The height is taken just past the stroke, since the plateau may drift on from there.
        stroke = int(np.argmax(climb >= 0.3 * climb.max()))
        level = share * climb[: stroke + round(self._fs)].max()
        past = max(int(np.argmax(climb >= level)), 1)
        return past - 1 + float(np.interp(level, climb[past - 1 : past + 1], [0, 1]))
