"""The whole front end: a recording goes in, and its waveform and candidates come out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from vdnet.frontend.candidates import find_candidates
from vdnet.frontend.faults import find_faults
from vdnet.frontend.filters import envelope, moving_mean, resample, zero_phase
from vdnet.frontend.lms import cancel_compressions, remove_leaking_bands
from vdnet.frontend.settings import TRACE_FS_HZ, FrontEnd
from vdnet.frontend.steps import step_slope
from vdnet.recording import Bools, Floats, Ints, Recording, Ventilations


class _Traces(NamedTuple):
    """The signals that the front end separates the impedance into."""

    waveform: Floats
    """The ventilation waveform."""
    compressions: Floats
    """The envelope of everything faster than breaths, before the LMS filter."""
    noise: Floats
    """The same envelope after the LMS filter."""
    step: Floats
    """The slope, per second, of the baseline steps that were removed."""


TRACES = _Traces._fields
ENVELOPES = ("compressions", "noise")
"""The traces that are never negative."""
_ENVELOPE_S = 0.6
_NOISE_ABOVE_HZ = 1.0
"""Where the envelopes' band starts if `smoothing_hz` is not set."""

# The usual size of the waveform stands in for a device's unknown gain.
LOCAL_S = 60
WIDE_S = 600
WIDE_PERCENTILE = 70
WIDE_SHARE = 0.5
"""The scale is at least this share of the wide size, because in apnoea the local one is noise."""
MIN_RISE = 0.25
"""A candidate must rise by this many times the robust RMS. A usual breath rises by 3 to 4."""
_HIGHPASS_HZ = 0.15
"""The robust RMS ignores slower waves, which ring for many seconds around a movement."""
_SLOW_ALLOWANCE = 1.6
"""This factor makes up for the part of breaths and wander that lies under `_HIGHPASS_HZ`."""
_BURST_S = 7
"""A burst is the waveform's mean power over this time."""
_USUAL_PERCENTILE = 60
"""The percentile of a minute's bursts that is usual. Slow breathing and 30:2 still fill 40%."""
_MAX_BURST = 2.5
"""A burst counts for at most this many usual ones."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """A recording after the front end. Signals are zero where the recording is unusable.

    Attributes:
        unusable_s: The `(start_s, end_s)` rows of the time that was left out.
        waveform: The ventilation waveform, at `settings.fs_hz`.
        traces: A row for each of `TRACES`, at `TRACE_FS_HZ`.
        points: A row for each candidate: its start, peak and end, as indices of `waveform`.
        local_rms: For each second, the size of the waveform over the minute around it.
        wide_rms: For each second, its size over the ten minutes around it.
    """

    settings: FrontEnd
    start_s: float
    end_s: float
    unit: str
    unusable_s: Floats
    waveform: Floats
    traces: Floats
    points: Ints
    local_rms: Floats
    wide_rms: Floats

    @property
    def amplitude(self) -> Floats:
        """Each candidate's rise, in the recording's unit."""
        return self.waveform[self.points[:, 1]] - self.waveform[self.points[:, 0]]

    @property
    def scale(self) -> Floats:
        """What each candidate's amplitudes are divided by before a model sees them."""
        if not self.settings.scale_free:
            return np.ones(len(self.points))
        second = self.points[:, 1] // self.settings.fs_hz
        size = np.maximum(self.local_rms[second], WIDE_SHARE * self.wide_rms[second])
        return np.maximum(size, np.finfo(float).tiny)

    def candidates(self, probability: Floats | None = None) -> Ventilations:
        """Return every candidate, with the given probabilities or else with 1."""
        start_s, peak_s, end_s = self.start_s + self.points.T / self.settings.fs_hz
        if probability is None:
            probability = np.ones(len(peak_s))
        return Ventilations(start_s, peak_s, end_s, self.amplitude, probability)


def analyse(recording: Recording, settings: FrontEnd) -> Analysis:
    """Run the front end on each usable segment, and join the results on one time grid."""
    fs = settings.fs_hz
    stride = fs // TRACE_FS_HZ
    faults = find_faults(recording)
    length = int(recording.duration_s * fs) + 2
    waveform, usable = np.zeros(length), np.zeros(length, bool)
    traces = np.zeros((len(TRACES), math.ceil(length / stride)), np.float32)
    points_by_segment = [np.empty((0, 3), int)]
    for segment in faults.segments():
        separated = _separate(resample(segment.impedance, segment.fs, fs), settings)
        first = round((segment.start_s - recording.start_s) * fs)
        span = slice(first, first + len(separated.waveform))
        waveform[span], usable[span] = separated.waveform, True
        _write_traces(separated, first, stride, out=traces)
        points_by_segment.append(first + find_candidates(waveform[span], settings))

    points = np.concatenate(points_by_segment)
    if settings.robust_scale:
        local_rms = _robust_rms(waveform, usable, fs)
        start, peak, _ = points.T
        points = points[waveform[peak] - waveform[start] >= MIN_RISE * local_rms[peak // fs]]
    else:
        local_rms = _local_rms(waveform, usable, fs)
    return Analysis(
        settings=settings,
        start_s=recording.start_s,
        end_s=recording.end_s,
        unit=recording.unit,
        unusable_s=faults.unusable_s,
        waveform=waveform,
        traces=traces,
        points=points,
        local_rms=local_rms,
        wide_rms=_wide_rms(local_rms, usable[::fs]),
    )


def _separate(signal: Floats, settings: FrontEnd) -> _Traces:
    """Separate one usable segment into its traces. All are sampled at `settings.fs_hz`."""
    fs = settings.fs_hz
    slope = step_slope(signal, fs) if settings.remove_steps else np.zeros(len(signal))
    signal = zero_phase(signal - np.cumsum(slope), "highpass", settings.highpass_hz, fs)
    if settings.lowpass_hz:
        signal = zero_phase(signal, "lowpass", settings.lowpass_hz, fs)
    cancelled = cancel_compressions(signal, settings)
    smoothed = zero_phase(cancelled, "lowpass", settings.smoothing_hz or _NOISE_ABOVE_HZ, fs)
    compressions = envelope(signal, smoothed, _ENVELOPE_S, fs)
    waveform = smoothed if settings.smoothing_hz else cancelled
    if settings.adaptive_band:
        waveform = remove_leaking_bands(waveform, cancelled, compressions, fs)
    noise = envelope(cancelled, smoothed, _ENVELOPE_S, fs)
    slope *= fs
    return _Traces(waveform, compressions, noise, slope)


def _write_traces(segment: _Traces, first: int, stride: int, out: Floats) -> None:
    """Copy the samples of a segment, which starts at sample `first`, that lie on `out`'s grid."""
    first_column = math.ceil(first / stride)
    for row, trace in zip(out, segment, strict=True):
        coarse = trace[first_column * stride - first :: stride]
        row[first_column : first_column + len(coarse)] = coarse


def _local_rms(waveform: Floats, usable: Bools, fs: int) -> Floats:
    """Return, for each second, the RMS of the usable waveform over the surrounding minute."""
    seconds = np.arange(0, len(waveform), fs)
    energy = moving_mean(np.add.reduceat(waveform * waveform, seconds, dtype=float), LOCAL_S, 1)
    count = moving_mean(np.add.reduceat(usable, seconds, dtype=float), LOCAL_S, 1)
    return np.sqrt(np.maximum(energy, 0) / np.maximum(count, 1e-3))


def _robust_rms(waveform: Floats, usable: Bools, fs: int) -> Floats:
    """Return `_local_rms`, limited so that a brief, large movement does not inflate it."""
    plain_rms, usable_seconds = _local_rms(waveform, usable, fs), np.flatnonzero(usable[::fs])
    if not len(usable_seconds):
        return plain_rms
    fast = zero_phase(waveform[:: fs // TRACE_FS_HZ], "highpass", _HIGHPASS_HZ, TRACE_FS_HZ)
    energy = np.add.reduceat(fast * fast, np.arange(0, len(fast), TRACE_FS_HZ))[usable_seconds]
    bursts = np.maximum(moving_mean(energy / TRACE_FS_HZ, _BURST_S, 1), 0)
    mirrored = np.pad(bursts, LOCAL_S // 2, mode="symmetric")
    usual = percentile_filter(mirrored, _USUAL_PERCENTILE, LOCAL_S + 1)[LOCAL_S // 2 :]
    capped = np.minimum(bursts, _MAX_BURST * usual[: len(bursts)])
    rms = np.sqrt(np.maximum(moving_mean(capped, LOCAL_S, 1), 0))
    limit = _SLOW_ALLOWANCE * np.interp(np.arange(len(plain_rms)), usable_seconds, rms)
    return np.minimum(plain_rms, limit)


def _wide_rms(rms: Floats, usable: Bools) -> Floats:
    """Return, for each second, a high percentile of `rms` over the ten usable minutes around it."""
    usable_seconds = np.flatnonzero(usable)
    if not len(usable_seconds):
        return np.zeros(len(rms))
    if len(usable_seconds) <= WIDE_S:
        return np.full(len(rms), np.percentile(rms[usable_seconds], WIDE_PERCENTILE))
    wide = percentile_filter(rms[usable_seconds], WIDE_PERCENTILE, WIDE_S + 1, mode="reflect")
    return np.interp(np.arange(len(rms)), usable_seconds, wide)
