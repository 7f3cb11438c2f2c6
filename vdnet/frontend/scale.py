"""The size of the surrounding signal, which stands in for a device's unknown gain."""

import numpy as np
from scipy.ndimage import percentile_filter

from vdnet.frontend.filters import moving_mean
from vdnet.recording import Bools, Floats

LOCAL_S = 60
WIDE_S = 600
WIDE_PERCENTILE = 70
WIDE_SHARE = 0.5
"""In apnoea the local size is that of noise. It may not fall under this share of the wide one."""


def local_rms(waveform: Floats, usable: Bools, fs: int) -> Floats:
    """For each second, the RMS of the usable waveform over the surrounding minute."""
    seconds = np.arange(0, len(waveform), fs)
    energy, count = (
        moving_mean(np.add.reduceat(values, seconds, dtype=float), LOCAL_S, 1)
        for values in (waveform * waveform, usable)
    )
    return np.sqrt(np.maximum(energy, 0) / np.maximum(count, 1e-3))


def wide_rms(rms: Floats, usable: Bools) -> Floats:
    """For each second, a high percentile of the local RMS over ten usable minutes around it."""
    known = np.flatnonzero(usable)
    if len(known) <= WIDE_S:
        return np.full(len(rms), np.percentile(rms[known], WIDE_PERCENTILE) if len(known) else 0.0)
    wide = percentile_filter(rms[known], WIDE_PERCENTILE, WIDE_S + 1, mode="reflect")
    return np.interp(np.arange(len(rms)), known, wide)
