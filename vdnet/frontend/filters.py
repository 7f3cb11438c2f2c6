"""Resampling and zero-phase filtering."""

from functools import lru_cache

import numpy as np
import soxr
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfilt, sosfilt_zi

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats

BUTTERWORTH_ORDER = 4
_SETTLING_PERIODS = 1.5


@compiled
def _less_line(samples: Floats, first: float, last: float, zeros: int) -> Floats:
    """The samples minus the straight line from `first` to `last`, and then some zeros."""
    result = np.zeros(len(samples) + zeros)
    slope = (last - first) / max(len(samples) - 1, 1)
    for n in range(len(samples)):
        result[n] = samples[n] - first - slope * n
    return result


def resample(samples: Floats, fs: float, new_fs: float) -> Floats:
    """Band-limited resampling that keeps the time of the first sample. Removes the mean."""
    mean = samples.mean()
    if fs == new_fs:
        return samples - mean
    # The resampler takes the signal to be zero outside, so it is given the line between the two
    # ends to subtract; adding that back leaves no ringing there.
    count = int((len(samples) - 1) * new_fs / fs) + 1
    edge = max(1, round(fs / new_fs))
    first, last = float(samples[:edge].mean()), float(samples[-edge:].mean())
    resampled = soxr.resample(_less_line(samples, first, last, edge + 1), fs, new_fs)[:count]
    return _less_line(resampled, mean - first, mean - last, 0)


@lru_cache
def _butterworth(kind: str, cutoff_hz: float, fs: float, order: int) -> tuple[Floats, Floats]:
    sections = butter(order, cutoff_hz, kind, fs=fs, output="sos")
    return sections, sosfilt_zi(sections)


def zero_phase(
    signal: Floats, kind: str, cutoff_hz: float, fs: float, order: int = BUTTERWORTH_ORDER
) -> Floats:
    """A Butterworth "lowpass" or "highpass", forward and backward, over mirrored ends.

    Unlike `sosfiltfilt`, this starts at rest at the mean of the margin, not at its first sample,
    which may be the crest of a compression.
    """
    sections, rest = _butterworth(kind, cutoff_hz, fs, order)
    margin = round(_SETTLING_PERIODS * fs / cutoff_hz)
    padded = np.pad(signal, margin, mode="reflect")
    for _ in range(2):
        padded = sosfilt(sections, padded, zi=rest * padded[: margin // 2].mean())[0][::-1]
    return padded[margin:-margin]


def moving_mean(signal: Floats, width_s: float, fs: float) -> Floats:
    return uniform_filter1d(signal, odd_width(width_s, fs))


def odd_width(width_s: float, fs: float) -> int:
    """The odd number of samples nearest to a duration, so that a window has a centre."""
    return 2 * int(width_s * fs / 2) + 1
