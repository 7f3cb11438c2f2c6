"""From raw impedance to a signal network's channels: resampling, fixed filters and scaling.

Between the steps, a signal has the shape (1, 1, 1, length), on which runtimes are fastest.
"""

import numpy as np
from onnx import TensorProto
from scipy.signal import firwin

from vdnet.features.whole_signal import FS_HZ, MIN_COVERAGE
from vdnet.models.signal_graph.builder import Builder
from vdnet.recording import Floats

CHANNEL_FS_HZ = FS_HZ // 2
CHANNELS = (
    "under 0.45 Hz",
    "under 0.75 Hz",
    "0.75 to 1.2 Hz",
    "over 1.2 Hz",
    "slope under 0.75 Hz",
    "slope under 1.2 Hz",
    "lower envelope",
    "swing",
    "slope of the swing",
    "usable",
)
LENGTH_MULTIPLE = 128
"""The channels are padded to a multiple of this, so that a network can halve them repeatedly."""
_TO_END = 2**62
"""As the end of an ONNX slice, this means the end of the axis."""
_FILTER_S = 5
_DRIFT_S = 30
_ENVELOPE_S = 0.75
_BLOCK_S = 4
"""The signal's size is measured once a block. Its usual size is a quantile of those nearby."""
_LOCAL_S, _LOCAL_QUANTILE = 60, 0.6
_WIDE_S, _WIDE_QUANTILE, _WIDE_STEP = 600, 0.7, 6
_WIDE_SHARE = 0.5
"""The scale is at least this share of the wide size, because in apnoea the local one is noise."""
_ROUNDING = 1e-6
"""A change under this share of the signal's level is float32 rounding, and counts as flat."""
_GAIN = 3.0
"""A usual breath gets this height before the logarithm squashes it."""


def _convolve(op: Builder, signal: str, *kernels: Floats, stride: int = 1) -> str:
    """Filter a signal into a channel for each kernel. The kernels share one odd length."""
    weights, margin = np.stack(kernels)[:, None, None].astype(np.float32), len(kernels[0]) // 2
    return op.Conv(signal, weights, strides=[1, stride], pads=[0, margin] * 2)


def _as_signal(op: Builder, values: str) -> str:
    return op.Reshape(op.Cast(values, to=TensorProto.FLOAT), [1, 1, 1, -1])


def _as_double(op: Builder, values: str) -> str:
    return op.Cast(values, to=TensorProto.DOUBLE)


def _resample(op: Builder, impedance: str, fs: str) -> tuple[str, str, str]:
    """Average the samples down to `FS_HZ`, by differences of their running sum. NaN is left out.

    Returns:
        The signal less its mean level, a signal that is 1 where it is usable, and that level.
    """
    padded = op.Concat([np.nan], impedance, [np.nan], axis=0)
    known = op.Less(op.Abs(padded), np.inf)
    sums = op.CumSum(_as_double(op, op.Where(known, padded, 0.0)), 0)
    counts = op.CumSum(op.Cast(known, to=TensorProto.INT32), 0)

    length = _as_double(op, op.Size(impedance))
    step = op.Div(_as_double(op, fs), np.float64(FS_HZ))
    edges = _span_edges(op, length, step)
    left = op.Cast(edges, to=TensorProto.INT64)
    right, fraction = op.Add(left, 1), op.Sub(edges, _as_double(op, left))

    def between_edges(running_sum: str) -> str:
        low = _as_double(op, op.GatherElements(running_sum, left))
        high = _as_double(op, op.GatherElements(running_sum, right))
        at_edges = op.Add(low, op.Mul(op.Sub(high, low), fraction))
        return op.Sub(op.Slice(at_edges, [1], [_TO_END]), op.Slice(at_edges, [0], [-1]))

    total, weight = between_edges(sums), between_edges(counts)
    level = op.Div(
        op.Gather(sums, -1), op.Max(_as_double(op, op.Gather(counts, -1)), np.float64(1))
    )
    min_weight = op.Mul(step, np.float64(MIN_COVERAGE))
    means = op.Sub(op.Div(total, op.Max(weight, min_weight)), level)
    usable = _as_signal(op, op.Greater(weight, min_weight))
    return op.Mul(_as_signal(op, means), usable), usable, op.Cast(level, to=TensorProto.FLOAT)


def _span_edges(op: Builder, length: str, step: str) -> str:
    """Return the edges, in raw samples, of spans that are `step` wide and cover `length`.

    Empty spans are added at the end, so that the channels' length is a multiple of
    `LENGTH_MULTIPLE`.
    """
    multiple = 2 * LENGTH_MULTIPLE  # The channels have half of this rate.
    blocks = op.Cast(op.Div(length, op.Mul(step, np.float64(multiple))), to=TensorProto.INT64)
    count = op.Mul(op.Add(blocks, 1), multiple)
    edges = _as_double(op, op.Range(0, op.Add(count, 1), 1))
    edges = op.Add(op.Mul(op.Sub(edges, np.float64(0.5)), step), np.float64(0.5))
    return op.Min(op.Max(edges, np.float64(0)), length)


def _upsample(op: Builder, signal: str, factor: int, delay: int = 0) -> str:
    """Interpolate linearly to `factor` times the rate, with the first sample put at `delay`."""
    row = op.Pad(op.Reshape(signal, [-1, 1]), [1, 0, 1, 0], mode="edge")
    shifts = op.Slice(row, [0], [-2]), op.Slice(row, [1], [-1]), op.Slice(row, [2], [_TO_END])
    distance = np.abs((np.arange(factor) - delay) / factor - np.array([[-1], [0], [1]]))
    weights = np.maximum(1 - distance, 0).astype(np.float32)
    return _as_signal(op, op.MatMul(op.Concat(*shifts, axis=1), weights))


def _remove_drift(op: Builder, signal: str, usable: str) -> str:
    """Subtract the signal's mean over the usable samples nearby, which is taken once a second."""

    def nearby(values: str) -> str:
        seconds = _convolve(op, values, np.hanning(4 * FS_HZ + 1), stride=FS_HZ)
        return _convolve(op, seconds, np.hanning(_DRIFT_S + 1))

    drift = op.Div(nearby(signal), op.Max(nearby(usable), 1e-3))
    return op.Mul(op.Sub(signal, _upsample(op, drift, FS_HZ)), usable)


def _moving_max(op: Builder, signal: str, width: int, stride: int) -> str:
    margin = (width - stride + 1) // 2
    return op.MaxPool(signal, kernel_shape=[1, width], strides=[1, stride], pads=[0, margin] * 2)


def _moving_min_and_range(op: Builder, signal: str, width: int, stride: int) -> tuple[str, str]:
    """Return the moving minimum, and how far the moving maximum lies above it."""
    lower = op.Neg(_moving_max(op, op.Neg(signal), width, stride))
    return lower, op.Sub(_moving_max(op, signal, width, stride), lower)


def _moving_quantile(op: Builder, sizes: str, width_s: int, quantile: float, step: int) -> str:
    """Take a moving quantile of every `step`th block's size, except unusable ones (zeros)."""
    reach = width_s // _BLOCK_S // 2
    offsets = np.arange(reach % step, 2 * reach + 1, step)
    places = op.Add(op.Unsqueeze(op.Range(0, op.Size(sizes), 1), [1]), offsets)
    windows = op.Gather(op.Pad(sizes, [reach, reach]), places)
    known = op.ReduceSum(op.Sign(windows), [1])
    rank = op.Cast(op.Mul(known, 1 - quantile), to=TensorProto.INT64)
    largest_first = op.TopK(windows, [int((1 - quantile) * len(offsets)) + 1], axis=1)
    return op.Reshape(op.GatherElements(largest_first, rank, axis=1), [-1])


def _scale(op: Builder, slow: str, usable: str, level: str) -> tuple[str, str]:
    """Return the usual size of the slow signal at each moment, and 1 where it is not flat."""
    block = _BLOCK_S * CHANNEL_FS_HZ
    _, sizes = _moving_min_and_range(op, slow, 2 * block, block)
    floor = op.Max(op.Mul(op.Abs(level), _ROUNDING), 1e-30)
    not_flat = op.Cast(op.Greater(sizes, floor), to=TensorProto.FLOAT)
    known = op.Mul(not_flat, _moving_max(op, usable, block, block))
    sizes = op.Reshape(op.Mul(sizes, known), [-1])
    local = _moving_quantile(op, sizes, _LOCAL_S, _LOCAL_QUANTILE, 1)
    wide = _moving_quantile(op, local, _WIDE_S, _WIDE_QUANTILE, _WIDE_STEP)
    scale = op.Max(local, op.Mul(wide, _WIDE_SHARE), floor)
    not_flat = _as_signal(op, op.Expand(op.Reshape(not_flat, [-1, 1]), [1, block]))
    return _upsample(op, scale, block, delay=block // 2), not_flat


def _filter_bank() -> list[Floats]:
    """Return the kernels of the first six channels."""
    taps = _FILTER_S * FS_HZ + 1
    slowest, slow, faster = (
        firwin(taps, cutoff_hz, window=("kaiser", 6.0), fs=FS_HZ) for cutoff_hz in (0.45, 0.75, 1.2)
    )
    identity = np.arange(taps) == taps // 2
    slopes = (-np.gradient(kernel) * FS_HZ / 2 for kernel in (slow, faster))
    return [slowest, slow, 2 * (faster - slow), identity - faster, *slopes]


def add_channels(op: Builder, impedance: str, fs: str) -> tuple[str, str]:
    """Add the steps that give `CHANNELS`. Return their name, and that of `usable` alone."""
    signal, usable, level = _resample(op, impedance, fs)
    signal = _remove_drift(op, signal, usable)
    bands = _convolve(op, signal, *_filter_bank(), stride=2)
    lower, swing = _moving_min_and_range(op, signal, round(_ENVELOPE_S * FS_HZ) + 1, 2)
    slope = _convolve(op, swing, np.array([-1, -1, 0, 1, 1]) / 2)
    usable = op.Slice(usable, [0], [_TO_END], [3], [2])  # Every other sample, like the bands.
    slow = op.Slice(bands, [1], [2], [1])  # The channel "under 0.75 Hz".
    scale, not_flat = _scale(op, slow, usable, level)
    usable = op.Mul(usable, not_flat)
    gain = op.Div(op.Mul(usable, _GAIN), scale)
    scaled = op.Mul(op.Concat(bands, lower, swing, slope, axis=1), gain)
    squashed = op.Mul(op.Sign(scaled), op.Log(op.Add(op.Abs(scaled), 1.0)))
    return op.Squeeze(op.Concat(squashed, usable, axis=1), [2]), op.Squeeze(usable, [2])
