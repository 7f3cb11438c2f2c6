"""What comes before and after a model that reads the whole signal.

Such a model takes downsampled impedance, and gives only the time and probability of each peak. A
breath's start, end and amplitude are then measured on a band-passed copy of the signal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.frontend.faults import Faults
from vdnet.frontend.filters import zero_phase
from vdnet.recording import Bools, Floats, Ints, Recording, Ventilations, runs

FS_HZ = 16
"""A graph's first step is to average the signal down to this rate, so no more need be kept."""
MIN_COVERAGE = 0.01
"""A downsampled value is NaN unless usable samples cover more than this share of its time."""
_BAND_HZ = (0.05, 0.9)
_MAX_PHASE_S = 5.5
_FOOT_SHARE = 0.1
"""A breath starts and ends at this share of its height."""


@compiled
def _area_means(samples: Floats, usable: Ints, step: float, count: int) -> Floats:
    """Average the `usable` rows of samples over `count` spans, each `step` samples wide.

    Span k is centred on sample k·step. A sample that a span cuts counts in proportion.
    """
    totals, weights = np.zeros(count), np.zeros(count)
    for first, last in usable:
        for k in range(int((first - 0.5) / step + 0.5), min(int(last / step) + 2, count)):
            left, right = max((k - 0.5) * step + 0.5, first), min((k + 0.5) * step + 0.5, last)
            if right > left:
                low, high = int(left), math.ceil(right)
                total = 0.0
                for n in range(low, high):
                    total += samples[n]
                totals[k] += (
                    total - (left - low) * samples[low] - (high - right) * samples[high - 1]
                )
                weights[k] += right - left
    return np.where(weights > MIN_COVERAGE * step, totals / np.maximum(weights, 1e-9), np.nan)


def downsample(faults: Faults, *, to_the_end: bool = False) -> Recording:
    """Return the recording at `FS_HZ`, with NaN where it is unusable.

    A graph would resample it in the same way, but take several times the memory to do so. It
    would also make one more value of the last few samples, which `to_the_end` asks for.
    """
    recording = faults.recording
    count = math.ceil(recording.duration_s * FS_HZ - 1e-6) + to_the_end
    means = _area_means(faults.samples, faults.usable, recording.fs / FS_HZ, count)
    return replace(recording, impedance=means, fs=FS_HZ, capnogram=None)


def graph_inputs(recording: Recording) -> dict[str, Floats]:
    """Return a recording as a graph's inputs, less its offset, which float32 would round badly."""
    samples = recording.impedance
    level = samples[np.argmax(np.isfinite(samples))] if len(samples) else 0.0
    return {
        "impedance": (samples - level).astype(np.float32),
        "fs": np.array(recording.fs, np.float32),
    }


def predict_peaks(predict: Callable[[dict[str, Floats]], Floats], recording: Recording) -> Floats:
    """Return a model's `(peak_s, probability)` rows, on the recording's clock."""
    return predict(graph_inputs(recording)) + np.array([recording.start_s, 0])


def breathing_band(signal: Recording) -> Recording:
    """Band-pass a signal at `FS_HZ` into a ventilation waveform, which is zero in its gaps."""
    waveform = np.zeros(len(signal.impedance))
    for first, last in runs(np.isfinite(signal.impedance)):
        if last - first > 1:
            part = signal.impedance[first:last]
            part = zero_phase(part - part.mean(), "highpass", _BAND_HZ[0], FS_HZ)
            waveform[first:last] = zero_phase(part, "lowpass", _BAND_HZ[1], FS_HZ)
    return replace(signal, impedance=waveform)


@compiled
def _feet(waveform: Floats, peaks: Ints, limits: Ints) -> Ints:
    """Walk from each peak towards its limit, to the first sample that is nearly the lowest."""
    feet = peaks.copy()
    for n, peak in enumerate(peaks):
        limit = limits[n]
        lowest = waveform[min(peak, limit) : max(peak, limit) + 1].min()
        level = lowest + _FOOT_SHARE * (waveform[peak] - lowest)
        while feet[n] != limit and (feet[n] == peak or waveform[feet[n]] > level):
            feet[n] += 1 if limit > peak else -1
    return feet


def measure_peaks(
    waveform: Recording, peak_s: Floats, probability: Floats, accepted: Bools
) -> Ventilations:
    """Measure the start, end and amplitude of each peak on the `breathing_band` waveform.

    No rise or fall reaches past a neighbouring peak that is `accepted`.
    """
    samples, last = waveform.impedance, len(waveform.impedance) - 1
    peaks = np.clip(np.round((peak_s - waveform.start_s) * FS_HZ).astype(np.int64), 0, last)
    breaths, max_phase = peaks[accepted], int(_MAX_PHASE_S * FS_HZ)
    previous_breath = np.r_[0, breaths][np.searchsorted(breaths, peaks)]
    next_breath = np.r_[breaths, last][np.searchsorted(breaths, peaks, "right")]
    start = _feet(samples, peaks, np.maximum(previous_breath, peaks - max_phase))
    end = _feet(samples, peaks, np.minimum(next_breath, peaks + max_phase))
    return Ventilations(
        np.minimum(waveform.start_s + start / FS_HZ, peak_s),
        peak_s,
        np.maximum(waveform.start_s + end / FS_HZ, peak_s),
        np.maximum(samples[peaks] - samples[start], 0) / (1 - _FOOT_SHARE),
        probability,
    )
