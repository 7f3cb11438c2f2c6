"""Simulated smooth breathing at any rate, and drift that resembles it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vdnet.data.simulate import scenes
from vdnet.data.simulate.noise import FS_HZ, coloured, drift, log_uniform
from vdnet.dataset import Case
from vdnet.recording import Floats, Recording, Reference

SMOOTH_PER_MIN = (3.0, 30.0)
_SMOOTH_S = 300.0


def _smooth_volume(rng: Generator, rate_per_min: float, n_samples: int) -> tuple[Floats, Reference]:
    """Draw lung volume as rounded waves about 1 high. The most regular of them are a sine."""
    time_s = np.arange(n_samples) / FS_HZ
    cycles = int(time_s[-1] * rate_per_min / 60 * 2) + 4
    spread = log_uniform(rng, 0.003, 0.3)
    periods_s = 60 / rate_per_min * rng.lognormal(0, spread, cycles)
    onset_s = np.cumsum(periods_s) - periods_s - rng.uniform(0, periods_s[0])
    rise, rest, pointedness = 0.5, 0.0, 1.0
    if rng.random() < 0.75:
        rise, rest = rng.uniform(0.25, 0.65), max(0, rng.uniform(-0.3, 0.5))
        pointedness = log_uniform(rng, 0.6, 2)
    breath_s = (1 - rest) * periods_s
    peak_s = onset_s + breath_s * np.clip(rise * rng.lognormal(0, spread / 2, cycles), 0.2, 0.8)
    knots_s = np.column_stack([onset_s, peak_s, onset_s + breath_s - 1e-6]).ravel()
    phase = np.interp(time_s, knots_s, np.add.outer(np.arange(cycles), [0, 0.5, 1]).ravel())
    sizes = np.exp(spread * (rng.standard_normal(cycles) + drift(rng, peak_s - onset_s[0], 50.0)))
    wave = (np.sin(np.pi * phase) ** 2) ** pointedness
    reference = Reference(peak_s, onset_s).select((peak_s > 0) & (peak_s < time_s[-1]))
    return sizes[onset_s.searchsorted(time_s, "right") - 1] * wave, reference


def _breathless_drift(rng: Generator, n_samples: int) -> Floats:
    """Draw drift with no rhythm that rises and falls over seconds, by about a breath."""
    low_hz, high_hz = log_uniform(rng, 0.003, 0.02), log_uniform(rng, 0.3, 20)
    wave = coloured(rng, n_samples, low_hz, high_hz, slope=rng.uniform(1, 2.6))
    return log_uniform(rng, 0.1, 0.7) * wave / np.diff(wave[:: round(3 * FS_HZ)]).std()


def smooth_case(rng: Generator, patient: str, breathing: bool = True) -> Case:
    """Simulate five minutes of rounded breaths with no compressions.

    The other simulated breaths are brief at any rate. Without these cases, every slow and rounded
    wave in training would be drift or movement, and a model would learn to reject slow breathing.

    Args:
        rng: The source of randomness.
        patient: The name of the patient and of the recording.
        breathing: If false, drift replaces the breaths, so that not every slow wave is a breath.
    """
    rate_per_min = log_uniform(rng, *SMOOTH_PER_MIN)
    volume, reference = _smooth_volume(rng, rate_per_min, round(_SMOOTH_S * FS_HZ))
    if not breathing:
        volume, reference = _breathless_drift(rng, len(volume)), Reference(np.empty(0))
    body = scenes.random_body(rng, rng.lognormal(np.log(0.6), 0.6))
    device = scenes.random_device(rng, body.breath_ohm)
    noise_scale = log_uniform(rng, 0.03, 1)
    body = replace(
        body,
        wander=noise_scale * body.wander,
        rumble=noise_scale * body.rumble,
        motion_per_min=noise_scale * body.motion_per_min,
    )
    if device.highpass_hz > rate_per_min / 60 / 3:  # It would move the peaks by seconds.
        device = replace(device, highpass_hz=0.0)
    impedance, _ = scenes.render(rng, scenes.Scene(_SMOOTH_S, body, device, {}), volume)
    return Case(patient, Recording(impedance, device.fs, name=patient, unit="ohm"), reference)
