"""Using a trained network: running it on candidates, and exporting it as ONNX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, Input
from vdnet.models.networks.training import one_thread, quiet, split_rows, tensors
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx


class _WithSigmoid(nn.Module):
    """Wraps a network that gives logits, so that it gives probabilities."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.sigmoid(self.network(*inputs))


@torch.no_grad()
def predict(network: nn.Module, names: Mapping[str, Input], inputs: Arrays) -> Floats:
    """Return the probability of each row. The network gets `inputs` in the order of `names`."""
    data = tensors(*(inputs[name] for name in names))
    with one_thread():
        parts = [_WithSigmoid(network)(*batch) for batch in split_rows(data)]
    return torch.cat(parts).numpy()


def export(
    network: nn.Module, sample: tuple[Tensor, ...], free_axis: int, **options: Any
) -> onnx.ModelProto:
    """Export a network as an ONNX graph, and explain a failure in terms of its `forward`.

    Args:
        network: The trained network.
        sample: Inputs with which it is traced.
        free_axis: The axis along which the graph's inputs must be able to have any size.
        options: Passed on to `torch.onnx.export`. They include the `dynamic_shapes`.
    """
    from vdnet.models.graphs import OPSET

    size = "number of rows" if free_axis == 0 else "length"
    try:
        with quiet():
            program = torch.onnx.export(
                network.eval(), sample, opset_version=OPSET, dynamo=True, verbose=False, **options
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise VdnetError(
            f"The network cannot be written as ONNX: {cause} Its forward must use torch alone, "
            f"take any {size}, and not branch on values."
        ) from error
    assert program is not None
    model = program.model_proto
    if any(value.type.tensor_type.shape.dim[free_axis].dim_value for value in model.graph.input):
        raise VdnetError(
            f"The network cannot be written as ONNX: its forward turns the {size} into a "
            f"constant. Write x.shape[{free_axis}] in place of len(x) or int(...), and do not loop "
            "over that axis."
        )
    return model


def to_onnx(network: nn.Module, inputs: Mapping[str, Input]) -> onnx.ModelProto:
    """Return a graph from `inputs`, with any number of rows, to the probability of each row."""
    rows = torch.export.Dim("rows")
    return export(
        _WithSigmoid(network),
        tuple(torch.zeros(3, *kind.shape) for kind in inputs.values()),
        free_axis=0,
        dynamic_shapes=(tuple({0: rows} for _ in inputs),),
        input_names=list(inputs),
        output_names=["score"],
    )
