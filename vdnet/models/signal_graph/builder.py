"""Writing an ONNX graph as ordinary function calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vdnet.models.graphs import IR_VERSION, OPSET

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
        graph = helper.make_graph(
            self.nodes, "vdnet", _float_values(inputs), _float_values(outputs), self.constants
        )
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


def _float_values(shapes: Mapping[str, Shape]) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
        for name, shape in shapes.items()
    ]
