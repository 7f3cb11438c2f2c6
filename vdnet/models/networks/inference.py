"""Running a network: the scaling of its inputs, its predictions, and its export as ONNX."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.frontend.inputs import Arrays, Input
from vdnet.models import signal_graph
from vdnet.models.graphs import OPSET
from vdnet.models.networks.batches import CROP, split_rows, tensors
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx

_SIGNED_KNEE, _SIGNED_GAIN = 4.0, 2.8
_ENVELOPE_KNEE, _ENVELOPE_GAIN = 0.02, 2.0
"""A channel is compressed from the size of its knee, and then multiplied by its gain."""
_CHATTY_LOGGERS = (
    "pytorch_lightning",
    "pytorch_lightning.utilities.rank_zero",
    "lightning_fabric",
    "lightning_utilities",
    "torch.onnx",
    "onnx_ir",
    "onnxscript",
)


@contextmanager
def quiet(categories: Sequence[type[Warning]] = (Warning,)) -> Iterator[None]:
    """Silence the banners and tips of Lightning, torch and the ONNX exporter, and some warnings."""
    levels = {name: logging.getLogger(name).level for name in _CHATTY_LOGGERS}
    try:
        for name in levels:
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            for category in categories:
                warnings.simplefilter("ignore", category)
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def one_thread(seed: int = 0) -> Iterator[None]:
    """Run torch seeded and on one thread, since sums depend on how they are split."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Put a network in eval mode with no gradients, and then each layer back in its own mode."""
    frozen = [layer for layer in network.modules() if not layer.training]
    network.eval()
    with torch.no_grad():
        yield
    network.train()
    for layer in frozen:
        layer.training = False


@contextmanager
def explain_errors(problem: str) -> Iterator[None]:
    """Turn whatever the user's code raises into an error that says what was being tried."""
    try:
        yield
    except VdnetError:
        raise
    except Exception as error:
        raise VdnetError(f"{problem}: {type(error).__name__}: {error}") from error


class Scaled(nn.Module):
    """Wraps a network: scales its windows, and checks that it gives one logit a row.

    Envelopes span decades and artefacts have no bound, so large values grow as their fourth root.
    `blanking` is how often training hides each channel other than the waveform. Without that, a
    network could tell a few patients apart by their envelopes.
    """

    knee: Tensor
    gain: Tensor
    is_waveform: Tensor

    def __init__(self, network: nn.Module, channels: Sequence[str], blanking: float) -> None:
        super().__init__()
        self.network, self.blanking = network, blanking
        is_envelope = torch.tensor([[name in ENVELOPES] for name in channels])
        is_waveform = torch.tensor([[name == "waveform"] for name in channels])
        knee = torch.where(is_envelope, _ENVELOPE_KNEE, _SIGNED_KNEE)
        gain = torch.where(is_envelope, _ENVELOPE_GAIN, _SIGNED_GAIN)
        self.register_buffer("knee", knee, persistent=False)
        self.register_buffer("gain", gain, persistent=False)
        self.register_buffer("is_waveform", is_waveform, persistent=False)

    def scale(self, window: Tensor, training: bool) -> Tensor:
        """Return the windows as the layers get them."""
        size = window.abs() + self.knee
        window = window / size * size.sqrt().sqrt() * self.gain
        if training and self.blanking:
            chance = torch.rand(*window.shape[:2], 1, device=window.device)
            window = window * (self.is_waveform | (chance >= self.blanking))
        return window

    def forward(self, window: Tensor, *others: Tensor) -> Tensor:
        logits, rows = self.network(self.scale(window, self.training), *others), window.shape[0]
        if isinstance(logits, Tensor) and logits.ndim == 0:  # What squeeze() leaves of one row.
            logits = logits[None]
        if not isinstance(logits, Tensor) or tuple(logits.shape) not in ((rows,), (rows, 1)):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise VdnetError(
                f"{type(self.network).__name__} must return one logit a row, shaped ({rows},) or "
                f"({rows}, 1) for windows of shape {tuple(window.shape)}, not {got}."
            )
        return logits.reshape(-1)


class PerSample(nn.Module):
    """Wraps a network, so that logits shaped (batch, 1, length) become (batch, length)."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, channels: Tensor) -> Tensor:
        logits = self.network(channels)
        return logits.squeeze(1) if logits.dim() == 3 else logits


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


@torch.no_grad()
def find_peaks(network: nn.Module, inputs: Arrays) -> Floats:
    """Return a row of seconds and score for each peak of a whole-signal network's output."""
    channels = signal_graph.channels_of(inputs)
    with one_thread():
        logits = network(torch.from_numpy(channels)[None])[0].numpy()
    if not np.isfinite(logits).all():
        raise VdnetError("the network's logits are not finite. Try a lower learning_rate.")
    return signal_graph.peaks_of(logits, channels)


def as_state_dict(weights: Arrays) -> dict[str, Tensor]:
    """Return copies of stored weights, as tensors."""
    return {name: torch.tensor(values) for name, values in weights.items()}


def _export(
    network: nn.Module, sample: tuple[Tensor, ...], free_axis: int, **options: Any
) -> onnx.ModelProto:
    """Export a network as an ONNX graph, and explain a failure in terms of its `forward`.

    It is traced with `sample`. The graph's inputs must be able to have any size along `free_axis`,
    so the `options` for `torch.onnx.export` include the `dynamic_shapes`.
    """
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
    return _export(
        _WithSigmoid(network),
        tuple(torch.zeros(3, *kind.shape) for kind in inputs.values()),
        free_axis=0,
        dynamic_shapes=(tuple({0: rows} for _ in inputs),),
        input_names=list(inputs),
        output_names=["score"],
    )


def signal_network_to_onnx(network: nn.Module) -> onnx.ModelProto:
    """Return a graph from `impedance` and `fs` to the scores and the times of all peaks."""
    length = signal_graph.LENGTH_MULTIPLE * torch.export.Dim("blocks", min=1)
    graph = _export(
        network,
        (torch.zeros(1, len(signal_graph.CHANNELS), CROP),),
        free_axis=2,
        dynamic_shapes=({2: length},),
        optimize=False,  # Unfolded, the graph's weights also serve for fine-tuning.
    )
    return signal_graph.around_network(graph)
