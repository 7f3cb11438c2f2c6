"""Resampling, zero-phase filters and moving windows.

Several of these do what a SciPy function does, in less time and memory on long recordings.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
import soxr
from scipy.signal import butter

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats

_SETTLING_PERIODS = 1.5
"""A filter runs in over this many periods of its cut-off frequency."""
_BLOCK = 2**14
"""The samples that are processed at once: few enough to stay in the processor's cache."""


@compiled
def _subtract_line(samples: Floats, first: float, last: float, result: Floats) -> Floats:
    """Write the samples minus the straight line from `first` to `last` to the start of `result`."""
    slope = (last - first) / max(len(samples) - 1, 1)
    for n in range(len(samples)):
        result[n] = samples[n] - first - slope * n
    return result


def resample(samples: Floats, fs: float, new_fs: float) -> Floats:
    """Resample from `fs` to `new_fs` Hz and remove the mean. The first sample keeps its time."""
    mean = samples.mean()
    if fs == new_fs:
        return samples - mean
    # The resampler takes the signal to be zero outside, so it is given the line between the two
    # ends to subtract; adding that back leaves no ringing there.
    count = int((len(samples) - 1) * new_fs / fs) + 1
    edge = max(1, round(fs / new_fs))
    first, last = float(samples[:edge].mean()), float(samples[-edge:].mean())
    padded = np.zeros(len(samples) + edge + 1, np.float32)  # The resampler's own precision.
    resampled = soxr.resample(_subtract_line(samples, first, last, padded), fs, new_fs)[:count]
    return _subtract_line(resampled, mean - first, mean - last, np.empty(len(resampled)))


@lru_cache
def _butterworth(kind: str, cutoff_hz: float, fs: float, order: int) -> Floats:
    return butter(order, cutoff_hz, kind, fs=fs, output="sos")


@compiled
def _filter_both_ways(signal: Floats, sections: Floats, settling: int) -> None:
    """Run two second-order sections forward and then backward, in place.

    Each pass starts at rest at the mean of its first `settling` samples. Direct form I is used for
    speed: only one of its products has to wait for the previous output.
    """
    (b0, b1, b2, _, a1, a2), (d0, d1, d2, _, c1, c2) = sections[0], sections[1]
    for view in (signal[::1], signal[::-1]):
        x1 = x2 = view[:settling].mean()
        y1 = y2 = x1 * (b0 + b1 + b2) / (1 + a1 + a2)
        z1 = z2 = y1 * (d0 + d1 + d2) / (1 + c1 + c2)
        for n in range(len(view)):
            x = view[n]
            y = b0 * x + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
            view[n] = z = d0 * y + d1 * y1 + d2 * y2 - c2 * z2 - c1 * z1
            x1, x2, y1, y2, z1, z2 = x, x1, y, y1, z, z1


def zero_phase(
    signal: Floats, kind: str, cutoff_hz: float, fs: float, order: Literal[3, 4] = 4
) -> Floats:
    """Apply a Butterworth "lowpass" or "highpass" forward and backward, over mirrored ends.

    Unlike `sosfiltfilt`, this starts at rest at the mean of the margin, not at its first sample,
    which may be the crest of a compression.
    """
    margin = round(_SETTLING_PERIODS * fs / cutoff_hz)
    padded = np.pad(np.asarray(signal, float), margin, mode="reflect")
    _filter_both_ways(padded, _butterworth(kind, cutoff_hz, fs, order), margin // 2)
    return padded[margin:-margin]


@compiled
def _moving_mean(signal: Floats, width: int) -> Floats:
    count, half = len(signal), width // 2
    result = np.empty(count)

    def mirrored(n: int) -> float:
        if not 0 <= n < count:
            n %= 2 * count
        return signal[n if n < count else 2 * count - 1 - n]

    for first in range(0, count, _BLOCK):  # A fresh sum forgets the rounding of a huge glitch.
        total = 0.0
        for n in range(first - half - 1, first + half):
            total += mirrored(n)
        last = min(first + _BLOCK, count)
        # From `low` to `high` the window lies inside the signal, and needs no mirroring.
        low = min(max(first, half + 1), last)
        high = max(min(last, count - half), low)
        for n in range(first, low):
            total += mirrored(n + half) - mirrored(n - half - 1)
            result[n] = total / width
        entering, leaving, inner = signal[low + half :], signal[low - half - 1 :], result[low:high]
        for n in range(high - low):
            total += entering[n] - leaving[n]
            inner[n] = total * (1 / width)
        for n in range(high, last):
            total += mirrored(n + half) - mirrored(n - half - 1)
            result[n] = total / width
    return result


def moving_mean(signal: Floats, width_s: float, fs: float) -> Floats:
    """Return the mean over a centred window of `width_s` seconds. The ends are mirrored."""
    return _moving_mean(np.ascontiguousarray(signal, float), odd_width(width_s, fs))


def envelope(signal: Floats, slower: Floats, width_s: float, fs: float) -> Floats:
    """Return the moving mean of the distance between a signal and a smoothed copy of it."""
    distance = signal - slower
    return moving_mean(np.abs(distance, out=distance), width_s, fs)


@compiled
def multiply_by_coarse(signal: Floats, gains: Floats, stride: int) -> Floats:
    """Multiply `signal` in place by `gains`, each of which holds for `stride` samples."""
    for coarse in range(len(gains)):
        for n in range(coarse * stride, min((coarse + 1) * stride, len(signal))):
            signal[n] *= gains[coarse]
    return signal


def moving_extremes(signal: Floats, width: int, *operations: np.ufunc) -> Floats:
    """Apply moving minima or maxima, one after another, over centred windows and mirrored ends.

    The window is doubled until it is wide enough, which is several times faster than SciPy.
    `width` is an odd number of samples, and each of `operations` is `np.minimum` or `np.maximum`.
    """
    margin = len(operations) * (width // 2)
    padded, result = np.pad(signal, margin, mode="symmetric"), np.empty_like(signal)
    for at in range(0, len(signal), _BLOCK):
        block = padded[at : at + _BLOCK + 2 * margin]
        for operation in operations:
            covered = 1
            while covered < width:
                shift = min(covered, width - covered)
                block = operation(block[:-shift], block[shift:])
                covered += shift
        result[at : at + _BLOCK] = block
    return result


def ramp(values: Floats, low: float, high: float) -> Floats:
    """Return 0 up to `low`, 1 from `high`, and a straight line between them."""
    return np.clip((values - low) / (high - low), 0.0, 1.0)


def odd_width(width_s: float, fs: float) -> int:
    """Return the odd number of samples nearest to a duration, so that a window has a centre."""
    return 2 * int(width_s * fs / 2) + 1
