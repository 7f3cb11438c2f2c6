"""The two rules that find breaths in the CO2, and the stretches in which they can.

A rule is made from all the usable CO2 of a recording, its rate in Hz, and whether it is in mmHg.
Under its `no_co2_level` there is no exhaled CO2.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter, percentile_filter
from scipy.signal import butter, find_peaks, sosfiltfilt

from vdnet.recording import Capnogram, Floats, Ints, runs

LONGEST_INSPIRATION_S = 10.0
"""CO2 that stays down for longer is a line off the airway, or a tube in the wrong place."""

_BRIDGE_S = 0.25
_FROZEN_S = 30.0
_POSSIBLE_MMHG = (-20.0, 250.0)
_SHORTEST_S = 2.0


def usable_stretches(capnogram: Capnogram) -> tuple[Floats, Ints]:
    """Return the CO2 with gaps bridged, and the `(first, one past last)` of each usable run.

    CO2 is usable unless it is lost, frozen or out of range.
    """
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


THRESHOLD_MMHG = 3.0  # Th_amp
MIN_INSPIRATION_S = 0.11  # Th_in
MIN_EXPIRATION_S = 0.8  # Th_ex


class ThresholdRule:
    """A breath is a fall under 3 mmHg that is long enough, after an expiration that was too.

    This is the detector of Leturiondo et al., "A Simple Algorithm for Ventilation Detection in the
    Capnography Signal During Cardiopulmonary Resuscitation", sections 2.2 and 3.
    """

    no_co2_level = THRESHOLD_MMHG

    def __init__(self, usable_co2: Floats, fs: float, calibrated: bool) -> None:
        self._fs = fs

    def find_dips(self, co2: Floats) -> Floats:
        """Return the sample of each downstroke and of the upstroke after it."""
        below = runs(co2 < THRESHOLD_MMHG)
        # A dip too short for an inspiration is passed over, and the expiration runs on through it.
        long_enough = (below[:, 1] - below[:, 0]) / self._fs > MIN_INSPIRATION_S
        below = below[long_enough | (below[:, 0] == 0)]
        expired_s = (below[:, 0] - np.r_[0, below[:-1, 1]][: len(below)]) / self._fs
        return below[(expired_s > MIN_EXPIRATION_S) & (below[:, 1] < len(co2))].astype(float)


_CUTOFF_HZ = 1.0
"""The low-pass lies between the fastest breathing and the slowest compressions, 80 a minute."""
_SPIKE_S = 0.1
"""Shorter spikes are removed before the floor of a dip is read."""
_STROKE_S = 0.6
"""How long the CO2 takes to fall at the start of an inspiration."""

# The plateau that a dip is measured against.
_PLATEAU_S = 4.0
"""The plateau is the highest CO2 this near. Of the two sides the lower one is taken, so that the
first of several smaller breaths still counts."""
_HEARTBEAT_S = 1.45
_WIDE_PLATEAU_S = 12.0
"""Troughs that are under `_HEARTBEAT_S` apart are measured against the highest CO2 this near."""

# How deep a dip must be. Its swing is the distance from the baseline to its plateau.
_MIN_DEPTH_MMHG = 2.0
_MIN_DEPTH_OF_RANGE = 0.06
_MIN_DEPTH_IN_NOISE = 3.0
_SHARE_OF_SWING = 0.35
_SHARE_OF_PLATEAU = 0.2
"""This is measured from the recording's zero, so that a ripple in a long apnoea is no breath."""
_SLOW_DIP_SHARE_OF_PLATEAU = 0.6
"""A dip that is not abrupt must be deeper, since oscillations lower the plateau slowly too."""
_STEEP_SHARE = 0.5
"""An abrupt dip falls by this share within `_STROKE_S`."""

# How near to the baseline its floor must come, as a share of its swing.
_NEAR_BASELINE = 0.1
"""This is the paper's 3 mmHg, of a usual 30."""
_MAX_ABOVE_BASELINE = 0.5
_SCATTER_PERCENTILE, _SCATTER_FACTOR = 30, 4.0
"""Where even the lower floors scatter, as in fast breathing, a dip may end that much higher."""
_BASELINE_DIPS = 15
_AGREEING_DIPS = 4

# Where its onsets are placed.
_FALL_LEVEL, _RISE_LEVEL = 0.5, 0.42
"""The shares of a flank's height at which the onsets lie. The upstroke is the slower flank."""
_SENSOR_S = 0.35
"""An inspiration starts at most this long before the CO2 is near the baseline."""


def _baseline(floors: Floats, tolerance: Floats) -> tuple[Floats, Floats]:
    """Return the baseline at each dip, and how far the lower floors scatter above it.

    The baseline is the highest level that `_BASELINE_DIPS` dips in a row all stay above. Where
    `_AGREEING_DIPS` floors in a row are each within `tolerance` of the next, it is those floors
    themselves. So it follows a step or a drift, but not a few partial dips.
    """
    count = min(_BASELINE_DIPS, len(floors))
    lowest = np.pad(sliding_window_view(floors, count).min(axis=1), count - 1, mode="edge")
    baseline = sliding_window_view(lowest, count).max(axis=1)
    scatter = percentile_filter(floors - baseline, _SCATTER_PERCENTILE, _BASELINE_DIPS)
    agreeing = runs(np.abs(np.diff(floors)) <= np.minimum(tolerance[1:], tolerance[:-1]))
    for first, last in longer_than(agreeing, _AGREEING_DIPS - 2):
        baseline[first : last + 1] = floors[first : last + 1]
    return baseline, scatter


class AdaptiveRule:
    """The default rule, whose levels adapt to the signal: it finds dips that reach the baseline.

    An inspiration brings fresh gas to the sensor, so the CO2 dips from its plateau to the baseline.
    The lowest CO2 of a dip is its floor, and the baseline is where the floors around it lie.
    Compressions and heartbeats move gas too, but their dips stop short of the baseline.
    """

    def __init__(self, usable_co2: Floats, fs: float, calibrated: bool) -> None:
        self._fs = fs
        low, high = np.percentile(usable_co2, [0.5, 99.5])
        self._low = low
        self._bounds = (low - 0.25 * (high - low), high + (high - low))
        if calibrated:
            self._zero, self._min_depth = min(low, 0.0), _MIN_DEPTH_MMHG
            self.no_co2_level = _MIN_DEPTH_MMHG
        else:
            # The median second difference of white noise is 1.65 standard deviations.
            noise = np.median(np.abs(np.diff(usable_co2, 2))) / 1.65
            self._zero = low
            self._min_depth = max(
                _MIN_DEPTH_OF_RANGE * (high - low), _MIN_DEPTH_IN_NOISE * noise, 1e-12
            )
            self.no_co2_level = low + self._min_depth

    def find_dips(self, co2: Floats) -> Floats:
        """Return the sample of each downstroke and of the upstroke after it."""
        fs = self._fs
        co2 = np.clip(co2, *self._bounds)
        sections = butter(4, _CUTOFF_HZ, fs=fs, output="sos")
        smooth = sosfiltfilt(sections, co2, padtype="even", padlen=round(fs))
        troughs, depths, plateau, steepest = self._candidate_troughs(smooth)
        if not len(troughs):
            return np.empty((0, 2))
        # Smoothing fills in a short dip, so how far down it goes is read from the CO2 itself.
        despiked = np.maximum(median_filter(co2, 2 * int(_SPIKE_S * fs / 2) + 1), self._low)
        floors = self._windows_around(despiked, troughs, _STROKE_S).min(axis=1)
        baseline, scatter = _baseline(floors, self._tolerance(plateau - floors))
        swing = plateau - baseline
        # Compressions push exhaled gas back past the sensor, which lifts the floor of a true
        # breath. Its downstroke tells it from the oscillations themselves.
        oscillation = np.median(
            self._windows_around(np.abs(despiked - smooth), troughs, _PLATEAU_S), axis=1
        )
        oscillation = np.where(steepest >= _STEEP_SHARE * swing, oscillation, 0.0)
        allowed = np.maximum(self._tolerance(swing), _SCATTER_FACTOR * oscillation)
        allowed += _SCATTER_FACTOR * scatter
        max_floor = baseline + np.minimum(allowed, _MAX_ABOVE_BASELINE * swing)
        kept = (floors <= max_floor) & (depths >= _SHARE_OF_SWING * swing)
        return self._time_dips(smooth, despiked, troughs[kept], depths[kept], max_floor[kept])

    def _time_dips(
        self, smooth: Floats, despiked: Floats, troughs: Ints, depths: Floats, max_floor: Floats
    ) -> Floats:
        """Return the downstroke before each trough and the upstroke after it, in samples."""
        limits = np.r_[0, troughs, len(smooth) - 1]
        dips: list[tuple[float, float]] = []
        for index, (before, trough, after) in enumerate(
            zip(limits, troughs, limits[2:], strict=False)
        ):
            fall = trough - self._samples_to_climb(smooth[before : trough + 1][::-1], _FALL_LEVEL)
            rise = trough + self._samples_to_climb(smooth[trough : after + 1], _RISE_LEVEL)
            # A slow downstroke is still the expiration before.
            near_baseline = int(fall) + np.argmax(
                despiked[int(fall) : int(rise) + 1] <= max_floor[index]
            )
            fall = max(fall, near_baseline - _SENSOR_S * self._fs)
            # Two troughs of exactly one depth in one dip each have the whole dip's prominence.
            if dips and np.ptp(smooth[before : trough + 1]) < _SHARE_OF_SWING * depths[index]:
                fall = dips.pop()[0]
            dips.append((fall, rise))
        return np.reshape(dips, (-1, 2))

    def _candidate_troughs(self, smooth: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Return the troughs that may be breaths, and their depths, plateaus and steepest falls."""
        fs = self._fs
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Flat CO2 warns.
            troughs, found = find_peaks(
                -smooth, prominence=self._min_depth, wlen=2 * LONGEST_INSPIRATION_S * fs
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
        deep = depths >= np.where(abrupt, _SHARE_OF_PLATEAU, _SLOW_DIP_SHARE_OF_PLATEAU) * height
        return troughs[deep], depths[deep], plateau[deep], steepest[deep]

    def _windows_around(self, values: Floats, troughs: Ints, reach_s: float) -> Floats:
        reach = round(reach_s * self._fs)
        return sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)[troughs]

    def _tolerance(self, swing: Floats) -> Floats:
        """Return how far above the baseline a floor may be, and still count as reaching it."""
        return np.maximum(_NEAR_BASELINE * swing, self._min_depth / 2)

    def _samples_to_climb(self, flank: Floats, share: float) -> float:
        """Return how many samples a flank takes from its trough to `share` of its height."""
        climb = flank[: round(LONGEST_INSPIRATION_S * self._fs)] - flank[0]
        # The height is taken just past the stroke, since the plateau may drift on from there.
        stroke = int(np.argmax(climb >= 0.3 * climb.max()))
        level = share * climb[: stroke + round(self._fs)].max()
        past = max(int(np.argmax(climb >= level)), 1)
        return past - 1 + float(np.interp(level, climb[past - 1 : past + 1], [0, 1]))
