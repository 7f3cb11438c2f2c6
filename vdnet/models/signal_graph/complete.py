"""The fixed steps as graphs that training can run, and joined with a network as one graph."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import onnx

from vdnet.features.inputs import Arrays
from vdnet.models.runtime import THRESHOLD, open_session
from vdnet.models.signal_graph.builder import Builder, Shape
from vdnet.models.signal_graph.channels import CHANNELS, add_channels
from vdnet.models.signal_graph.peaks import add_peaks
from vdnet.recording import Floats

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
