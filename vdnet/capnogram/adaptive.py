"""The default detector: oscillations are filtered out, and levels follow the signal.

An inspiration is a dip that goes a good part of the way from the plateau near it to the baseline
near it. Only the smallest dip that counts depends on the unit.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import butter, find_peaks, sosfiltfilt

from vdnet.capnogram.usable import LONGEST_INSPIRATION_S
from vdnet.recording import Floats

_CUTOFF_HZ = 1.0
"""Between the fastest breathing and the slowest compressions, 80 a minute."""
_PLATEAU_S = 8.0
_BASELINE_S = 60.0
_SHARE_OF_SWING = 0.35
_SHARE_OF_PLATEAU = 0.2
"""Against the zero of the whole recording, so that a ripple in a long apnoea is no breath."""
_STROKE_S = 0.6
_SURE_SHARE_OF_PLATEAU = 0.6
"""A shallower dip must also be abrupt: oscillations that come and go lower the plateau slowly."""
_LEAST_MMHG = 2.0
_LEAST_SHARE_OF_RANGE = 0.06
_LEAST_IN_NOISE = 3.0
_FALL_LEVEL, _RISE_LEVEL = 0.5, 0.42
"""Where between trough and flank the onsets lie. An upstroke is the slower of the two."""


class AdaptiveRule:
    def __init__(self, usable_co2: Floats, fs: float, calibrated: bool) -> None:
        self._fs = fs
        low, high = np.percentile(usable_co2, [0.5, 99.5])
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
        sections = butter(4, _CUTOFF_HZ, fs=fs, output="sos")
        smooth = sosfiltfilt(
            sections, np.clip(co2, *self._bounds), padtype="even", padlen=round(fs)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Troughs of no depth, in flat CO2.
            troughs, found = find_peaks(
                -smooth, prominence=self._least, wlen=2 * LONGEST_INSPIRATION_S * fs
            )
        plateau = maximum_filter1d(smooth, round(_PLATEAU_S * fs))[troughs]
        baseline = minimum_filter1d(smooth, round(_BASELINE_S * fs))[troughs]
        depths, height = found["prominences"], plateau - self._zero
        deep = depths >= np.maximum(
            _SHARE_OF_SWING * (plateau - baseline), _SHARE_OF_PLATEAU * height
        )
        stroke = round(_STROKE_S * fs)
        drop = np.r_[np.zeros(stroke), smooth[:-stroke] - smooth[stroke:]]
        steepest = maximum_filter1d(drop, 6 * stroke)[troughs]
        deep &= (steepest >= 0.5 * depths) | (depths >= _SURE_SHARE_OF_PLATEAU * height)
        troughs, depths = troughs[deep], depths[deep]
        limits = np.r_[0, troughs, len(co2) - 1]
        dips: list[tuple[float, float]] = []
        for before, trough, after, depth in zip(limits, troughs, limits[2:], depths, strict=False):
            fall = trough - self._reach(smooth[before : trough + 1][::-1], _FALL_LEVEL)
            rise = trough + self._reach(smooth[trough : after + 1], _RISE_LEVEL)
            # Two troughs of exactly one depth in one dip each have the whole dip's prominence.
            if dips and np.ptp(smooth[before : trough + 1]) < _SHARE_OF_SWING * depth:
                fall = dips.pop()[0]
            dips.append((fall, rise))
        return np.reshape(dips, (-1, 2))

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
