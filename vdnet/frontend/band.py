"""Narrowing the ventilation waveform's band where compressions leak into it.

Compressions of alternating depth put power at half their rate, which the LMS filter does not
cancel. Fast breathing has the same frequencies, so the two are told apart by size: a leak is much
smaller than the compressions in the band above it, and breathing is not.
"""

import numpy as np

from vdnet.frontend.filters import moving_mean, multiply_by_coarse, ramp, zero_phase
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Floats

_CUTOFFS_HZ = (0.75, 0.55)
"""The lower edges of the bands that may be removed, from the top down."""
_DISTURBING_RATIO = (0.15, 0.35)
"""A band disturbs the waveform as its size, over that of all slower waves, crosses this range."""
_BREATHING_RATIO = (0.2, 0.45)
"""A band counts as breathing as its size, over that of the band above, crosses this range."""
_SIZE_WINDOW_S = 4.0


def remove_leaking_bands(
    smoothed: Floats, cancelled: Floats, compressions: Floats, fs: int
) -> Floats:
    """Return the waveform without its upper bands, wherever those hold leaked compressions.

    Args:
        smoothed: The waveform so far, which is `cancelled` after a low-pass filter.
        cancelled: The output of the LMS filter.
        compressions: The envelope of the compressions.
        fs: The sampling rate of all three, in Hz.
    """
    stride = fs // TRACE_FS_HZ

    def local_size(values: Floats) -> Floats:
        once = moving_mean(np.abs(values[::stride]), _SIZE_WINDOW_S, TRACE_FS_HZ)
        return np.maximum(moving_mean(once, _SIZE_WINDOW_S, TRACE_FS_HZ), 1e-150)

    waveform = wider = smoothed
    size_above = local_size(compressions)
    removed_share = np.ones(len(size_above))  # A band goes only as far as the one above it went.
    for cutoff_hz in _CUTOFFS_HZ:
        slower = zero_phase(cancelled, "lowpass", cutoff_hz, fs)
        band = wider - slower
        band_size = local_size(band)
        disturbs = ramp(band_size / local_size(slower), *_DISTURBING_RATIO)
        is_breathing = ramp(band_size / size_above, *_BREATHING_RATIO)
        removed_share *= disturbs * (1 - is_breathing)
        leak = multiply_by_coarse(band, removed_share, stride)
        waveform = np.subtract(waveform, leak, out=leak)
        wider, size_above = slower, band_size
    return waveform
