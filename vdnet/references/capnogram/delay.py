"""The capnogram's delay: the shift at which the impedance rises most during inspirations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from vdnet.recording import Floats, Recording, Reference
from vdnet.references.impedance import FS_HZ, breathing_band, is_significantly_positive

TYPICAL_DELAY_S = 3.3
"""The median sidestream delay in the cohort of Jaureguibeitia et al. 2020."""

_DELAYS_S = np.arange(-1.5, 9.0, 0.02)
_SCALE_S = 30.0
_MIN_BREATHS = 4
_MAX_BREATHS = 5000
_MIN_STANDARD_ERRORS = 4.0
"""Standard errors by which a shift must beat no rise at all, and its rivals."""
_RIVAL_SHARE = 0.9


@dataclass(frozen=True)
class Delay:
    """How late a capnogram is.

    Args:
        seconds: The delay.
        rivals_s: Other delays, whole breaths away, that fit about as well.
    """

    seconds: float
    rivals_s: tuple[float, ...] = ()


def estimate_delay(recording: Recording, breaths: Reference) -> Delay | None:
    """Estimate how late the capnogram is, or return None if the impedance does not show it.

    Of delays that fit equally well, the one nearest to `TYPICAL_DELAY_S` is chosen.

    Args:
        recording: The impedance.
        breaths: The breaths of its capnogram, with the delay still in them.
    """
    if breaths.inspiration_s is None or len(breaths) < _MIN_BREATHS or recording.duration_s < 10:
        return None
    time_s, wave = _normalised_breathing(recording)
    subsample = slice(None, None, len(breaths) // _MAX_BREATHS + 1)

    def wave_at(times_s: Floats) -> Floats:
        return np.interp(
            times_s[subsample, None] - _DELAYS_S, time_s, wave, left=np.nan, right=np.nan
        )

    rises = wave_at(breaths.peak_s) - wave_at(breaths.inspiration_s)
    rises = rises[~np.isnan(rises).any(axis=1)]
    if len(rises) < _MIN_BREATHS:
        return None
    score = rises.mean(axis=0)
    peaks = find_peaks(score, distance=50)[0]
    if not len(peaks):
        return None
    best = peaks[np.argmax(score[peaks])]
    if not is_significantly_positive(rises[:, best], _MIN_STANDARD_ERRORS):
        return None

    def rivals_best(peak: int) -> bool:
        if score[peak] >= _RIVAL_SHARE * score[best]:
            return True
        is_beaten = is_significantly_positive(rises[:, best] - rises[:, peak], _MIN_STANDARD_ERRORS)
        return is_significantly_positive(rises[:, peak], _MIN_STANDARD_ERRORS) and not is_beaten

    plausible_s = [round(float(_DELAYS_S[peak]), 2) for peak in peaks if rivals_best(peak)]
    chosen, *rivals = sorted(plausible_s, key=lambda delay_s: abs(delay_s - TYPICAL_DELAY_S))
    return Delay(chosen, tuple(sorted(rivals)))


def _normalised_breathing(recording: Recording) -> tuple[Floats, Floats]:
    """Return the band of breathing on a local scale, so that no glitch outweighs the breaths."""
    time_s, wave = breathing_band(recording)
    power = uniform_filter1d(np.nan_to_num(wave) ** 2, round(_SCALE_S * FS_HZ))
    return time_s, np.clip(wave / np.sqrt(np.maximum(power, 1e-30)), -4, 4)
