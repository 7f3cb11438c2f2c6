"""Find compressions and track their rate from the impedance alone."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from vdnet.frontend.filters import moving_mean, odd_width
from vdnet.recording import Floats

RATES_PER_MIN = np.arange(56.0, 166.0, 2.0)
_WINDOW_S = 4.0
_FRAMES_AT_ONCE = 512
"""Few enough to stay in the processor's cache."""
_SECOND_HARMONIC_WEIGHT = 0.7
_PERIODIC_SHARE = (0.25, 0.5)
"""The share of power in two harmonics from which a rhythm starts to count, and counts in full."""


@lru_cache
def _basis(fs: int) -> tuple[Floats, Floats]:
    """A taper, and the tapered cosines and sines of every rate's first two harmonics."""
    taper = np.hanning(odd_width(_WINDOW_S, fs) + 2)[1:-1]
    phase = 2 * np.pi * np.outer(np.arange(len(taper)) / fs, RATES_PER_MIN / 60)
    waves = np.hstack([np.cos(phase), np.cos(2 * phase), np.sin(phase), np.sin(2 * phase)])
    taper /= taper.sum()
    return taper.astype(np.float32), (2 * taper[:, None] * waves).astype(np.float32)


def _strongest_rhythm(frames: Floats, fs: int) -> Floats:
    """Rows of each frame's best rate, and of that rate's share of the frame's power."""
    taper, basis = _basis(fs)
    parts = np.square(frames @ basis).reshape(len(frames), 2, 2, -1)
    power = parts[:, 0] + parts[:, 1]
    score = np.sqrt(power[:, 0]) + _SECOND_HARMONIC_WEIGHT * np.sqrt(power[:, 1])
    best = score.argmax(axis=1)
    periodic = power[np.arange(len(best)), :, best].sum(axis=1) / 2
    share = periodic / np.maximum(np.square(frames) @ taper, np.finfo(np.float32).tiny)
    return np.stack([RATES_PER_MIN[best], share])


def track_compressions(signal: Floats, fs: int) -> tuple[Floats, Floats]:
    """For each second from the first sample: the rate a minute, and its presence from 0 to 1.

    The impedance has no scale, so a strong pulse is found as well. Cancelling it does no harm.
    """
    width = odd_width(_WINDOW_S, fs)
    fast = signal - moving_mean(moving_mean(signal, 0.6, fs), 0.6, fs)
    fast = (fast / (np.abs(fast).max() or 1)).astype(np.float32)
    frames = sliding_window_view(np.pad(fast, width // 2), width)[::fs]
    blocks = np.array_split(frames, len(frames) // _FRAMES_AT_ONCE + 1)
    rate_per_min, share = np.hstack([_strongest_rhythm(block.copy(), fs) for block in blocks])
    presence = np.interp(share, _PERIODIC_SHARE, (0.0, 1.0))
    return median_filter(rate_per_min, 5, mode="mirror"), presence
