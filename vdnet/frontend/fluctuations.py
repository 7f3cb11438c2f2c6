"""Rises and falls, and the dynamic threshold on them: Alonso et al. 2014, sections 3.2 to 3.4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.compiled import compiled
from vdnet.recording import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """Each local maximum with the troughs beside it. `rise` and `fall` are A1 and A2."""

    start_s: Floats
    peak_s: Floats
    end_s: Floats
    rise: Floats
    fall: Floats


def interpolate_peaks(signal: Floats, peaks: Ints) -> Floats:
    """Each peak's position on the parabola through it and its neighbours."""
    before, top, after = signal[peaks - 1], signal[peaks], signal[peaks + 1]
    bend = np.minimum(before - 2 * top + after, -np.finfo(float).tiny)
    return peaks + (before - after) / (2 * bend)


def find_fluctuations(signal: Floats, fs: float, start_s: float) -> Fluctuations:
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
    """Which peaks have a `tested` amplitude above `share` of a running average.

    The average is over the `remembered` amplitudes of the last `memory` accepted peaks, the newest
    weighing most. At first, and after `forget_s` with none, they are all taken to be `usual`: else
    one large artefact would silence the detector for good.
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
