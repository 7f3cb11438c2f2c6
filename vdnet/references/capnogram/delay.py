"""How late the capnogram is: the shift at which the impedance rises most in its inspirations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from vdnet.recording import Floats, Recording, Reference
from vdnet.references.impedance import FS_HZ, breathing_band, surely_positive

TYPICAL_DELAY_S = 3.3
"""The median sidestream delay in the cohort of Jaureguibeitia et al. 2020."""

_DELAYS_S = np.arange(-1.5, 9.0, 0.02)
_SCALE_S = 30.0
_LEAST_BREATHS = 4
_MOST_BREATHS = 5000
_SURE = 4.0
"""Standard errors by which a shift must beat no rise at all, and its rivals."""
_CLOSE = 0.9


@dataclass(frozen=True)
class Delay:
    """`rivals_s` are shifts by whole breaths that fit about as well as `seconds`."""

    seconds: float
    rivals_s: tuple[float, ...] = ()


def estimate_delay(recording: Recording, breaths: Reference) -> Delay | None:
    """The delay of `breaths`, as timed by the capnogram; None if the impedance does not show it.

    Of shifts that fit equally, the nearest to a sidestream sensor's usual delay is chosen.
    """
    if breaths.inspiration_s is None or len(breaths) < _LEAST_BREATHS or recording.duration_s < 10:
        return None
    time_s, wave = _breathing(recording)
    some = slice(None, None, len(breaths) // _MOST_BREATHS + 1)

    def at(times_s: Floats) -> Floats:
        return np.interp(times_s[some, None] - _DELAYS_S, time_s, wave, left=np.nan, right=np.nan)

    rises = at(breaths.peak_s) - at(breaths.inspiration_s)
    rises = rises[~np.isnan(rises).any(axis=1)]
    if len(rises) < _LEAST_BREATHS:
        return None
    score = rises.mean(axis=0)
    peaks = find_peaks(score, distance=50)[0]
    if not len(peaks):
        return None
    best = peaks[np.argmax(score[peaks])]
    if not surely_positive(rises[:, best], _SURE):
        return None
    equals = [
        round(float(_DELAYS_S[peak]), 2)
        for peak in peaks
        if score[peak] >= _CLOSE * score[best]
        or (
            surely_positive(rises[:, peak], _SURE)
            and not surely_positive(rises[:, best] - rises[:, peak], _SURE)
        )
    ]
    chosen, *rivals = sorted(equals, key=lambda delay_s: abs(delay_s - TYPICAL_DELAY_S))
    return Delay(chosen, tuple(sorted(rivals)))


def _breathing(recording: Recording) -> tuple[Floats, Floats]:
    """The band of breathing on a local scale, so that no glitch outweighs the breaths."""
    time_s, wave = breathing_band(recording)
    power = uniform_filter1d(np.nan_to_num(wave) ** 2, round(_SCALE_S * FS_HZ))
    return time_s, np.clip(wave / np.sqrt(np.maximum(power, 1e-30)), -4, 4)
