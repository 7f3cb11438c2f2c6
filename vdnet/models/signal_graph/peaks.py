"""From a signal network's logits to the times and scores of its peaks."""

from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from vdnet.models.signal_graph.builder import Builder
from vdnet.models.signal_graph.channels import CHANNEL_FS_HZ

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
