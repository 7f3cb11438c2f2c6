"""Training a network under Lightning, quietly and reproducibly."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.models.hyperparameters import current_device

Batch = list[Tensor]
_CURVE_POINTS = 15
"""How often in a fit the learning curve gets a point and the best weights are kept."""
_EARLIEST_BEST = 2 / 3
"""Weights from before this share of the steps are never kept. They would be best by luck."""
_EVALUATION_ROWS = 512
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
    """Convert arrays to float32 tensors."""
    return [torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32)) for array in arrays]


def split_rows(data: Batch) -> Iterator[tuple[Tensor, ...]]:
    """Cut tensors into batches, in order, that are small enough to evaluate at once."""
    return zip(*(tensor.split(_EVALUATION_ROWS) for tensor in data), strict=True)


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
    """An iterable of `steps` batches, cut from tensors that are reshuffled after each pass.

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
    """A network with its loss, which ends training with its best weights on the validation data.

    A subclass defines `losses` and the optimiser. A batch's last tensor holds its rows' weights.
    """

    def __init__(self, network: nn.Module, validation: Batch | None, steps: int) -> None:
        super().__init__()
        self.network, self.steps = network, steps
        self.history: list[dict[str, float]] = []
        self._validation = validation
        self._losses: list[Tensor] = []
        self._best_loss = math.inf
        self._best_weights: dict[str, Tensor] | None = None

    def losses(self, batch: Batch) -> Tensor:
        """Return the loss of each row."""
        raise NotImplementedError

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = (self.losses(batch) * batch[-1]).mean()
        self._losses.append(loss.detach())
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        step = index + 1
        if step % max(1, self.steps // _CURVE_POINTS) == 0 or step == self.steps:
            self._record_progress(step)

    def _record_progress(self, step: int) -> None:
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
            if step >= _EARLIEST_BEST * self.steps and row["validation_loss"] < self._best_loss:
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
        for parts in split_rows(data):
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
