"""Training a network under Lightning, quietly and reproducibly."""

from __future__ import annotations

import copy
import math
import pkgutil
from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.models.networks import current_device
from vdnet.models.networks.batches import Batch, Batches, split_rows
from vdnet.models.networks.inference import explain_errors, one_thread, quiet

History = list[dict[str, float]]
Loss = Callable[[Tensor, Tensor], Tensor]
"""A function of logits and targets of one shape, which gives each one's loss in that shape."""
_CURVE_POINTS = 15
"""How often in a fit the learning curve gets a point and the best weights are kept."""
_EARLIEST_BEST = 2 / 3
"""Weights from before this share of the steps are never kept. They would be best by luck."""
_WARM_UP_SHARE = 0.1
"""The learning rate rises over this share of the steps, and then falls along a cosine."""


def load_loss(given: Any) -> Loss:
    """Return a loss function that no other fit shares.

    Args:
        given: The `loss` setting: a function, a torch module or its class, the import path of
            one of those, or None for binary cross-entropy.
    """
    if given is None:
        return nn.BCEWithLogitsLoss(reduction="none")
    try:
        loss = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except Exception as error:
        raise VdnetError(
            f"loss: cannot import '{given}' ({error}). Write it as module.function, and put the "
            "module beside the config or in the working folder."
        ) from error
    if not callable(loss):
        raise VdnetError(f"loss must be a function of logits and targets, and {given!r} is not.")
    try:
        return loss() if isinstance(loss, type) else copy.deepcopy(loss)
    except TypeError as error:
        raise VdnetError(
            f"loss: cannot make a new {given} ({error}). Give a function, an object that can be "
            "copied, or a class that needs no arguments."
        ) from error


def check_loss(loss: Loss) -> None:
    """Raise an error unless the loss is one number for each logit, and least for right answers."""
    targets = torch.tensor([1.0, 1.0, 0.0, 0.0])
    logits = torch.tensor([2.0, -2.0, -2.0, 2.0], requires_grad=True)
    usage = "It is called as loss(logits, targets), with logits before any sigmoid"
    with one_thread(), quiet(), torch.enable_grad(), explain_errors(f"The loss fails. {usage}"):
        losses = loss(logits, targets)
    if not isinstance(losses, Tensor) or losses.shape != logits.shape:
        raise VdnetError(
            "The loss must return a tensor shaped like its logits, so that vdnet can weigh every "
            'patient the same. Leave out the mean or the sum, or use reduction="none".'
        )
    if not losses.requires_grad:
        raise VdnetError("The loss passes no gradient on. Compute it in torch, with no detach().")
    right, wrong = losses[0::2], losses[1::2]
    if not (losses.isfinite().all() and (right < wrong).all()):
        raise VdnetError(
            f"The loss must be finite, and lower for a right answer than for a wrong one. {usage}."
        )


def load_weights(network: nn.Module, weights: Arrays, where: str) -> None:
    """Put stored weights into a network. `where` names their origin in the error."""
    try:
        network.load_state_dict({name: torch.from_numpy(v) for name, v in weights.items()})
    except RuntimeError as error:
        raise VdnetError(
            f"{where} holds the weights of another network than {type(network).__name__}. "
            f"{str(error).splitlines()[1].strip()[:200]}"
        ) from error


def freeze_statistics(network: nn.Module) -> None:
    """Keep batch normalisation's statistics as they are, since a few patients would skew them."""
    for layer in network.modules():
        if getattr(layer, "track_running_stats", False):
            layer.eval()


def adamw(rate: float, weight_decay: float, steps: int, weights: Iterable[Tensor]) -> Any:
    """Return vdnet's optimiser and its schedule, as `configure_optimizers` does."""
    optimizer = torch.optim.AdamW(weights, rate, weight_decay=weight_decay, fused=True)

    def warm_then_cosine(step: int) -> float:
        progress = (step + 0.5) / steps
        return min(progress / _WARM_UP_SHARE, (1 + math.cos(math.pi * progress)) / 2)

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_then_cosine)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Task(pl.LightningModule):
    """A network with its loss, its optimiser, and any augmentation of its first input."""

    def __init__(
        self,
        network: nn.Module,
        loss: Loss,
        make_optimiser: Callable[[Iterable[Tensor]], Any],
        augment: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.loss = network, loss
        self.make_optimiser, self.augment = make_optimiser, augment
        self.train()

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the loss and the weight of each row."""
        first, *others, targets, weights = batch
        if self.training and self.augment:
            first = self.augment(first)
        losses = self.loss(self.network(first, *others), targets)
        if weights.ndim == 1:
            return losses, weights
        return (losses * weights).mean(1), weights.new_ones(len(weights))  # Crops weigh the same.

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses, weights = self.losses(batch)
        return (losses * weights).mean()

    def configure_optimizers(self) -> Any:
        return self.make_optimiser(self.parameters())

    @torch.no_grad()
    def mean_loss(self, data: Batch) -> float:
        """Return the weighted loss on held-out data, and leave every layer in its mode."""
        frozen = [layer for layer in self.modules() if not layer.training]
        self.eval()
        parts = [self.losses([part.to(self.device) for part in rows]) for rows in split_rows(data)]
        self.train()
        for layer in frozen:
            layer.training = False
        total = sum(float(losses @ weights) for losses, weights in parts)
        return total / float(torch.cat([weights for _, weights in parts]).sum())


class Progress(pl.Callback):
    """Records the learning curve, and ends on the weights with the least validation loss."""

    def __init__(self, task: Task, validation: Batch | None, steps: int) -> None:
        self.history: History = []
        self._task, self._validation, self._steps = task, validation, steps
        self._losses: list[Tensor] = []
        self._best_loss = math.inf
        self._best_weights: dict[str, Tensor] | None = None

    def on_train_batch_end(self, _: Any, __: Any, outputs: Any, batch: Any, index: int) -> None:
        self._losses.append(outputs["loss"])
        step = index + 1
        if step % max(1, self._steps // _CURVE_POINTS) == 0 or step == self._steps:
            self._add_point(step)

    def _add_point(self, step: int) -> None:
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
            row["validation_loss"] = self._task.mean_loss(self._validation)
            if step >= _EARLIEST_BEST * self._steps and row["validation_loss"] < self._best_loss:
                self._best_loss = row["validation_loss"]
                self._best_weights = copy.deepcopy(self._task.network.state_dict())
        self.history.append(row)

    def on_train_end(self, *_: Any) -> None:
        if self._best_weights is not None:
            self._task.network.load_state_dict(self._best_weights)


def run(task: Task, batches: Batches, validation: Batch | None) -> History:
    """Fit on the chosen device, leave the network on the CPU, and return the learning curve."""
    kind, index = current_device()
    progress = Progress(task, validation, len(batches))
    with quiet():
        trainer = pl.Trainer(
            accelerator=kind,
            devices=[index] if kind == "cuda" else 1,
            max_epochs=1,
            barebones=True,
            callbacks=[progress],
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
    return progress.history
