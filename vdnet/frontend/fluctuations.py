"""Rises and falls, and the dynamic threshold on them: Alonso et al. 2014, sections 3.2 to 3.4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.compiled import compiled
from vdnet.recording import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """Local maxima with the troughs beside them. `rise` and `fall` are the paper's A1 and A2."""

    start_s: Floats
    peak_s: Floats
    end_s: Floats
    rise: Floats
    fall: Floats


def interpolate_peaks(signal: Floats, peaks: Ints) -> Floats:
    """Return each peak's position between samples, from a parabola through three of them."""
    before, top, after = signal[peaks - 1], signal[peaks], signal[peaks + 1]
    bend = np.minimum(before - 2 * top + after, -np.finfo(float).tiny)
    return peaks + (before - after) / (2 * bend)


def find_fluctuations(signal: Floats, fs: float, start_s: float) -> Fluctuations:
    """Find every local maximum of a signal that is sampled at `fs` Hz from `start_s`."""
    peaks = find_peaks(signal)[0]
    troughs = np.r_[0, find_peaks(-signal)[0], len(signal) - 1]
    following = np.searchsorted(troughs, peaks)
    before, after = troughs[following - 1], troughs[following]
    return Fluctuations(
        start_s + before / fs,
        start_s + interpolate_peaks(signal, peaks) / fs,
        start_s + after / fs,
        signal[peaks] - signal[before],
        signal[peaks] - signal[after],
    )


@compiled
def pass_dynamic_threshold(
    peak_s: Floats,
    tested: Floats,
    remembered: Floats,
    usual: Floats,
    share: float,
    memory: int,
    refractory_s: float,
    forget_s: float,
) -> Bools:
    """Return which peaks exceed a threshold that follows the recently accepted ones.

    Args:
        peak_s: The time of each peak.
        tested: The amplitude of each peak that is compared with the threshold.
        remembered: The amplitude of each peak that enters the running average if it is accepted.
        usual: The amplitude that the average restarts from at each peak.
        share: The threshold, as a share of the running average.
        memory: How many accepted peaks are averaged. The newest weighs most.
        refractory_s: The shortest time between two accepted peaks.
        forget_s: The average restarts after this long with no accepted peak. Otherwise one large
            artefact would silence the detector for good.
    """
    accepted = np.zeros(len(peak_s), np.bool_)
    weights = np.arange(1.0, memory + 1) / (memory * (memory + 1) / 2)
    history = np.zeros(memory)
    last_s = -np.inf
    for i in range(len(peak_s)):
        if peak_s[i] - last_s > forget_s:
            history[:] = usual[i]
        if peak_s[i] - last_s >= refractory_s and tested[i] > share * (weights * history).sum():
            accepted[i], last_s = True, peak_s[i]
            history[:-1] = history[1:].copy()
            history[-1] = remembered[i]
    return accepted
