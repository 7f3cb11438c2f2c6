"""Everything but breaths and compressions that moves the impedance.

Each function draws a signal at `FS_HZ`. Sizes are relative to a typical breath.
"""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from vdnet.data.simulate.noise import FS_HZ, add_at, coloured, drift, log_uniform
from vdnet.recording import Floats


def _bump(rng: Generator) -> Floats:
    """Draw a push or a pull on the pads or cables."""
    ramp = np.linspace(0, 1, round(log_uniform(rng, 0.5, 8.0) * FS_HZ))
    return np.sin(np.pi * ramp ** log_uniform(rng, 0.5, 2.0)) ** 2


def _shift(rng: Generator) -> Floats:
    """Draw a change of posture or contact that settles slowly."""
    tau_s = log_uniform(rng, 2.0, 40.0)
    time_s = np.arange(0, 6 * tau_s, 1 / FS_HZ)
    return (1 - np.exp(-time_s / log_uniform(rng, 0.05, 1.0))) * np.exp(-time_s / tau_s)


def _knock(rng: Generator) -> Floats:
    """Draw a sharp jolt."""
    tau_s = log_uniform(rng, 0.08, 0.5)
    return 2 * np.exp(-np.arange(0, 6 * tau_s, 1 / FS_HZ) / tau_s)


def _handling(rng: Generator) -> Floats:
    """Draw some seconds of lifting, intubating or driving."""
    n_samples = round(log_uniform(rng, 2.0, 20.0) * FS_HZ)
    noise = coloured(rng, n_samples, 0.1, log_uniform(rng, 0.6, 5.0), 1.0)
    return 0.5 * np.hanning(n_samples) * noise


def motion(rng: Generator, n_samples: int, per_min: float, size: float) -> Floats:
    """Draw movement artefacts of either sign, each with the tremor of a hand.

    There are `per_min` of them a minute on average, and `size` is their median height.
    """
    signal = np.zeros(n_samples)
    shapes = (_bump, _shift, _knock, _handling)
    for _ in range(rng.poisson(per_min * n_samples / FS_HZ / 60)):
        shape = shapes[rng.integers(len(shapes))](rng)
        tremor = gaussian_filter1d(rng.standard_normal(len(shape)), 0.06 * FS_HZ)
        tremor *= log_uniform(rng, 0.1, 1.0) * np.exp(-np.arange(len(shape)) / (4 * FS_HZ))
        height = rng.choice([-1, 1]) * size * rng.lognormal(0, 0.7)
        add_at(signal, rng.uniform(0, n_samples / FS_HZ), height * shape * (1 + tremor))
    return signal


def pulse(rng: Generator, n_samples: int) -> Floats:
    """Draw a rounded pulse, about 1 from trough to crest, whose size and rhythm vary."""
    n_beats = int(n_samples / FS_HZ * 5) + 10
    spread = rng.choice([0.01, 0.03, 0.15], p=[0.5, 0.35, 0.15])
    tempo = 0.05 * drift(rng, np.arange(float(n_beats)), 40.0) + rng.normal(0, spread, n_beats)
    beat_s = np.cumsum(60 / rng.uniform(50, 150) * np.exp(tempo)) - 2
    time_s = np.arange(n_samples) / FS_HZ
    phase = 2 * np.pi * np.interp(time_s, beat_s, np.arange(n_beats))
    wave = np.sin(phase) + rng.uniform(0.1, 0.6) * np.sin(2 * phase + rng.uniform(0, 2 * np.pi))
    envelope = np.exp(rng.uniform(0.05, 0.5) * drift(rng, time_s, log_uniform(rng, 4, 30)))
    return 0.45 * (wave + rng.uniform(-0.3, 0.3)) * envelope


def beats(rng: Generator, n_samples: int, rate_per_min: float) -> Floats:
    """Draw a pulse with a sharp upstroke and a second wave, about 1 in size, of either sign."""
    signal, period_s = np.zeros(n_samples), 60 / rate_per_min
    time_s = np.arange(0, 2, 1 / FS_HZ)
    rise_s, echo_s = rng.uniform(0.07, 0.25), rng.uniform(0.3, 0.5)
    shape = (time_s / rise_s * np.exp(1 - time_s / rise_s)) ** rng.uniform(1, 3)
    shape += rng.uniform(0, 0.5) * np.exp(-(((time_s - echo_s) / 0.1) ** 2))
    spread = rng.choice([0.003, 0.03, 0.15], p=[0.4, 0.45, 0.15])
    n_beats = int(n_samples / FS_HZ / period_s * 1.2) + 5
    for beat_s in np.cumsum(period_s * rng.lognormal(0, spread, n_beats)) - 2:
        add_at(signal, beat_s, rng.lognormal(0, spread) * shape)
    return rng.choice([-1, 1]) * (signal - signal.mean())


def shock(rng: Generator, n_samples: int) -> Floats:
    """Draw one defibrillation: the amplifier saturates and recovers, and the muscles jerk."""
    signal, at_s = np.zeros(n_samples), rng.uniform(0, n_samples / FS_HZ)
    tau_s = log_uniform(rng, 0.1, 2.0)
    recovery = np.exp(-np.arange(0, 10 * tau_s, 1 / FS_HZ) / tau_s)
    spike = np.r_[np.ones(round(rng.uniform(0.02, 1.0) * FS_HZ)), recovery]
    add_at(signal, at_s, rng.choice([-1, 1]) * log_uniform(rng, 5, 100) * spike)
    add_at(signal, at_s, rng.normal(0, 2) * _knock(rng))
    return signal


def interference(rng: Generator, time_s: Floats) -> Floats:
    """Draw two close tones that are aliased to the rates of compressions, and that beat."""
    hz, beat_hz = rng.uniform(0.9, 3.0), 1 / log_uniform(rng, 10, 80)
    phase = 2 * np.pi * (np.outer([hz, hz + beat_hz], time_s) + rng.random((2, 1)))
    return np.array([1, rng.uniform(0.4, 1)]) @ np.sin(phase) / 4


def background(rng: Generator, n_samples: int, wander: float, rumble: float) -> Floats:
    """Draw baseline drift and noise.

    `wander` is the standard deviation of the slow drift. `rumble` is that of the noise in the band
    of breaths, whose level varies over time.
    """
    level = np.exp(rng.uniform(0.0, 0.4) * drift(rng, np.arange(n_samples) / FS_HZ, 30.0))
    slow = coloured(rng, n_samples, 0.003, log_uniform(rng, 0.02, 0.1), 1.5)
    fast = coloured(rng, n_samples, 0.05, log_uniform(rng, 0.8, 20.0), rng.uniform(0.3, 2.2))
    return wander * slow + rumble * level * fast
