"""The input of a model that reads the whole signal, and the breaths around the peaks it finds."""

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
LEAST_COVERED = 0.01
"""An average is lost unless samples cover this share of its time."""
HISTORY_S = 300
"""Live, a model is shown this much of the past, so that an apnoea is judged beside breaths."""
_BAND_HZ = (0.05, 0.9)
_LONGEST_PHASE_S = 5.5
_FOOT = 0.1
"""A breath starts and ends at this share of its height."""


@compiled
def _area_means(samples: Floats, usable: Ints, step: float, count: int) -> Floats:
    """The mean of the usable samples over `count` spans of `step` samples each, else NaN."""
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
    return np.where(weights > LEAST_COVERED * step, totals / np.maximum(weights, 1e-9), np.nan)


def downsample(faults: Faults) -> Recording:
    """A recording at `FS_HZ`, with NaN where it is unusable.

    A graph would resample it in the same way, but take several times the memory to do so.
    """
    recording = faults.recording
    count = math.ceil(recording.duration_s * FS_HZ - 1e-6)
    means = _area_means(faults.samples, faults.usable, recording.fs / FS_HZ, count)
    return replace(recording, impedance=means, fs=FS_HZ, capnogram=None)


def graph_inputs(recording: Recording) -> dict[str, Floats]:
    """A recording as a graph takes it. Its level is removed first, to lose no precision."""
    samples = recording.impedance
    level = samples[np.argmax(np.isfinite(samples))] if len(samples) else 0.0
    return {
        "impedance": (samples - level).astype(np.float32),
        "fs": np.array(recording.fs, np.float32),
    }


def predict_peaks(predict: Callable[[dict[str, Floats]], Floats], recording: Recording) -> Floats:
    """A model's rows of time and probability, on the recording's clock."""
    return predict(graph_inputs(recording)) + np.array([recording.start_s, 0])


class SignalHistory:
    """Joins a monitor's overlapping minutes into the last `HISTORY_S` of its signal."""

    def __init__(self) -> None:
        self._past: Recording | None = None

    def add(self, minute: Recording) -> Recording:
        """The signal up to the end of `minute`, which is at `FS_HZ`."""
        earlier = np.empty(0)
        if self._past:
            earlier = self._past.impedance[: round((minute.start_s - self._past.start_s) * FS_HZ)]
        samples = np.concatenate([earlier, minute.impedance])[-HISTORY_S * FS_HZ :]
        start_s = minute.end_s - len(samples) / FS_HZ
        self._past = replace(minute, impedance=samples, start_s=start_s)
        return self._past


def breathing_band(signal: Recording) -> Recording:
    """A plain ventilation waveform of a signal at `FS_HZ`, zero where that is NaN."""
    waveform = np.zeros(len(signal.impedance))
    for first, last in runs(np.isfinite(signal.impedance)):
        if last - first > 1:
            part = signal.impedance[first:last]
            part = zero_phase(part - part.mean(), "highpass", _BAND_HZ[0], FS_HZ)
            waveform[first:last] = zero_phase(part, "lowpass", _BAND_HZ[1], FS_HZ)
    return replace(signal, impedance=waveform)


@compiled
def _foot(waveform: Floats, peak: int, limit: int) -> int:
    """Going from a peak towards `limit`, the first sample that is nearly the lowest."""
    lowest = waveform[min(peak, limit) : max(peak, limit) + 1].min()
    level, at = lowest + _FOOT * (waveform[peak] - lowest), peak
    while at != limit and (at == peak or waveform[at] > level):
        at += 1 if limit > peak else -1
    return at


@compiled
def _feet(waveform: Floats, peaks: Ints, before: Ints, after: Ints) -> Ints:
    feet = np.empty((2, len(peaks)), np.int64)
    for n in range(len(peaks)):
        feet[0, n] = _foot(waveform, peaks[n], before[n])
        feet[1, n] = _foot(waveform, peaks[n], after[n])
    return feet


def measure_peaks(
    waveform: Recording, peak_s: Floats, probability: Floats, accepted: Bools
) -> Ventilations:
    """Each peak with the start, end and amplitude that the waveform gives it.

    No phase reaches past an accepted peak.
    """
    samples, last = waveform.impedance, len(waveform.impedance) - 1
    peaks = np.clip(np.round((peak_s - waveform.start_s) * FS_HZ).astype(np.int64), 0, last)
    bounds, reach = np.r_[0, peaks[accepted], last], int(_LONGEST_PHASE_S * FS_HZ)
    before = np.maximum(bounds[np.searchsorted(bounds[1:-1], peaks)], peaks - reach)
    after = np.minimum(bounds[np.searchsorted(bounds[1:-1], peaks, "right") + 1], peaks + reach)
    start, end = _feet(samples, peaks, before, after)
    return Ventilations(
        np.minimum(waveform.start_s + start / FS_HZ, peak_s),
        peak_s,
        np.maximum(waveform.start_s + end / FS_HZ, peak_s),
        np.maximum(samples[peaks] - samples[start], 0) / (1 - _FOOT),
        probability,
    )
