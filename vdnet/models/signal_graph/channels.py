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
_END = 2**62
_FILTER_S = 5
_DRIFT_S = 30
_ENVELOPE_S = 0.75
_BLOCK_S = 4
_LOCAL_S, _LOCAL_QUANTILE = 60, 0.6
_WIDE_S, _WIDE_QUANTILE, _WIDE_STEP = 600, 0.7, 6
_WIDE_SHARE = 0.5
"""In apnoea the local size is that of noise. It may not fall under this share of the wide one."""
_ROUNDING = 1e-6
"""Of the signal's level: float32 cannot hold a smaller change."""
_GAIN = 3.0
"""A usual breath gets this height before the logarithm squashes it."""


def _filtered(op: Builder, signal: str, *kernels: Floats, stride: int = 1) -> str:
    """A channel for each kernel. They are centred, and of one odd length."""
    weights, margin = np.stack(kernels)[:, None, None].astype(np.float32), len(kernels[0]) // 2
    return op.Conv(signal, weights, strides=[1, stride], pads=[0, margin] * 2)


def _as_signal(op: Builder, values: str) -> str:
    return op.Reshape(op.Cast(values, to=TensorProto.FLOAT), [1, 1, 1, -1])


def _resampled(op: Builder, impedance: str, fs: str) -> tuple[str, str, str]:
    """The area means at `FS_HZ` less their level, 1 where they exist, and that level."""
    double, f64 = TensorProto.DOUBLE, np.float64
    padded = op.Concat([np.nan], impedance, [np.nan], axis=0)
    known = op.Less(op.Abs(padded), np.inf)
    sums = op.CumSum(op.Cast(op.Where(known, padded, 0.0), to=double), 0)
    counts = op.CumSum(op.Cast(known, to=TensorProto.INT32), 0)

    length, step = (
        op.Cast(op.Size(impedance), to=double),
        op.Div(op.Cast(fs, to=double), f64(FS_HZ)),
    )
    multiple = 2 * LENGTH_MULTIPLE
    blocks = op.Cast(op.Div(length, op.Mul(step, f64(multiple))), to=TensorProto.INT64)
    count = op.Mul(op.Add(blocks, 1), multiple)
    edges = op.Cast(op.Range(0, op.Add(count, 1), 1), to=double)
    edges = op.Add(op.Mul(op.Sub(edges, f64(0.5)), step), f64(0.5))
    edges = op.Min(op.Max(edges, f64(0)), length)
    left = op.Cast(edges, to=TensorProto.INT64)
    right, fraction = op.Add(left, 1), op.Sub(edges, op.Cast(left, to=double))

    def between_edges(running_sum: str) -> str:
        low, high = (op.Cast(op.GatherElements(running_sum, at), to=double) for at in (left, right))
        at_edges = op.Add(low, op.Mul(op.Sub(high, low), fraction))
        return op.Sub(op.Slice(at_edges, [1], [_END]), op.Slice(at_edges, [0], [-1]))

    total, weight = between_edges(sums), between_edges(counts)
    level = op.Div(op.Gather(sums, -1), op.Max(op.Cast(op.Gather(counts, -1), to=double), f64(1)))
    least = op.Mul(step, f64(MIN_COVERAGE))
    means = op.Sub(op.Div(total, op.Max(weight, least)), level)
    usable = _as_signal(op, op.Greater(weight, least))
    return op.Mul(_as_signal(op, means), usable), usable, op.Cast(level, to=TensorProto.FLOAT)


def _stretched(op: Builder, signal: str, factor: int, delay: int = 0) -> str:
    """Linear interpolation to `factor` times the rate, with the first sample put at `delay`."""
    row = op.Pad(op.Reshape(signal, [-1, 1]), [1, 0, 1, 0], mode="edge")
    shifts = op.Slice(row, [0], [-2]), op.Slice(row, [1], [-1]), op.Slice(row, [2], [_END])
    distance = np.abs((np.arange(factor) - delay) / factor - np.array([[-1], [0], [1]]))
    weights = np.maximum(1 - distance, 0).astype(np.float32)
    return _as_signal(op, op.MatMul(op.Concat(*shifts, axis=1), weights))


def _without_drift(op: Builder, signal: str, usable: str) -> str:
    """The signal less its mean over the usable samples nearby, which is taken once a second."""

    def nearby(values: str) -> str:
        seconds = _filtered(op, values, np.hanning(4 * FS_HZ + 1), stride=FS_HZ)
        return _filtered(op, seconds, np.hanning(_DRIFT_S + 1))

    drift = op.Div(nearby(signal), op.Max(nearby(usable), 1e-3))
    return op.Mul(op.Sub(signal, _stretched(op, drift, FS_HZ)), usable)


def _highest(op: Builder, signal: str, width: int, stride: int) -> str:
    margin = (width - stride + 1) // 2
    return op.MaxPool(signal, kernel_shape=[1, width], strides=[1, stride], pads=[0, margin] * 2)


def _extremes(op: Builder, signal: str, width: int, stride: int) -> tuple[str, str]:
    """The moving minimum, and how far the moving maximum lies above it."""
    lower = op.Neg(_highest(op, op.Neg(signal), width, stride))
    return lower, op.Sub(_highest(op, signal, width, stride), lower)


def _moving_quantile(op: Builder, sizes: str, width_s: int, quantile: float, step: int) -> str:
    """Over a row with a size for each block. Sizes of zero are of unusable blocks, and left out."""
    reach = width_s // _BLOCK_S // 2
    offsets = np.arange(reach % step, 2 * reach + 1, step)
    places = op.Add(op.Unsqueeze(op.Range(0, op.Size(sizes), 1), [1]), offsets)
    windows = op.Gather(op.Pad(sizes, [reach, reach]), places)
    known = op.ReduceSum(op.Sign(windows), [1])
    rank = op.Cast(op.Mul(known, 1 - quantile), to=TensorProto.INT64)
    largest_first = op.TopK(windows, [int((1 - quantile) * len(offsets)) + 1], axis=1)
    return op.Reshape(op.GatherElements(largest_first, rank, axis=1), [-1])


def _scale(op: Builder, slow: str, usable: str, level: str) -> tuple[str, str]:
    """The usual size of the slow signal at each moment, and 1 where it is not flat."""
    block = _BLOCK_S * CHANNEL_FS_HZ
    _, sizes = _extremes(op, slow, 2 * block, block)
    floor = op.Max(op.Mul(op.Abs(level), _ROUNDING), 1e-30)
    moves = op.Cast(op.Greater(sizes, floor), to=TensorProto.FLOAT)
    known = op.Mul(moves, _highest(op, usable, block, block))
    sizes = op.Reshape(op.Mul(sizes, known), [-1])
    local = _moving_quantile(op, sizes, _LOCAL_S, _LOCAL_QUANTILE, 1)
    wide = _moving_quantile(op, local, _WIDE_S, _WIDE_QUANTILE, _WIDE_STEP)
    scale = op.Max(local, op.Mul(wide, _WIDE_SHARE), floor)
    moves = _as_signal(op, op.Expand(op.Reshape(moves, [-1, 1]), [1, block]))
    return _stretched(op, scale, block, delay=block // 2), moves


def _filter_bank() -> list[Floats]:
    """The kernels of the first six channels."""
    taps = _FILTER_S * FS_HZ + 1
    slowest, slow, quick = (
        firwin(taps, cutoff_hz, window=("kaiser", 6.0), fs=FS_HZ) for cutoff_hz in (0.45, 0.75, 1.2)
    )
    everything = np.arange(taps) == taps // 2
    slopes = (-np.gradient(kernel) * FS_HZ / 2 for kernel in (slow, quick))
    return [slowest, slow, 2 * (quick - slow), everything - quick, *slopes]


def add_channels(op: Builder, impedance: str, fs: str) -> tuple[str, str]:
    """Add the steps that give `CHANNELS`, and return their name and that of the last one alone."""
    signal, usable, level = _resampled(op, impedance, fs)
    signal = _without_drift(op, signal, usable)
    bands = _filtered(op, signal, *_filter_bank(), stride=2)
    lower, swing = _extremes(op, signal, round(_ENVELOPE_S * FS_HZ) + 1, 2)
    slope = _filtered(op, swing, np.array([-1, -1, 0, 1, 1]) / 2)
    usable = op.Slice(usable, [0], [_END], [3], [2])
    scale, moves = _scale(op, op.Slice(bands, [1], [2], [1]), usable, level)
    usable = op.Mul(usable, moves)
    gain = op.Div(op.Mul(usable, _GAIN), scale)
    scaled = op.Mul(op.Concat(bands, lower, swing, slope, axis=1), gain)
    squashed = op.Mul(op.Sign(scaled), op.Log(op.Add(op.Abs(scaled), 1.0)))
    return op.Squeeze(op.Concat(squashed, usable, axis=1), [2]), op.Squeeze(usable, [2])
