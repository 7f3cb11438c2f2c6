"""Resampling and zero-phase filtering."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np
import soxr
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfilt_zi

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats

_SETTLING_PERIODS = 1.5
_BLOCK = 2**15


@compiled
def _less_line(samples: Floats, first: float, last: float, result: Floats) -> Floats:
    """Write the samples minus the straight line from `first` to `last` to the start of `result`."""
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
    padded = np.zeros(len(samples) + edge + 1, np.float32)  # The resampler's own precision.
    resampled = soxr.resample(_less_line(samples, first, last, padded), fs, new_fs)[:count]
    return _less_line(resampled, mean - first, mean - last, np.empty(len(resampled)))


@lru_cache
def _butterworth(kind: str, cutoff_hz: float, fs: float, order: int) -> tuple[Floats, Floats]:
    sections = butter(order, cutoff_hz, kind, fs=fs, output="sos")
    return sections, sosfilt_zi(sections)


@compiled
def _filter_in_place(signal: Floats, sections: Floats, state: Floats) -> None:
    """`sosfilt` for exactly two sections, without its copies and at twice its speed."""
    (b0, b1, b2, _, a1, a2), (d0, d1, d2, _, c1, c2) = sections[0], sections[1]
    (u, v), (w, z) = state[0], state[1]
    for n in range(len(signal)):
        x = signal[n]
        y = b0 * x + u
        u, v = b1 * x + v - a1 * y, b2 * x - a2 * y
        signal[n] = x = d0 * y + w
        w, z = d1 * y + z - c1 * x, d2 * y - c2 * x


def zero_phase(
    signal: Floats, kind: str, cutoff_hz: float, fs: float, order: Literal[3, 4] = 4
) -> Floats:
    """A Butterworth "lowpass" or "highpass", forward and backward, over mirrored ends.

    Unlike `sosfiltfilt`, this starts at rest at the mean of the margin, not at its first sample,
    which may be the crest of a compression.
    """
    sections, rest = _butterworth(kind, cutoff_hz, fs, order)
    margin = round(_SETTLING_PERIODS * fs / cutoff_hz)
    padded = np.pad(signal, margin, mode="reflect")
    for view in (padded, padded[::-1]):
        _filter_in_place(view, sections, rest * view[: margin // 2].mean())
    return padded[margin:-margin]


def in_blocks(local: Callable[[Floats, int], Floats], signal: Floats, width: int) -> Floats:
    """`local(signal, width)` for a filter that looks at most `width` samples to either side.

    Hours of signal at once would leave the processor's cache.
    """
    result = np.empty_like(signal)
    for at in range(0, len(signal), _BLOCK):
        first = max(at - width, 0)
        block = local(signal[first : at + _BLOCK + width], width)
        result[at : at + _BLOCK] = block[at - first :][:_BLOCK]
    return result


def moving_mean(signal: Floats, width_s: float, fs: float) -> Floats:
    return in_blocks(uniform_filter1d, signal, odd_width(width_s, fs))


def odd_width(width_s: float, fs: float) -> int:
    """The odd number of samples nearest to a duration, so that a window has a centre."""
    return 2 * int(width_s * fs / 2) + 1
