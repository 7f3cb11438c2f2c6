"""A sidestream capnogram for known breaths and compressions.

Compressions move gas to and fro past the sensor. Each recoil draws fresh gas in, which notches the
plateau, and each downstroke pushes exhaled gas out, which lifts the inspiratory baseline. Both
kinds come and go over some tens of seconds, and at their strongest span plateau to baseline.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from vdnet.recording import Capnogram, Floats

_END_TIDAL_MMHG = (14.0, 55.0)
_SENSOR_BLUR_S = (0.03, 0.06)
_LONGEST_STROKE_S = 0.8
_WASHOUT_AFTER_S = 12.0
_WASHOUT_S = 60.0


def simulate_capnogram(
    inspiration_s: Floats,
    expiration_s: Floats,
    compressions_s: Floats,
    duration_s: float,
    rng: np.random.Generator,
    *,
    fs: float = 40.0,
    delay_s: float = 3.3,
    baseline_mmhg: float = 0.0,
    oscillation: float = 0.0,
) -> Capnogram:
    """Simulate CO2 in mmHg that falls at each inspiration and rises at each expiration.

    The breaths are given by their onsets. The CO2 reaches the sensor `delay_s` late, and
    `baseline_mmhg` of it is rebreathed. `oscillation` is the strength, from 0 to 1, of the
    oscillations that compressions cause.
    """
    time_s = np.arange(round(duration_s * fs)) / fs - delay_s
    exhaled = _exhaled_share(time_s, np.asarray(inspiration_s), np.asarray(expiration_s), rng)
    stroke, compressing = _strokes(time_s, np.asarray(compressions_s))
    strength = oscillation * compressing
    notch = strength * np.clip(0.7 + 0.45 * _wander(time_s, 12.0, rng), 0.0, 1.3)
    lift = strength * np.clip(0.3 + 0.3 * _wander(time_s, 12.0, rng), 0.0, 0.8)
    share = np.where(exhaled > 0, exhaled * np.clip(1 - notch * (1 - stroke), 0, 1), lift * stroke)
    end_tidal = rng.uniform(*_END_TIDAL_MMHG) * np.exp(
        0.18 * _wander(time_s, 90.0, rng) + 0.05 * _wander(time_s, 5.0, rng)
    )
    co2 = baseline_mmhg + end_tidal * share + rng.normal(0.0, 0.15, len(time_s))
    # Monitors report whole mmHg or tenths, and smooth the steps.
    step = rng.choice([0.1, 1.0])
    co2 = gaussian_filter1d(np.round(co2 / step) * step, rng.uniform(*_SENSOR_BLUR_S) * fs)
    return Capnogram(np.round(np.maximum(co2, 0.0), 1), fs, unit="mmHg")


def _exhaled_share(
    time_s: Floats, inspiration_s: Floats, expiration_s: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the share of end-tidal CO2 at the sensor: 0 in inspiration, then a plateau."""
    breath = np.searchsorted(inspiration_s, time_s, side="right")
    since_s = time_s - np.r_[time_s[:1].sum() - 3.0, expiration_s][breath]
    age_s = np.maximum(since_s, 0.0)
    upstroke_s = rng.uniform(0.04, 0.15) * rng.lognormal(0.0, 0.25, len(inspiration_s) + 1)
    slope = rng.uniform(0.05, 0.3)
    plateau = 1 - slope * np.exp(-age_s / rng.uniform(1.0, 3.0))
    washout = np.exp(-np.maximum(age_s - _WASHOUT_AFTER_S, 0.0) / _WASHOUT_S)
    return -np.expm1(-age_s / upstroke_s[breath]) * plateau * (0.4 + 0.6 * washout)


def _strokes(time_s: Floats, compressions_s: Floats) -> tuple[Floats, Floats]:
    """Return a wave that is 1 at each compression and 0 midway, and a 0/1 mask of the series."""
    if len(compressions_s) < 2:
        return np.zeros_like(time_s), np.zeros_like(time_s)
    cycles = np.interp(time_s, compressions_s, np.arange(len(compressions_s)))
    period_s = np.diff(compressions_s, prepend=-np.inf, append=np.inf)
    compressing = period_s[np.searchsorted(compressions_s, time_s)] <= _LONGEST_STROKE_S
    return 0.5 + 0.5 * np.cos(2 * np.pi * cycles), compressing.astype(float)


def _wander(time_s: Floats, scale_s: float, rng: np.random.Generator) -> Floats:
    """Draw slow noise of about unit size that changes over `scale_s`."""
    knots = (time_s - time_s[:1].sum()) / scale_s
    count = int(knots.max(initial=0.0)) + 2
    return np.interp(knots, np.arange(count), rng.normal(size=count))
