"""Simulated chest compressions: their timing, and their shape in the impedance."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from vdnet.data.simulate.noise import FS_HZ, drift, log_uniform
from vdnet.recording import Floats

_PHASES = np.linspace(0, 1, 129)


@dataclass(frozen=True)
class Technique:
    """A way to compress the chest. Each pair is a range to draw from.

    Args:
        rate_per_min: The rate of compressions.
        rate_drift: The relative size of slow changes in the rate.
        timing_jitter: The relative scatter of the length of a cycle.
        depth_jitter: The relative scatter of the depth of a cycle.
        duty: The share of a cycle in which the chest is down.
        squareness: How flat the top of a stroke is. Near 0 it is a sine.
        pause_s: The length of a pause for breaths in 30:2.
    """

    rate_per_min: tuple[float, float]
    rate_drift: float
    timing_jitter: float
    depth_jitter: tuple[float, float]
    duty: tuple[float, float]
    squareness: tuple[float, float]
    pause_s: tuple[float, float]


TECHNIQUES = {
    "piston": Technique(
        rate_per_min=(99.8, 102.5),
        rate_drift=0.0003,
        timing_jitter=0.002,
        depth_jitter=(0.002, 0.025),
        duty=(0.5, 0.8),
        squareness=(1, 3),
        pause_s=(2.6, 4),
    ),
    "band": Technique(
        rate_per_min=(78, 82),
        rate_drift=0.0003,
        timing_jitter=0.003,
        depth_jitter=(0.005, 0.03),
        duty=(0.5, 0.65),
        squareness=(1.5, 3),
        pause_s=(2.4, 3.4),
    ),
    "manual": Technique(
        rate_per_min=(85, 140),
        rate_drift=0.04,
        timing_jitter=0.025,
        depth_jitter=(0.02, 0.1),
        duty=(0.65, 1.0),
        squareness=(0.5, 1.3),
        pause_s=(3, 8),
    ),
}


@dataclass(frozen=True)
class Bout:
    """The compressions of one rescuer or machine, as series with pauses between them.

    A series holds the time at which each cycle starts, and the time at which the last one ends.
    """

    technique: Technique
    series: list[Floats]

    @property
    def pauses_s(self) -> Floats:
        """The start and end of each pause between two series."""
        pairs = pairwise(self.series)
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
    """Plan a bout of compressions that starts at `start_s`, and ends by `end_s`.

    A series lasts about `mean_series_s`; with None it has 30 compressions, as in 30:2. By default
    the rate is drawn from the technique's range.
    """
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


def _random_cycle(rng: Generator, technique: Technique) -> tuple[Floats, Floats, float]:
    """Draw one cycle: its shape, a variation to blend in, and the phase of full depth."""
    duty = rng.uniform(*technique.duty)
    skew = rng.uniform(0.8, 1.25)
    push = np.sin(np.pi * np.minimum(_PHASES / duty, 1) ** skew) ** 2
    squareness = rng.uniform(*technique.squareness)
    push = np.tanh(squareness * push) / np.tanh(squareness)
    harmonics = np.arange(1, 7)[:, None]

    def ripple(size: float) -> Floats:
        """Draw the ringing, notches and rebound that the chest and the blood add."""
        waves = np.sin(2 * np.pi * (harmonics * _PHASES + rng.random((6, 1))))
        total = (rng.normal(0, size, (6, 1)) * waves / harmonics**0.7).sum(axis=0)
        return (total - total[0]) * np.sin(np.pi * _PHASES) ** 0.5

    shape = push + ripple(log_uniform(rng, 0.03, 0.25))
    return shape, ripple(rng.uniform(0.01, 0.06)), duty * 0.5 ** (1 / skew)


def _random_depths(rng: Generator, since_s: Floats, jitter: float, soft_start: float) -> Floats:
    """Draw the depth of each cycle of a series. It builds up over `soft_start` cycles."""
    cycles = np.arange(len(since_s))
    log_depth = (
        rng.normal(0, 0.08)
        + (0.03 + jitter) * drift(rng, since_s, 15.0)
        + rng.normal(0, jitter, len(cycles))
    )
    depth = np.exp(log_depth) * (1 - 0.6 * np.exp(-(cycles + 0.5) / soft_start))
    if rng.random() < 0.3:  # The hands or the device slip, and the swing changes at once.
        depth[rng.integers(len(depth)) :] *= rng.lognormal(0, 0.15)
    return depth


def render(rng: Generator, bout: Bout, volume: Floats) -> tuple[Floats, Floats]:
    """Return a bout's impedance, about 1 from trough to crest, and the times of full depth.

    Compressions move the impedance to one side of its resting level, so they shift its average.
    Leaning on the chest shifts the resting level itself. The lung `volume` modulates their size,
    and gives the length of the signal.
    """
    signal = np.zeros(len(volume))
    leaning = np.zeros(len(volume))
    shape, variation, depth_phase = _random_cycle(rng, bout.technique)
    jitter = log_uniform(rng, *bout.technique.depth_jitter)
    lean = rng.normal(0, 0.12)
    soft_start = rng.choice([0.01, rng.uniform(0.5, 2.5)])
    compressions_s = [np.empty(0)]
    for edges in bout.series:
        index = np.arange(int(np.ceil(edges[0] * FS_HZ)), min(int(edges[-1] * FS_HZ), len(signal)))
        position = np.interp(index / FS_HZ, edges, np.arange(len(edges)))
        since_s = edges - edges[0]
        depth = _random_depths(rng, since_s, jitter, soft_start)
        cycle, phase = position.astype(int), position % 1
        blend = drift(rng, since_s, 20.0)[cycle]
        signal[index] = depth[cycle] * (
            np.interp(phase, _PHASES, shape) + blend * np.interp(phase, _PHASES, variation)
        )
        recoil = lean + rng.normal(0, 0.04) + 0.4 * jitter * drift(rng, since_s, 2.5)
        leaning[index] = recoil[cycle]
        compressions_s.append(edges[:-1] + depth_phase * np.diff(edges))
    decay = np.exp(-1 / (FS_HZ * log_uniform(rng, 0.15, 1.5)))
    signal *= np.exp(rng.normal(0, 0.08) * np.minimum(volume, 1.5))
    signal += lfilter([1 - decay], [1, -decay], leaning)
    return gaussian_filter1d(signal, 0.6), np.concatenate(compressions_s)
