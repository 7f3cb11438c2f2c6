"""Telling whether a recording is upside down.

A small convolutional network scores windows of the raw signal, so the answer is the same for every
detector. `scripts/train_polarity.py` trains it, with flipped copies as the other class.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from vdnet.errors import warn
from vdnet.recording import Floats, Recording
from vdnet.resources import shipped_folder

WEIGHTS_FILE = "polarity.npz"
STRIDE = 2
"""The stride of every convolution."""
_WINDOW_S = 30
_MIN_WINDOWS, _MAX_WINDOWS = 2, 16
_FS_HZ = 10
_BREATHS_HZ = (0.04, 1.0)
_FASTER_GAIN = 5
"""The ripple of the pulse is small beside a breath, and its shape shows the direction too."""
_WARNING_ODDS = 2
"""A recording counts as inverted if flipping it raises the odds of upright by this factor."""


def sample_windows(recording: Recording) -> Floats:
    """Return windows that are spread evenly over a recording, shaped (window, channel, sample).

    The channels are the band of breaths and all that is faster, both relative to that band's mean
    size. Windows with a gap or with no change are left out.
    """
    length, total = round(_WINDOW_S * recording.fs), len(recording.impedance)
    # Each sample of a window is the mean of the recording's samples from one edge to the next.
    edges = np.round(np.arange(_WINDOW_S * _FS_HZ) * recording.fs / _FS_HZ).astype(int)
    edges = np.minimum(edges, length - 1)
    rows = []
    n_windows = min(total // length, _MAX_WINDOWS)
    for first in np.linspace(0, total - length, n_windows).astype(int):
        samples = recording.impedance[first : first + length]
        known = np.isfinite(samples)
        sums = np.add.reduceat(np.where(known, samples, 0), edges)
        counts = np.add.reduceat(known, edges, dtype=int)
        if counts.all() and np.ptp(samples[known]):
            rows.append(sums / counts)
    return _split_bands(np.reshape(rows, (-1, len(edges))))


def _split_bands(windows: Floats) -> Floats:
    # The cosine transform filters every window at once, as if its ends were mirrored.
    spectrum = fft.dct(windows - windows.mean(axis=1, keepdims=True))
    hz = np.arange(windows.shape[1]) / (2 * _WINDOW_S)
    drift, slow = (1 / (1 + (hz / edge_hz) ** 8) for edge_hz in _BREATHS_HZ)
    channels = fft.idct(spectrum[:, None] * [slow - drift, _FASTER_GAIN * (1 - slow)])
    size = np.abs(channels[:, :1]).mean(axis=2, keepdims=True)
    return np.arcsinh(channels / np.maximum(size, np.finfo(float).tiny)).astype(np.float32)


def _upright_logits(windows: Floats, weights: list[Floats]) -> Floats:
    """Run the network in NumPy, so that detection needs no torch."""
    *convolutions, output = weights
    for kernel, bias in zip(convolutions[::2], convolutions[1::2], strict=True):
        patches = sliding_window_view(windows, kernel.shape[2], axis=2)[:, :, ::STRIDE]
        # One small product for each window keeps BLAS from starting threads, which stall on a
        # busy machine.
        rows = patches.transpose(0, 2, 1, 3).reshape(len(windows), -1, kernel[0].size)
        summed = rows @ kernel.reshape(len(kernel), -1).T + bias
        windows = np.maximum(summed, 0).transpose(0, 2, 1)
    return windows.mean(axis=2) @ output[0]


def judged_inverted(windows: Floats, weights: list[Floats]) -> bool:
    """Return whether a network finds a recording's windows clearly more upright when flipped.

    `weights` are a kernel and a bias for each convolution, and then those of the output layer.
    """
    if len(windows) < _MIN_WINDOWS:
        return False
    flipped, unchanged = _upright_logits(np.concatenate([-windows, windows]), weights).reshape(
        2, -1
    )
    return bool((flipped - unchanged).mean() > np.log(_WARNING_ODDS))


@cache
def _shipped_weights() -> list[Floats]:
    with np.load(shipped_folder("checkpoints") / WEIGHTS_FILE) as stored:
        return list(stored.values())


def looks_inverted(recording: Recording) -> bool:
    """Return whether breaths seem to go downward, and False if nothing shows their direction."""
    return judged_inverted(sample_windows(recording), _shipped_weights())


def warn_if_inverted(recording: Recording) -> None:
    if looks_inverted(recording):
        warn(f"{recording.name} looks upside down: breaths should go upward. If so, use --invert.")
