"""Training a network under Lightning, quietly and reproducibly, and getting it out again."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, Input
from vdnet.models.devices import current_device
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx

Batch = list[Tensor]
CHECKS = 15
"""How often in a fit the learning curve gets a point and the best weights are kept."""
_SETTLED = 2 / 3
"""Weights from before this share of the steps are never kept: they win only by luck."""
_PREDICTION_ROWS = 512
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
def quiet() -> Iterator[None]:
    """Silence the banners, tips and warnings of Lightning, torch and the ONNX exporter."""
    levels = {name: logging.getLogger(name).level for name in _CHATTY_LOGGERS}
    try:
        for name in levels:
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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


def tensors(*arrays: Any) -> Batch:
    """The arrays as float32 tensors."""
    return [torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32)) for array in arrays]


def load_weights(network: nn.Module, weights: Arrays, where: str) -> None:
    """Put stored weights into a network. `where` names their origin in the error."""
    try:
        network.load_state_dict({name: torch.from_numpy(v) for name, v in weights.items()})
    except RuntimeError as error:
        raise VdnetError(
            f"{where} holds the weights of another network than {type(network).__name__}. "
            f"{str(error).splitlines()[1].strip()[:200]}"
        ) from error


class Batches:
    """`steps` whole batches, cut from tensors that are reshuffled after each pass.

    Every batch is full, so batch normalisation never meets a last batch of one. With no `size`,
    every batch is all of the data.
    """

    def __init__(self, data: Batch, size: int | None, steps: int) -> None:
        self._data, self._size, self._steps = data, size, steps

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Batch]:
        order = torch.empty(0, dtype=torch.long)
        for _ in range(self._steps):
            if self._size is None:
                yield self._data
                continue
            while len(order) < self._size:
                order = torch.cat([order, torch.randperm(len(self._data[0]))])
            rows, order = order[: self._size], order[self._size :]
            yield [tensor.index_select(0, rows) for tensor in self._data]


class Task(pl.LightningModule):
    """A network with its loss. A batch's last tensor holds the weights of its rows."""

    def __init__(self, network: nn.Module, validation: Batch | None, steps: int) -> None:
        super().__init__()
        self.network, self.steps = network, steps
        self.history: list[dict[str, float]] = []
        self._validation = validation
        self._losses: list[Tensor] = []
        self._best_loss = math.inf
        self._best_weights: dict[str, Tensor] | None = None

    def losses(self, batch: Batch) -> Tensor:
        """The loss of each row."""
        raise NotImplementedError

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = (self.losses(batch) * batch[-1]).mean()
        self._losses.append(loss.detach())
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        step = index + 1
        if step % max(1, self.steps // CHECKS) == 0 or step == self.steps:
            self._take_stock(step)

    def _take_stock(self, step: int) -> None:
        """Add a point to the learning curve, and keep the weights if they are the best so far."""
        row = {"step": step, "train_loss": float(torch.stack(self._losses).mean())}
        self._losses.clear()
        if not math.isfinite(row["train_loss"]):
            raise VdnetError(
                f"The training loss became {row['train_loss']} by step {step}. Lower "
                "learning_rate, or look in the network and the loss for a logarithm, a root or a "
                "division whose argument can be zero."
            )
        if self._validation is not None:
            row["validation_loss"] = self._validation_loss(self._validation)
            if step >= _SETTLED * self.steps and row["validation_loss"] < self._best_loss:
                self._best_loss = row["validation_loss"]
                self._best_weights = copy.deepcopy(self.network.state_dict())
        self.history.append(row)

    def on_train_end(self) -> None:
        if self._best_weights is not None:
            self.network.load_state_dict(self._best_weights)

    @torch.no_grad()
    def _validation_loss(self, data: Batch) -> float:
        self.eval()
        total = 0.0
        for parts in zip(*(tensor.split(_PREDICTION_ROWS) for tensor in data), strict=True):
            batch = [part.to(self.device) for part in parts]
            total += float(self.losses(batch) @ batch[-1])
        self.train()
        return total / float(data[-1].sum())


def run(task: Task, batches: Batches) -> list[dict[str, float]]:
    """Fit on the chosen device, leave the network on the CPU, and return the learning curve."""
    kind, index = current_device()
    with quiet():
        trainer = pl.Trainer(
            accelerator=kind,
            devices=[index] if kind == "cuda" else 1,
            max_epochs=1,
            barebones=True,
            # Never a rank of a SLURM job: folds are independent, wherever they run.
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(task, batches)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit of its own.
                raise KeyboardInterrupt from None
            raise
    task.network.cpu().eval()
    return task.history


class Probability(nn.Module):
    """A network that gives logits, as one that gives probabilities."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.sigmoid(self.network(*inputs))


@torch.no_grad()
def predict(network: nn.Module, names: Mapping[str, Input], inputs: Arrays) -> Floats:
    """The probability of each row. The network gets `inputs` in the order of `names`."""
    chunks = (tensor.split(_PREDICTION_ROWS) for tensor in tensors(*(inputs[n] for n in names)))
    with one_thread():
        parts = [Probability(network)(*batch) for batch in zip(*chunks, strict=True)]
    return torch.cat(parts).numpy()


def export(
    network: nn.Module, sample: tuple[Tensor, ...], free_axis: int, **options: Any
) -> onnx.ModelProto:
    """A network's ONNX graph, whose inputs may have any size along `free_axis`.

    Args:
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
    """A graph from `inputs`, with any number of rows, to the probability of each row."""
    rows = torch.export.Dim("rows")
    return export(
        Probability(network),
        tuple(torch.zeros(3, *layout.shape) for layout in inputs.values()),
        free_axis=0,
        dynamic_shapes=(tuple({0: rows} for _ in inputs),),
        input_names=list(inputs),
        output_names=["score"],
    )
