"""When compressions come, and what they do to the impedance."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from vdnet.recording import Floats
from vdnet.simulate.noise import FS_HZ, drift, log_uniform

_PHASES = np.linspace(0, 1, 129)


@dataclass(frozen=True)
class Technique:
    """A way to compress. Pairs are ranges to draw from."""

    rate_per_min: tuple[float, float]
    rate_drift: float
    timing_jitter: float
    depth_jitter: tuple[float, float]
    duty: tuple[float, float]
    squareness: tuple[float, float]
    pause_s: tuple[float, float]


TECHNIQUES = {
    "piston": Technique((99.8, 102.5), 0.0003, 0.002, (0.002, 0.025), (0.5, 0.8), (1, 3), (2.6, 4)),
    "band": Technique((78, 82), 0.0003, 0.003, (0.005, 0.03), (0.5, 0.65), (1.5, 3), (2.4, 3.4)),
    "manual": Technique((85, 140), 0.04, 0.025, (0.02, 0.1), (0.65, 1.0), (0.5, 1.3), (3, 8)),
}


@dataclass(frozen=True)
class Bout:
    """Series of compressions by one rescuer or machine; a series is the edges of its cycles."""

    technique: Technique
    series: list[Floats]

    @property
    def pauses_s(self) -> Floats:
        pairs = zip(self.series, self.series[1:], strict=False)
        return np.array([(before[-1], after[0]) for before, after in pairs]).reshape(-1, 2)


def plan(
    rng: Generator,
    technique: Technique,
    start_s: float,
    end_s: float,
    *,
    mean_series_s: float | None,
    rate_per_min: float | None = None,
) -> Bout:
    """Series of random length around `mean_series_s`, or of 30 compressions if that is None."""
    rate = rate_per_min or rng.uniform(*technique.rate_per_min)
    series = []
    while start_s < end_s - 4:
        if mean_series_s is None:
            count = 30 + round(rng.normal(0, 40 * technique.timing_jitter))
            pause_s = rng.uniform(*technique.pause_s)
        else:
            count = 10 + round(rng.exponential(mean_series_s) * rate / 60)
            pause_s = log_uniform(rng, 2.0, 19.0)
        tempo = technique.rate_drift * drift(rng, np.arange(count) * 60 / rate, 12.0)
        periods = 60 / rate * np.exp(tempo + rng.normal(0, technique.timing_jitter, count))
        edges = start_s + np.r_[0, np.cumsum(periods)]
        series.append(edges[edges <= end_s])
        start_s = edges[-1] + pause_s
    return Bout(technique, series)


def _cycle(rng: Generator, technique: Technique) -> tuple[Floats, Floats, float]:
    """Two related shapes of one cycle, starting and ending at rest, and the phase of full depth."""
    duty = rng.uniform(*technique.duty)
    skew = rng.uniform(0.8, 1.25)
    push = np.sin(np.pi * np.minimum(_PHASES / duty, 1) ** skew) ** 2
    squareness = rng.uniform(*technique.squareness)
    push = np.tanh(squareness * push) / np.tanh(squareness)
    harmonics = np.arange(1, 7)[:, None]

    def ripple(size: float) -> Floats:
        """The ringing, notches and rebound that the chest and the blood add."""
        waves = np.sin(2 * np.pi * (harmonics * _PHASES + rng.random((6, 1))))
        total = (rng.normal(0, size, (6, 1)) * waves / harmonics**0.7).sum(axis=0)
        return (total - total[0]) * np.sin(np.pi * _PHASES) ** 0.5

    shape = push + ripple(log_uniform(rng, 0.03, 0.25))
    return shape, ripple(rng.uniform(0.01, 0.06)), duty * 0.5 ** (1 / skew)


def render(rng: Generator, bout: Bout, volume: Floats) -> tuple[Floats, Floats]:
    """A bout's impedance, about 1 from trough to crest, and the times of full depth.

    The signal leaves the resting level in one direction, so it has a mean, and leaning shifts that
    level. Lung `volume` modulates the swing.
    """
    signal = np.zeros(len(volume))
    leaning = np.zeros(len(volume))
    shape, morph, depth_phase = _cycle(rng, bout.technique)
    jitter = log_uniform(rng, *bout.technique.depth_jitter)
    lean = rng.normal(0, 0.12)
    soft_start = rng.choice([0.01, rng.uniform(0.5, 2.5)])
    marks = [np.empty(0)]
    for edges in bout.series:
        index = np.arange(int(np.ceil(edges[0] * FS_HZ)), min(int(edges[-1] * FS_HZ), len(signal)))
        cycles = np.arange(len(edges))
        position = np.interp(index / FS_HZ, edges, cycles)
        since_s = edges - edges[0]
        depth = np.exp(
            rng.normal(0, 0.08)
            + (0.03 + jitter) * drift(rng, since_s, 15.0)
            + rng.normal(0, jitter, len(edges))
        ) * (1 - 0.6 * np.exp(-(cycles + 0.5) / soft_start))
        if rng.random() < 0.3:  # The hands or the device slip, and the swing changes at once.
            depth[rng.integers(len(depth)) :] *= rng.lognormal(0, 0.15)
        cycle, phase = position.astype(int), position % 1
        blend = drift(rng, since_s, 20.0)[cycle]
        signal[index] = depth[cycle] * (
            np.interp(phase, _PHASES, shape) + blend * np.interp(phase, _PHASES, morph)
        )
        recoil = lean + rng.normal(0, 0.04) + 0.4 * jitter * drift(rng, since_s, 2.5)
        leaning[index] = recoil[cycle]
        marks.append(edges[:-1] + depth_phase * np.diff(edges))
    keep = np.exp(-1 / (FS_HZ * log_uniform(rng, 0.15, 1.5)))
    signal *= np.exp(rng.normal(0, 0.08) * np.minimum(volume, 1.5))
    signal += lfilter([1 - keep], [1, -keep], leaning)
    return gaussian_filter1d(signal, 0.6), np.concatenate(marks)
