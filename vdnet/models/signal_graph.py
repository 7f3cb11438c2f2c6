"""The fixed steps before and after a signal network, each written once, as ONNX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from scipy.signal import firwin

from vdnet.frontend.inputs import Arrays
from vdnet.frontend.whole_signal import FS_HZ, MIN_COVERAGE
from vdnet.models.graphs import IR_VERSION, OPSET
from vdnet.models.sessions import THRESHOLD, open_session
from vdnet.recording import Floats

Shape = list[int | str]


class Builder:
    """Collects the nodes of a graph. Each ONNX operator is a method.

    `op.Add(x, 1.0)` adds a node and returns the name of its result. An operand is the name of a
    value, or a constant: Python's floats become float32, and its integers int64.
    """

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: Any, name: str = "") -> str:
        """Add a constant, and return its name."""
        array = np.asarray(value)
        if array.dtype == float and not isinstance(value, np.generic | np.ndarray):
            array = array.astype(np.float32)
        self.constants.append(numpy_helper.from_array(array, name or f"c{len(self.constants)}"))
        return self.constants[-1].name

    def __getattr__(self, operator: str) -> Callable[..., str]:
        def add(*operands: Any, name: str = "", **attributes: Any) -> str:
            inputs = [each if isinstance(each, str) else self.constant(each) for each in operands]
            outputs = [name or f"v{len(self.nodes)}"]
            if operator == "TopK":  # Its indices are not needed, but must have a name.
                outputs.append(f"{outputs[0]}_indices")
            self.nodes.append(helper.make_node(operator, inputs, outputs, **attributes))
            return outputs[0]

        return add

    def model(self, inputs: Mapping[str, Shape], outputs: Mapping[str, Shape]) -> onnx.ModelProto:
        """Return the graph so far, with float32 inputs and outputs of these names and shapes."""
        ins, outs = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, each[name]) for name in each]
            for each in (inputs, outputs)
        )
        graph = helper.make_graph(self.nodes, "vdnet", ins, outs, self.constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


# From raw impedance to a signal network's channels: resampling, fixed filters and scaling.
#
# Between the steps, a signal has the shape (1, 1, 1, length), on which runtimes are fastest.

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


# From a signal network's logits to the times and scores of its peaks.

_MIN_SCORE = 0.05
"""A lower peak is not even a candidate."""
_REACH_S = 2.5
_VALLEY_SHARE = 0.5
"""Two peaks within `_REACH_S` are one, unless the score dips under this share of the lower."""
_SMOOTHING = np.array([[[0.25, 0.5, 0.25]]], np.float32)


def add_peaks(op: Builder, logits: str, usable: str) -> tuple[str, str]:
    """Add the steps that pick peaks, and return the names of their seconds and their scores."""
    reach = round(_REACH_S * CHANNEL_FS_HZ)
    scores = op.Conv(op.Sigmoid(op.Reshape(logits, [1, 1, -1])), _SMOOTHING, pads=[1, 1])
    scores = op.Mul(scores, usable)
    highest = op.Max(op.MaxPool(scores, kernel_shape=[3], pads=[1, 1]), _MIN_SCORE)
    at = op.Reshape(op.NonZero(op.Reshape(op.GreaterOrEqual(scores, highest), [-1])), [-1])
    padded = op.Pad(op.Reshape(scores, [-1]), [reach, reach])
    score, before, after = (op.Gather(padded, op.Add(at, reach + shift)) for shift in (0, -1, 1))

    def has_higher_neighbour(direction: int, is_higher: Callable[..., str]) -> str:
        """Mark the peaks that have a higher score to one side, with no valley before it."""
        offsets = reach + direction * np.arange(1, reach + 1)
        places = op.Reshape(op.Add(op.Unsqueeze(at, [1]), offsets), [-1])
        side = op.Reshape(op.GatherElements(padded, places), [-1, reach])
        peak = op.Unsqueeze(score, [1])
        in_valley = op.Cast(op.Less(side, op.Mul(peak, _VALLEY_SHARE)), to=TensorProto.FLOAT)
        rival = op.And(is_higher(side, peak), op.Less(op.CumSum(in_valley, 1), 0.5))
        # With no peaks, onnxruntime-web can multiply by a column, but not by a vector.
        rivals = op.MatMul(op.Cast(rival, to=TensorProto.FLOAT), np.ones((reach, 1), np.float32))
        return op.Greater(op.Reshape(rivals, [-1]), 0.0)

    # Of two equal peaks, the earlier one stays.
    dropped = op.Or(
        has_higher_neighbour(-1, op.GreaterOrEqual), has_higher_neighbour(1, op.Greater)
    )
    kept = op.Not(dropped)
    # The vertex of the parabola through the peak and its neighbours.
    bend = op.Max(op.Sub(op.Mul(score, 2.0), op.Add(before, after)), 1e-6)
    shift = op.Div(op.Mul(op.Sub(after, before), 0.5), bend)
    place = op.Max(op.Add(op.Cast(at, to=TensorProto.FLOAT), shift), 0.0)
    return op.Compress(op.Div(place, float(CHANNEL_FS_HZ)), kept), op.Compress(score, kept)


# The fixed steps as graphs that training can run, and joined with a network as one graph.

_INPUTS: dict[str, Shape] = {"impedance": ["samples"], "fs": []}
_TIMES = "candidate_s"


@cache
def _channels_session() -> Any:
    op = Builder()
    channels, _ = add_channels(op, *_INPUTS)
    model = op.model(_INPUTS, {channels: [1, len(CHANNELS), "length"]})
    return open_session(model.SerializeToString())


@cache
def _peaks_session() -> Any:
    op = Builder()
    inputs: dict[str, Shape] = {"logits": ["length"], "usable": ["length"]}
    model = op.model(inputs, {name: ["peaks"] for name in add_peaks(op, *inputs)})
    return open_session(model.SerializeToString())


def channels_of(inputs: Arrays) -> Floats:
    """Return a network's (channels, length) input, from a graph's `impedance` and `fs`."""
    return _channels_session().run(None, inputs)[0][0]


def peaks_of(logits: Floats, channels: Floats) -> Floats:
    """Return a `(peak_s, score)` row for each peak of the logits that these channels gave."""
    found = _peaks_session().run(None, {"logits": logits, "usable": channels[-1]})
    return np.column_stack(found).astype(float)


def around_network(network: onnx.ModelProto) -> onnx.ModelProto:
    """Wrap a network in the fixed steps, from `impedance` and `fs` to peaks' scores and times."""
    graph, op = onnx.compose.add_prefix(network, "network/").graph, Builder()
    channels, usable = add_channels(op, *_INPUTS)
    op.Identity(channels, name=graph.input[0].name)
    op.nodes.extend(graph.node)
    op.constants.extend(graph.initializer)
    times, scores = add_peaks(op, graph.output[0].name, usable)
    return op.model(_INPUTS, {scores: ["peaks"], op.Identity(times, name=_TIMES): ["peaks"]})


def with_threshold(model: onnx.ModelProto, threshold: float) -> onnx.ModelProto:
    """Extend a graph that gives every peak's probability, so that it gives only the breaths."""
    graph, op = model.graph, Builder()
    op.nodes, op.constants = list(graph.node), list(graph.initializer)
    probability = graph.output[0].name
    accepted = op.GreaterOrEqual(probability, op.constant(threshold, THRESHOLD))
    outputs = {"peak_s": _TIMES, "probability": probability}
    for name, values in outputs.items():
        op.Compress(values, accepted, name=name)
    return op.model(_INPUTS, {name: ["breaths"] for name in outputs})
