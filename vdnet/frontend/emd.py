"""The front end of Alonso et al. 2014: empirical mode decomposition, and a dynamic threshold."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.compiled import compiled
from vdnet.frontend.filters import resample, zero_phase
from vdnet.recording import Bools, Floats, Ints, Recording

FS_HZ = 25
"""Nothing above 15 Hz, which the paper discards as noise, survives resampling to this rate."""
VENTILATION_BELOW_HZ = 0.6
BLOCK_S = 60
OVERLAP_S = 8
SIFTS = 1
"""More sifting, or more harmonics, mixes the modes and loses simulated breaths."""
_LOWPASS_HZ = 3.0
_MAX_MODES = 10


def median_frequency_hz(mode: Floats) -> float:
    """Return the median of the inverse intervals between a mode's maxima."""
    intervals = np.diff(find_peaks(mode)[0])
    return float(np.median(FS_HZ / intervals)) if len(intervals) else 0.0


def _fast_modes(block: Floats) -> Floats:
    """Sum the compression modes. They come fastest first, so the first slow one ends the work."""
    from PyEMD import EMD

    size = block.std() or 1.0  # The library's stopping rules are in absolute units.
    scaled = (block - block.mean()) / size
    fast = np.zeros(len(block))
    sifter = EMD(FIXE=SIFTS)
    for _ in range(_MAX_MODES):
        sifter.emd(scaled - fast, max_imf=1)
        modes, _ = sifter.get_imfs_and_residue()
        if not len(modes) or median_frequency_hz(modes[0]) < VENTILATION_BELOW_HZ:
            break
        fast += modes[0]
    return size * fast


def decompose(segment: Recording) -> tuple[Floats, Floats]:
    """Split a segment with no faults into a compression and a ventilation signal, at `FS_HZ`.

    This is the paper's section 3.1, done in blocks so that the work grows linearly. They overlap
    and fade into each other, because the decomposition is unreliable near a block's ends.
    """
    signal = resample(segment.impedance, segment.fs, FS_HZ)
    signal = zero_phase(signal, "lowpass", _LOWPASS_HZ, FS_HZ)
    overlap = OVERLAP_S * FS_HZ
    n_blocks = math.ceil(len(signal) / (BLOCK_S * FS_HZ))
    edges = np.linspace(0, len(signal), n_blocks + 1).astype(int)
    total, weight = np.zeros((2, len(signal)))
    for first, last in zip(edges[:-1] - overlap, edges[1:] + overlap, strict=True):
        index = np.arange(max(first, 0), min(last, len(signal)))
        fade = np.clip(np.minimum(index - first, last - index) / overlap - 0.5, 0, 1)
        total[index] += fade * _fast_modes(signal[index])
        weight[index] += fade
    compressions = total / weight
    return compressions, signal - compressions


# Rises and falls, and the dynamic threshold on them: Alonso et al. 2014, sections 3.2 to 3.4.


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
