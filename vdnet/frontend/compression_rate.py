"""Finding compressions, and tracking their rate, from the impedance alone."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import median_filter

from vdnet.frontend.compiled import compiled
from vdnet.frontend.filters import moving_mean, odd_width, ramp
from vdnet.recording import Floats

_RATES_PER_MIN = np.arange(56.0, 166.0, 2.0)
_WINDOW_S = 4.0
_BATCH_FRAMES = 32
"""The windows in one matrix product. BLAS runs a product this small on one thread, which is faster
on a busy machine."""
_SECOND_HARMONIC_WEIGHT = 0.7
_PERIODIC_SHARE = (0.25, 0.5)
"""Presence rises from 0 to 1 as two harmonics' share of the power crosses this range."""


@lru_cache
def _basis(fs: int) -> tuple[Floats, Floats]:
    """Return a Hann taper, and the tapered cosines and sines of each rate's first two harmonics.

    They are symmetric about the window's centre, so only the half from the centre on is kept.
    """
    taper = np.hanning(odd_width(_WINDOW_S, fs) + 2)[1:-1]
    taper = taper[len(taper) // 2 :] / taper.sum()
    taper[0] /= 2  # The centre belongs to both halves.
    hz = np.r_[_RATES_PER_MIN, 2 * _RATES_PER_MIN] / 60
    phase = 2 * np.pi * np.outer(np.arange(len(taper)) / fs, hz)
    waves = 2 * taper[:, None] * np.stack([np.cos(phase), np.sin(phase)])
    return taper.astype(np.float32), waves.astype(np.float32)


@compiled
def _strongest_rhythm(padded: Floats, fs: int, taper: Floats, waves: Floats) -> Floats:
    """Return two rows: each second's best rate, and that rate's share of the power around it.

    Each window is folded about its centre into an even and an odd part, which halves the work of
    its Fourier transform. Amplitudes are those of all fundamentals, then of all second harmonics.
    """
    half_width, n_rates = len(taper), len(_RATES_PER_MIN)
    n_seconds = (len(padded) - 2 * half_width + fs - 1) // fs
    result = np.empty((2, n_seconds))
    even = np.zeros((_BATCH_FRAMES, half_width), np.float32)
    odd = np.zeros((_BATCH_FRAMES, half_width), np.float32)
    total_power, amplitude = np.empty(_BATCH_FRAMES), np.empty(2 * n_rates, np.float32)
    for first in range(0, n_seconds, _BATCH_FRAMES):
        n_frames = min(_BATCH_FRAMES, n_seconds - first)
        for k in range(n_frames):
            frame, power = padded[(first + k) * fs :], 1e-37
            for n in range(half_width):
                after, before = frame[half_width + n], frame[half_width - n]
                even[k, n], odd[k, n] = after + before, after - before
                power += taper[n] * (after * after + before * before)
            total_power[k] = power
        real, imaginary = even @ waves[0], odd @ waves[1]
        for k in range(n_frames):
            for n in range(len(amplitude)):
                amplitude[n] = np.sqrt(real[k, n] ** 2 + imaginary[k, n] ** 2)
            best, best_score = 0, -1.0
            for n in range(n_rates):
                score = amplitude[n] + _SECOND_HARMONIC_WEIGHT * amplitude[n_rates + n]
                if score > best_score:
                    best, best_score = n, score
            periodic_power = (amplitude[best] ** 2 + amplitude[n_rates + best] ** 2) / 2
            result[0, first + k] = _RATES_PER_MIN[best]
            result[1, first + k] = periodic_power / total_power[k]
    return result


def track_compressions(signal: Floats, fs: int) -> tuple[Floats, Floats]:
    """Return each second's compression rate per minute, and the compressions' presence (0 to 1).

    Size plays no part, so a strong pulse is found as well. Cancelling it does no harm.
    """
    taper, waves = _basis(fs)
    fast = moving_mean(moving_mean(signal, 0.6, fs), 0.6, fs)
    np.subtract(signal, fast, out=fast)
    padded = np.zeros(len(fast) + 2 * len(taper), np.float32)
    largest = max(fast.max(), -fast.min()) or 1  # Scaled to 1, any gain fits in float32.
    np.divide(fast, largest, out=padded[len(taper) : -len(taper)])
    rate_per_min, share = _strongest_rhythm(padded, fs, taper, waves)
    return median_filter(rate_per_min, 5, mode="mirror"), ramp(share, *_PERIODIC_SHARE)
