"""Simulated breaths: their timing, and their shape in the impedance."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from vdnet.data.simulate.noise import FS_HZ, add_at, drift, log_uniform
from vdnet.recording import Floats

MIN_INTERVAL_S = 1.6


@dataclass(frozen=True)
class Style:
    """The way in which one rescuer, machine or patient breathes.

    Args:
        inflation_s: The median `Breath.inflation_s`.
        hold_s: The usual `Breath.hold_s`.
        curvature: The median `Breath.curvature`.
        size: The median `Breath.size`.
        interval_spread: The standard deviation of the logarithm of the time between breaths.
        shape_spread: The same for `inflation_s` and `curvature`.
        size_spread: The same for `size`.
        shallow_share: The share of breaths that have only 30% to 60% of their size.
        stacked_share: The share of breaths that the next one follows before the chest has fallen.
    """

    inflation_s: float
    hold_s: float
    curvature: float
    size: float
    interval_spread: float
    shape_spread: float
    size_spread: float
    shallow_share: float
    stacked_share: float


@dataclass(frozen=True)
class Breath:
    """One planned breath.

    Args:
        onset_s: When the inspiration starts.
        inflation_s: How long the chest rises.
        hold_s: How long it then stays up.
        curvature: The exponent of the rise. Below 1 it starts steeply, and above 1 gently.
        size: Its height, where a typical breath has 1.
        pace: How many times faster than usual the chest falls.
    """

    onset_s: float
    inflation_s: float
    hold_s: float
    curvature: float
    size: float
    pace: float = 1.0

    @property
    def expiration_s(self) -> float:
        return self.onset_s + self.inflation_s + self.hold_s


def bag_style(rng: Generator) -> Style:
    """Draw a rescuer with a bag: uneven breaths, of which a few are shallow or stacked."""
    return Style(
        inflation_s=log_uniform(rng, 0.75, 1.7),
        hold_s=0.0,
        curvature=rng.uniform(0.7, 1.3),
        size=rng.lognormal(0, 0.2),
        interval_spread=rng.uniform(0.08, 0.4),
        shape_spread=rng.uniform(0.08, 0.2),
        size_spread=rng.uniform(0.08, 0.25),
        shallow_share=rng.uniform(0, 0.04),
        stacked_share=rng.choice([0.0, 0.02, 0.1], p=[0.5, 0.35, 0.15]),
    )


def ventilator_style(rng: Generator) -> Style:
    """Draw a ventilator: a fixed rhythm, a straight or curved rise, and sometimes a hold."""
    return Style(
        inflation_s=log_uniform(rng, 0.8, 2.2),
        hold_s=rng.choice([0.0, rng.uniform(0.1, 0.6)]),
        curvature=rng.uniform(0.55, 1.2),
        size=rng.lognormal(0, 0.2),
        interval_spread=log_uniform(rng, 0.001, 0.02),
        shape_spread=0.02,
        size_spread=rng.uniform(0.02, 0.12),
        shallow_share=0.0,
        stacked_share=0.0,
    )


def spontaneous_style(rng: Generator) -> Style:
    """Draw a patient who breathes unaided: rounded, fairly even, and smaller than a bag."""
    return Style(
        inflation_s=log_uniform(rng, 0.9, 2.0),
        hold_s=rng.uniform(0, 0.25),
        curvature=rng.uniform(0.8, 1.2),
        size=rng.lognormal(-0.3, 0.25),
        interval_spread=log_uniform(rng, 0.02, 0.25),
        shape_spread=rng.uniform(0.04, 0.15),
        size_spread=rng.uniform(0.05, 0.3),
        shallow_share=rng.uniform(0, 0.04),
        stacked_share=0.0,
    )


def gasping_style(rng: Generator) -> Style:
    """Draw a patient with agonal breaths: abrupt, irregular, and of any size."""
    quick = replace(bag_style(rng), inflation_s=log_uniform(rng, 0.55, 0.9), stacked_share=0.02)
    return replace(quick, interval_spread=rng.uniform(0.2, 0.5), size_spread=rng.uniform(0.2, 0.4))


def _random_breath(rng: Generator, style: Style, onset_s: float, available_s: float) -> Breath:
    """Draw a breath of this style whose inspiration takes at most half of `available_s`."""
    inflation_s = style.inflation_s * rng.lognormal(0, style.shape_spread)
    shortening = min(1.0, 0.5 * available_s / (inflation_s + style.hold_s))
    depth = rng.uniform(0.3, 0.6) if rng.random() < style.shallow_share else 1.0
    return Breath(
        onset_s,
        max(0.5, inflation_s * shortening),
        style.hold_s * shortening,
        style.curvature * rng.lognormal(0, style.shape_spread),
        style.size * depth * rng.lognormal(0, style.size_spread),
    )


def plan_at_rate(
    rng: Generator, style: Style, start_s: float, end_s: float, rate_per_min: float
) -> list[Breath]:
    """Plan breaths at about `rate_per_min`, regardless of compressions, with rare long gaps."""
    breaths = []
    mean_s = 60 / rate_per_min
    onset_s = start_s + rng.uniform(0.1, 1.0) * mean_s
    tempo = 0.0
    while onset_s < end_s - MIN_INTERVAL_S:
        tempo = 0.9 * tempo + 0.3 * rng.normal(0, style.interval_spread)
        interval_s = mean_s * np.exp(tempo + 0.75 * rng.normal(0, style.interval_spread))
        if rng.random() < style.stacked_share:
            interval_s = rng.uniform(MIN_INTERVAL_S, 2.6)
        elif rng.random() < 0.05 * style.interval_spread:
            interval_s += rng.uniform(10, 50)
        interval_s = max(MIN_INTERVAL_S, interval_s)
        breaths.append(_random_breath(rng, style, onset_s, min(interval_s, end_s - onset_s)))
        onset_s += interval_s
    return breaths


def plan_hurried(
    rng: Generator, style: Style, start_s: float, end_s: float, rate_per_min: float, pace: float
) -> list[Breath]:
    """Plan breaths at a rate, then make them `pace` times as fast in every part, as in a child."""
    breaths = plan_at_rate(rng, style, start_s, start_s + pace * (end_s - start_s), rate_per_min)
    return [
        replace(
            breath,
            onset_s=start_s + (breath.onset_s - start_s) / pace,
            inflation_s=breath.inflation_s / pace,
            hold_s=breath.hold_s / pace,
            pace=1.4 * pace,  # The chest falls faster still, or breaths would pile up.
        )
        for breath in breaths
    ]


def plan_in_pauses(rng: Generator, style: Style, pauses_s: Floats) -> list[Breath]:
    """Plan 30:2: up to two breaths a pause. The second often overlaps the next compressions."""
    breaths = []
    for start_s, end_s in pauses_s:
        available_s = np.clip((end_s - start_s) * rng.uniform(0.42, 0.55), MIN_INTERVAL_S, 3.5)
        first_s = start_s + rng.uniform(0.0, 0.7)
        count = rng.choice([0, 1, 2], p=[0.07, 0.13, 0.8])
        breaths += [
            _random_breath(rng, style, first_s + k * available_s, available_s) for k in range(count)
        ]
    return breaths


def render(rng: Generator, breaths: list[Breath], n_samples: int) -> Floats:
    """Turn breaths into lung volume at `FS_HZ`, about 1 at a peak.

    Each breath is a driven rise and a passive fall. Breaths that overlap add up.
    """
    volume = np.zeros(n_samples)
    tau_s = log_uniform(rng, 0.3, 1.3)
    release = rng.uniform(1.0, 1.7)  # Above 1, the fall starts gently, as a valve opens.
    easing = rng.uniform(0.0, 1.0)
    sizes = np.exp(0.15 * drift(rng, np.array([b.onset_s for b in breaths]), 50.0))
    for breath, size in zip(breaths, sizes, strict=True):
        ramp = np.linspace(0, 1, round(breath.inflation_s * FS_HZ))
        rise = (easing * np.sin(ramp * np.pi / 2) ** 2 + (1 - easing) * ramp) ** breath.curvature
        breath_tau_s = tau_s / breath.pace * rng.lognormal(0, 0.1)
        fall = np.exp(-((np.arange(0, 6 * breath_tau_s, 1 / FS_HZ) / breath_tau_s) ** release))
        shape = np.r_[rise, np.ones(round(breath.hold_s * FS_HZ)), fall]
        add_at(volume, breath.onset_s, size * breath.size * shape)
    return gaussian_filter1d(volume, 0.06 * FS_HZ)
