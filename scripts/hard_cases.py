"""Kinds of recording that only the shipped detectors' training set has.

They are breathing of uneven depth, a fast ventilator, a real lead's noise, and large compressions
that reach into the band of breaths. Signals are at `FS_HZ`, and sizes are multiples of a breath.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt, welch

import vdnet
from vdnet.data.simulate import artefacts, breaths
from vdnet.data.simulate.device import resample
from vdnet.data.simulate.library import BREATHING_BELOW_HZ, ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ, coloured, drift, log_uniform
from vdnet.data.simulate.retiming import breath_size, breathing_component, low_pass
from vdnet.dataset import Case
from vdnet.recording import Floats, Recording, Reference, merge_spans

LEAD_WINDOW_S = 40
MAX_LEAD_SWING = 0.5
"""In the units of the bedside records, where a usual breath is about 1."""
MAX_RHYTHM_SHARE = 0.4
ABSENT_DEPTH = 0.04
FAINT_DEPTH = 0.2
"""A breath between these two shares of the usual depth is neither demanded nor forbidden."""
MAX_LEAK = 0.2
"""The most RMS that compressions put under 0.5 Hz. With more, nobody could find the breaths."""


def spread(samples: Floats) -> float:
    """The range from the 5th to the 95th percentile."""
    return float(np.ptp(np.percentile(samples, [5, 95])))


def filtered(samples: Floats, kind: str, hz: float, order: int = 4) -> Floats:
    return sosfiltfilt(butter(order, hz, kind, fs=FS_HZ, output="sos"), samples, padtype="even")


def quiet_leads(paths: Iterable[Path]) -> list[Floats]:
    """Cut from bedside records the windows that are small, unclipped and have no clear rhythm.

    They hold wander, pulse ripple and spikes, and often some weak breathing too.
    """
    windows = []
    for recording in map(vdnet.read, paths):
        length = round(LEAD_WINDOW_S * recording.fs)
        for first in range(0, len(recording.impedance) - length + 1, length):
            raw = recording.impedance[first : first + length]
            is_varied = (np.diff(raw[:: round(recording.fs / 10)]) != 0).mean() > 0.7
            if not (is_varied and 0.02 < np.ptp(raw) < MAX_LEAD_SWING):
                continue
            window = soxr.resample(raw - raw.mean(), recording.fs, FS_HZ)
            hz, power = welch(window, FS_HZ, nperseg=len(window) // 2, detrend="linear")
            rhythm = np.convolve(power, np.ones(3), "same")[(hz >= 0.15) & (hz <= 0.8)].max()
            if rhythm < MAX_RHYTHM_SHARE * power[hz >= 0.05].sum():
                windows.append(window / spread(window))
    return windows


def _looped(rng: Generator, samples: Floats, count: int, speed: float) -> Floats:
    """Play samples forward and backward in turn, from any point, at a speed that wanders."""
    last = len(samples) - 1
    steps = speed * np.exp(0.04 * drift(rng, np.arange(count) / FS_HZ, 15.0))
    position = (rng.uniform(0, 2 * last) + steps.cumsum()) % (2 * last)
    return np.interp(last - np.abs(position - last), np.arange(last + 1), samples)


def lead_noise(rng: Generator, leads: Sequence[Floats], count: int, *, whole: bool) -> Floats:
    """Draw a lead's noise, with a spread of 1.

    Unless `whole`, the real noise is kept only above the band of breaths, so that it has no breath
    in it, and simulated noise fills that band.
    """
    real = _looped(rng, leads[rng.integers(len(leads))], count, rng.lognormal(0, 0.2))
    if not whole:
        ripple = filtered(real, "highpass", BREATHING_BELOW_HZ)
        low_hz, high_hz = log_uniform(rng, 0.02, 0.15), log_uniform(rng, 0.6, 4)
        level = np.exp(rng.uniform(0, 0.4) * drift(rng, np.arange(count) / FS_HZ, 15.0))
        wander = level * coloured(rng, count, low_hz, high_hz, slope=rng.uniform(0.6, 2.2))
        real = wander + log_uniform(rng, 0.1, 2) * ripple / ripple.std()
    return rng.choice([-1, 1]) * real / spread(real)


def _sample_count(case: Case) -> int:
    return int((case.recording.duration_s + 1) * FS_HZ)


def _added(case: Case, signal: Floats) -> Case:
    recording = case.recording
    added = resample(signal, recording.fs)[: len(recording.impedance)]
    return replace(case, recording=replace(recording, impedance=recording.impedance + added))


def _case(patient: str, signal: Floats, reference: Reference) -> Case:
    return Case(patient, Recording(signal, FS_HZ, name=patient), reference)


def clean_breathing(rng: Generator, patient: str, seconds: float = 300) -> Case:
    """Simulate breaths of any style at 5 to 35 a minute, or gasps, with a trace of noise."""
    styles = (breaths.spontaneous_style, breaths.bag_style, breaths.ventilator_style)
    style, rate_per_min = styles[rng.integers(3)](rng), log_uniform(rng, 5, 35)
    if rng.random() < 0.2:
        style, rate_per_min = breaths.gasping_style(rng), log_uniform(rng, 3, 14)
    given = breaths.plan_at_rate(rng, style, 0, seconds - 1, rate_per_min)
    count = round(seconds * FS_HZ)
    signal = breaths.render(rng, given, count) + rng.normal(0, 0.003, count)
    peak_s, onset_s = np.array([(breath.expiration_s, breath.onset_s) for breath in given]).T
    return _case(patient, signal, Reference(peak_s, onset_s))


def fast_ventilator(rng: Generator, patient: str, leads: Sequence[Floats]) -> Case:
    """Simulate two minutes of a ventilator at 36 to 62 a minute.

    Without these, nearly every steady rhythm at such a rate in training would be a slow pulse.
    """
    slow_per_min, rate_per_min = rng.uniform(9, 26), rng.triangular(36, 52, 62)
    speed = rate_per_min / slow_per_min
    given = breaths.plan_at_rate(rng, breaths.ventilator_style(rng), 0, 120 * speed, slow_per_min)
    count = round((120 * speed + 1) * FS_HZ)
    signal = breaths.render(rng, given, count)
    signal += log_uniform(rng, 0.005, 0.3) * lead_noise(rng, leads, count, whole=False)
    signal += log_uniform(rng, 0.005, 0.3) * artefacts.pulse(rng, count)
    if rng.random() < 0.5:  # A monitor's high-pass filter makes each breath undershoot.
        signal = filtered(signal, "highpass", log_uniform(rng, 0.03, 0.15), order=1)
    peak_s = np.array([breath.expiration_s for breath in given]) / speed
    return _case(patient, soxr.resample(signal, FS_HZ * speed, FS_HZ), Reference(peak_s))


def _depths(rng: Generator, peak_s: Floats) -> Floats:
    """Draw each breath's depth: in cycles, wandering, in bursts, returning, or at random."""
    kind = rng.choice(["cycles", "wandering", "bursts", "returning"], p=[0.4, 0.25, 0.2, 0.15])
    if kind == "cycles":
        phase = peak_s / log_uniform(rng, 20, 120) + 0.15 * drift(rng, peak_s, 60.0)
        depth = np.sin(2 * np.pi * (phase + rng.random())) + rng.uniform(-0.2, 1.4)
        depth = np.clip(depth / depth.max() * rng.uniform(1, 1.6), 0, 1)
    elif kind == "wandering":
        depth = np.exp(rng.uniform(0.1, 0.7) * drift(rng, peak_s, log_uniform(rng, 5, 40)))
    elif kind == "bursts":
        depth = 1.0 * (drift(rng, peak_s, log_uniform(rng, 6, 40)) > rng.uniform(-0.7, 0.3))
    else:
        since_s = peak_s - rng.uniform(0.1, 0.5) * peak_s[-1]
        depth = np.clip(since_s / log_uniform(rng, 10, 120), 0, 1)
    depth *= rng.lognormal(0, log_uniform(rng, 0.03, 0.5), len(peak_s))
    return depth / max(np.percentile(depth, 85), 0.5)


def uneven_breathing(
    rng: Generator, case: Case, leads: Sequence[Floats], least_noise: float = 0.0
) -> Case:
    """Make a case's breaths swell, fade and stop, beside a lead's noise. It must start at 0 s."""
    recording, peak_s = case.recording, case.reference.peak_s
    size, depth = breath_size(case), _depths(rng, peak_s)
    depth[depth < ABSENT_DEPTH] = 0
    interval_s = np.diff(peak_s)
    slow = breathing_component(recording, float(np.median(interval_s)))
    # The gain changes just before each breath rises, so that every breath keeps its shape.
    edges_s = peak_s[1:] - np.minimum(0.45 * interval_s, 2.5)
    breath = edges_s.searchsorted(np.arange(len(slow)) / recording.fs)
    gain = gaussian_filter1d(depth[breath], 0.15 * recording.fs)
    # A lead that is high-passed swings about its mean, and any other rises from its resting level.
    rest = np.percentile(slow, 10) if rng.random() < 0.5 else low_pass(recording, 0.02, order=2)
    impedance = gain * (recording.impedance - rest)

    noise = rng.uniform(0.2, 1.0) if rng.random() < 0.6 else log_uniform(rng, 0.02, 0.4)
    noise = least_noise + noise * (1 - least_noise / 1.2)
    faint = (depth > 0) & (depth < max(FAINT_DEPTH, 0.55 * noise))
    reach_s = np.minimum(0.45 * np.r_[interval_s[0], interval_s], 1.5)
    unscored_s = merge_spans(np.column_stack([peak_s - reach_s, peak_s + reach_s])[faint])
    reference = replace(case.reference, unscored_s=unscored_s).select(depth > 0)
    case = replace(case, recording=replace(recording, impedance=impedance), reference=reference)
    whole = rng.random() < 0.3
    return _added(case, size * noise * lead_noise(rng, leads, _sample_count(case), whole=whole))


def still_patient(rng: Generator, patient: str, leads: Sequence[Floats]) -> Case:
    """Simulate five minutes of a lead's noise with no breath, in which the patient is touched."""
    count = round(300 * FS_HZ)
    signal = lead_noise(rng, leads, count, whole=False)
    if rng.random() < 0.7:
        signal += artefacts.motion(rng, count, log_uniform(rng, 0.5, 8), log_uniform(rng, 0.7, 10))
    return _case(patient, signal, Reference(np.empty(0)))


def with_interference(rng: Generator, case: Case, size: float) -> Case:
    """Add two tones that beat, at `size` in the recording's unit."""
    time_s = np.arange(_sample_count(case)) / FS_HZ
    return _added(case, size * artefacts.interference(rng, time_s))


def _uneven_strokes(rng: Generator, count: int, rate_per_min: float) -> Floats:
    """Draw compressions of any shape, whose depth and timing change from stroke to stroke."""
    time_s = np.arange(count) / FS_HZ
    strokes = np.arange(int(2 * time_s[-1] * rate_per_min / 60) + 10.0)
    tempo = rng.uniform(0.01, 0.12) * drift(rng, strokes, log_uniform(rng, 5, 60))
    tempo += rng.normal(0, log_uniform(rng, 0.005, 0.1), len(strokes))
    position = np.interp(time_s, np.cumsum(60 / rate_per_min * np.exp(tempo)) - 2, strokes)
    log_depth = rng.uniform(0.02, 0.35) * drift(rng, strokes, log_uniform(rng, 2, 40))
    log_depth += rng.normal(0, log_uniform(rng, 0.01, 0.25), len(strokes))
    log_depth += log_uniform(rng, 0.003, 0.2) * np.cos(2 * np.pi * strokes / rng.choice([2, 2, 3]))
    depth = np.exp(log_depth) * (drift(rng, strokes, 12.0) < rng.uniform(1, 4))
    wave = np.sin(np.pi * (position % 1)) ** log_uniform(rng, 1.5, 6)
    richness = log_uniform(rng, 0.02, 0.6)
    for harmonic in range(2, 6):
        phase = harmonic * position + rng.random() + 0.05 * drift(rng, time_s, 10.0)
        wave += rng.normal(0, richness / harmonic) * np.sin(2 * np.pi * phase)
    return gaussian_filter1d(depth[position.astype(int)], 1.5) * wave


def under_large_compressions(rng: Generator, case: Case, library: ArtefactLibrary) -> Case:
    """Add compressions of up to 50 times a breath, which keep their own irregularity.

    Those of the stress test are replayed to a simulated beat. That removes most of what real hands
    put just above the band of breaths, where it resembles fast breathing.
    """
    count, rate_per_min = _sample_count(case), rng.triangular(65, 100, 160)
    if rng.random() < 0.3:
        lengths = np.array([len(piece.samples) for piece in library.compressions])
        piece = library.compressions[rng.choice(len(lengths), p=lengths / lengths.sum())]
        own_per_min = 60 * FS_HZ * (len(piece.edges) - 1) / len(piece.samples)
        swing = _looped(rng, piece.samples, count, rate_per_min / own_per_min)
        swing += rng.normal(0, 0.5) * swing**2
    else:
        swing = _uneven_strokes(rng, count, rate_per_min)
    cutoff_hz = min(rng.uniform(0.45, 1.0), 0.7 * rate_per_min / 60)
    swing = filtered(swing, "highpass", cutoff_hz, order=rng.integers(2, 6))
    swing *= rng.choice([-1, 1]) / spread(swing)
    size = rng.uniform(15, 50) if rng.random() < 0.7 else log_uniform(rng, 2, 20)
    size = min(size, MAX_LEAK / filtered(swing, "lowpass", 0.5).std())
    return _added(case, breath_size(case) * size * swing)
