"""Splitting the impedance by empirical mode decomposition: Alonso et al. 2014, section 3.1."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import find_peaks

from vdnet.frontend.filters import resample, zero_phase
from vdnet.recording import Floats, Recording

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

    It is decomposed in blocks, so that the work grows linearly with its length. The blocks overlap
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
