"""The breathing in the impedance, found by plain filters. Other clocks are set against it."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, sosfiltfilt

from vdnet.recording import Bools, Floats, Recording

FS_HZ = 10.0
_BAND_HZ = (0.06, 1.0)
_MARGIN_S = 1.0


def downsample(recording: Recording) -> tuple[Floats, Floats, Bools]:
    """Return times, the impedance at about 10 Hz with gaps bridged, and a mask around the gaps."""
    step = max(int(recording.fs / FS_HZ), 1)
    n_bins = len(recording.impedance) // step
    bins = recording.impedance[: n_bins * step].reshape(n_bins, step)
    filled = np.isfinite(bins)
    known = np.flatnonzero(filled.any(axis=1))
    time_s = recording.start_s + (np.arange(n_bins) * step + (step - 1) / 2) / recording.fs
    if len(known) < 2:
        return time_s, np.zeros(n_bins), np.ones(n_bins, dtype=bool)
    means = np.where(filled, bins, 0.0).sum(axis=1)[known] / filled.sum(axis=1)[known]
    near_gap = maximum_filter1d(~filled.any(axis=1), round(2 * _MARGIN_S * recording.fs / step))
    return time_s, np.interp(np.arange(n_bins), known, means - means[0]), near_gap


def filter_both_ways(values: Floats, sections: Floats, fs: float) -> Floats:
    """Run a filter forward and backward, so that it delays nothing."""
    margin = min(round(10 * fs), len(values) - 1)
    smooth: Floats = sosfiltfilt(sections, values, padtype="even", padlen=margin)
    return smooth


def breathing_band(recording: Recording) -> tuple[Floats, Floats]:
    """Return times, and the impedance without compressions and drift. It is NaN around gaps."""
    time_s, values, near_gap = downsample(recording)
    if near_gap.all():
        return time_s, np.full(len(time_s), np.nan)
    fs = recording.fs / max(int(recording.fs / FS_HZ), 1)
    sections = np.r_[
        butter(2, _BAND_HZ[0], "highpass", fs=fs, output="sos"),
        butter(8, _BAND_HZ[1], fs=fs, output="sos"),
    ]
    return time_s, np.where(near_gap, np.nan, filter_both_ways(values, sections, fs))


def is_significantly_positive(values: Floats, standard_errors: float) -> bool:
    """Whether the mean of some breaths' values is this many standard errors above zero."""
    return bool(values.mean() > standard_errors * values.std(ddof=1) / np.sqrt(len(values)))
