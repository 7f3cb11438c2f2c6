"""Measuring the usual size of the waveform, which stands in for a device's unknown gain.

The local size is taken over a minute, and the wide size over ten.
"""

import numpy as np
from scipy.ndimage import percentile_filter

from vdnet.frontend.filters import moving_mean, zero_phase
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Bools, Floats

LOCAL_S = 60
WIDE_S = 600
WIDE_PERCENTILE = 70
WIDE_SHARE = 0.5
"""The scale is at least this share of the wide size, because in apnoea the local one is noise."""
MIN_RISE = 0.25
"""A candidate must rise by this many times the robust RMS. A usual breath rises by 3 to 4."""
_HIGHPASS_HZ = 0.15
"""The robust RMS ignores slower waves, which ring for many seconds around a movement."""
_SLOW_ALLOWANCE = 1.6
"""This factor makes up for the part of breaths and wander that lies under `_HIGHPASS_HZ`."""
_BURST_S = 7
"""A burst is the waveform's mean power over this time."""
_USUAL_PERCENTILE = 60
"""The percentile of a minute's bursts that is usual. Slow breathing and 30:2 still fill 40%."""
_MAX_BURST = 2.5
"""A burst counts for at limit this many usual ones."""


def local_rms(waveform: Floats, usable: Bools, fs: int) -> Floats:
    """Return, for each second, the RMS of the usable waveform over the surrounding minute."""
    seconds = np.arange(0, len(waveform), fs)
    energy = moving_mean(np.add.reduceat(waveform * waveform, seconds, dtype=float), LOCAL_S, 1)
    count = moving_mean(np.add.reduceat(usable, seconds, dtype=float), LOCAL_S, 1)
    return np.sqrt(np.maximum(energy, 0) / np.maximum(count, 1e-3))


def robust_rms(waveform: Floats, usable: Bools, fs: int) -> Floats:
    """Return `local_rms`, limited so that a brief, large movement does not inflate it."""
    plain_rms, usable_seconds = local_rms(waveform, usable, fs), np.flatnonzero(usable[::fs])
    if not len(usable_seconds):
        return plain_rms
    fast = zero_phase(waveform[:: fs // TRACE_FS_HZ], "highpass", _HIGHPASS_HZ, TRACE_FS_HZ)
    energy = np.add.reduceat(fast * fast, np.arange(0, len(fast), TRACE_FS_HZ))[usable_seconds]
    bursts = np.maximum(moving_mean(energy / TRACE_FS_HZ, _BURST_S, 1), 0)
    mirrored = np.pad(bursts, LOCAL_S // 2, mode="symmetric")
    usual = percentile_filter(mirrored, _USUAL_PERCENTILE, LOCAL_S + 1)[LOCAL_S // 2 :]
    capped = np.minimum(bursts, _MAX_BURST * usual[: len(bursts)])
    rms = np.sqrt(np.maximum(moving_mean(capped, LOCAL_S, 1), 0))
    limit = _SLOW_ALLOWANCE * np.interp(np.arange(len(plain_rms)), usable_seconds, rms)
    return np.minimum(plain_rms, limit)


def wide_rms(rms: Floats, usable: Bools) -> Floats:
    """Return, for each second, a high percentile of `rms` over the ten usable minutes around it."""
    usable_seconds = np.flatnonzero(usable)
    if not len(usable_seconds):
        return np.zeros(len(rms))
    if len(usable_seconds) <= WIDE_S:
        return np.full(len(rms), np.percentile(rms[usable_seconds], WIDE_PERCENTILE))
    wide = percentile_filter(rms[usable_seconds], WIDE_PERCENTILE, WIDE_S + 1, mode="reflect")
    return np.interp(np.arange(len(rms)), usable_seconds, wide)
