"""Recordings that the shipped detectors train on, and that no cohort has.

They are smooth breaths at any rate, drift that resembles them, real recordings at another speed,
and apnoeas after real breathing.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vdnet.data.simulate import artefacts, scenes
from vdnet.data.simulate.device import resample
from vdnet.data.simulate.noise import FS_HZ, coloured, drift, log_uniform
from vdnet.data.simulate.retiming import breath_size, bridge_gaps, low_pass
from vdnet.dataset import Case
from vdnet.recording import Floats, Recording, Reference

SMOOTH_PER_MIN = (3.0, 30.0)
_SMOOTH_S = 300.0
_MARK_ERROR_S = 0.3
"""How far a person's mark usually is, at most, from the top of a breath."""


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


def change_speed(rng: Generator, case: Case, rate_per_min: float) -> Case:
    """Speed up or slow down a whole recording, to a median breathing rate of `rate_per_min`.

    The recording must start at 0 s. A slowed one is cut to at most twice its old length, from a
    random start. Slowing magnifies the error of each mark, so the marks are moved to the tops of
    their breaths.
    """
    recording, peak_s = case.recording, case.reference.peak_s
    interval_s = float(np.median(np.diff(peak_s)))
    speed = rate_per_min * interval_s / 60
    if speed >= 1:
        faster = replace(recording, fs=recording.fs * speed)
        return replace(case, recording=faster, reference=Reference(peak_s / speed))
    kept_s = recording.duration_s * min(2 * speed, 1)
    start_s = rng.uniform(0, recording.duration_s - kept_s)
    source_s = start_s + np.arange(0, kept_s, speed / FS_HZ)
    samples = np.arange(len(recording.impedance))
    impedance = np.interp(source_s * recording.fs, samples, recording.impedance)
    slower = replace(recording, impedance=impedance, fs=FS_HZ, capnogram=None)
    reference = _snap_to_breaths(slower, (peak_s - start_s) / speed, interval_s, speed)
    return replace(case, recording=slower, reference=reference)


def _snap_to_breaths(
    slowed: Recording, peak_s: Floats, old_interval_s: float, speed: float
) -> Reference:
    """Move each mark to the top of its breath, and take the trough before it as its onset."""
    wave = low_pass(slowed, 0.7) - low_pass(slowed, 0.03, order=2)
    reach = round(_MARK_ERROR_S / speed * FS_HZ)
    longest_rise = round(old_interval_s / 2 / speed * FS_HZ)
    marked = np.round(peak_s * FS_HZ).astype(int)
    tops, onsets = [], []
    for sample in marked[(marked >= 0) & (marked < len(wave))]:
        first = max(sample - reach, 0)
        tops.append(first + np.argmax(wave[first : sample + reach]))
        first = max(tops[-1] - longest_rise, 0)
        onsets.append(first + np.argmin(wave[first : tops[-1] + 1]))
    distinct_tops, positions = np.unique(tops, return_index=True)
    return Reference(distinct_tops / FS_HZ, np.array(onsets)[positions] / FS_HZ)


def with_apnoea(rng: Generator, case: Case, seconds: float) -> Case:
    """Append an apnoea, in which the patient lies still and is touched lightly."""
    recording, count = case.recording, round(seconds * FS_HZ)
    wander, rumble = log_uniform(rng, 0.005, 0.3), log_uniform(rng, 0.002, 0.04)
    still = artefacts.background(rng, count, wander, rumble)
    still += artefacts.motion(rng, count, log_uniform(rng, 1, 12), log_uniform(rng, 0.04, 0.3))
    if rng.random() < 0.5:
        still += log_uniform(rng, 0.02, 0.4) * artefacts.pulse(rng, count)
    size, signal = breath_size(case), bridge_gaps(recording)
    resting = np.percentile(signal[-round(20 * recording.fs) :], 15)
    apnoea = resting + size * resample(still, recording.fs)
    apnoea += size * log_uniform(rng, 0.002, 0.05) * rng.standard_normal(len(apnoea))
    apnoea += (signal[-1] - apnoea[0]) * np.exp(-np.arange(len(apnoea)) / recording.fs)
    return replace(case, recording=replace(recording, impedance=np.r_[recording.impedance, apnoea]))
