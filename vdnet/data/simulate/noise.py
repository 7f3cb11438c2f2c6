"""The simulator's time grid and its random processes."""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.interpolate import CubicSpline

from vdnet.recording import Floats

FS_HZ = 50.0
"""Physiology is drawn at this rate; the device stage resamples it."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number between `low` and `high` whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def keep_or_zero(rng: Generator, value: float, probability: float) -> float:
    """Return `value` with the given probability, and otherwise 0."""
    return value if rng.random() < probability else 0.0


def drift(rng: Generator, times_s: Floats, every_s: float) -> Floats:
    """Draw a smooth random curve of about unit size at `times_s`, with a knot `every_s`."""
    knots = np.arange(-1, times_s.max(initial=0) / every_s + 3) * every_s
    return CubicSpline(knots, rng.standard_normal(len(knots)))(times_s)


def coloured(
    rng: Generator, n_samples: int, low_hz: float, high_hz: float, slope: float = 0.0
) -> Floats:
    """Draw unit-variance noise whose power falls as 1 / f^slope between two soft band edges."""
    size = fft.next_fast_len(max(n_samples, int(60 * FS_HZ)), real=True)
    hz = np.maximum(fft.rfftfreq(size, 1 / FS_HZ), 1e-6)
    gain = hz ** (-slope / 2) / np.sqrt((1 + (low_hz / hz) ** 4) * (1 + (hz / high_hz) ** 4))
    noise = fft.irfft(fft.rfft(rng.standard_normal(size)) * gain, size)
    return noise[:n_samples] / noise.std()


def add_at(signal: Floats, start_s: float, shape: Floats) -> None:
    """Add `shape` to `signal` from `start_s` on, as far as it fits."""
    first = round(start_s * FS_HZ)
    part = signal[max(first, 0) : max(first + len(shape), 0)]
    part += shape[max(-first, 0) :][: len(part)]
