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
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.models.networks import Point, current_device, report_point
from vdnet.models.networks.batches import Batch, Batches, split_rows
from vdnet.models.networks.inference import (
    as_state_dict,
    evaluating,
    explain_errors,
    one_thread,
    quiet,
)
from vdnet.words import class_names

Loss = Callable[[Tensor, Tensor], Tensor]
"""A function of logits and targets of one shape, which gives each one's loss in that shape."""
Fit = tuple[list[Point], dict[str, str]]
"""What training leaves beside the weights: its learning curve and its `training_facts`."""
_CURVE_POINTS = 15
"""How often in a fit the learning curve gets a point and the best weights are kept."""
_EARLIEST_BEST = 2 / 3
"""Weights from before this share of the steps are never kept. They would be best by luck."""
_WARM_UP_SHARE = 0.1
"""The learning rate rises over this share of the steps, and then falls along a cosine."""
_NOT_THE_USERS_CONCERN = (PossibleUserWarning, DeprecationWarning, FutureWarning)


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Return the binary cross-entropy of each logit."""
    return nn.functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")


def load_loss(given: Any) -> Loss:
    """Return a loss function that no other fit shares.

    Args:
        given: The `loss` setting: a function, a torch module or its class, the import path of
            one of those, or None for binary cross-entropy.
    """
    if given is None:
        return cross_entropy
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
        network.load_state_dict(as_state_dict(weights))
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


class _WarmThenCosine(torch.optim.lr_scheduler.LambdaLR):
    def __init__(self, optimizer: torch.optim.Optimizer, steps: int) -> None:
        def factor(step: int) -> float:
            progress = (step + 0.5) / steps
            return min(progress / _WARM_UP_SHARE, (1 + math.cos(math.pi * progress)) / 2)

        super().__init__(optimizer, factor)


def adamw(rate: float, weight_decay: float, steps: int, weights: Iterable[Tensor]) -> Any:
    """Return vdnet's optimiser and its schedule, as `configure_optimizers` does."""
    optimizer = torch.optim.AdamW(weights, rate, weight_decay=weight_decay, fused=True)
    return [optimizer], [{"scheduler": _WarmThenCosine(optimizer, steps), "interval": "step"}]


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

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the loss and the weight of each row."""
        first, *others, targets, weights = batch
        if self.training and self.augment:
            first = self.augment(first)
        losses = self.loss(self.network(first, *others), targets)
        if weights.ndim > 1:  # Crops weigh the same, but only their scored samples count.
            return (losses * weights).mean(1), weights.new_ones(len(weights))
        return losses.reshape(len(weights), -1).sum(1), weights  # A row may have several outputs.

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses, weights = self.losses(batch)
        return (losses * weights).mean()

    def configure_optimizers(self) -> Any:
        return self.make_optimiser(self.parameters())

    def mean_loss(self, data: Batch) -> float:
        """Return the weighted loss on held-out data."""
        with evaluating(self):
            parts = [self.losses([p.to(self.device) for p in rows]) for rows in split_rows(data)]
        total = sum(float(losses @ weights) for losses, weights in parts)
        return total / float(torch.cat([weights for _, weights in parts]).sum())


class Progress(pl.Callback):
    """Records the learning curve, and ends on the weights with the least validation loss.

    Attributes:
        logged: The latest value of each figure that the module has logged.
        kept: Which weights training ended on, in words.
    """

    def __init__(
        self, task: Task, validation: Batch | None, steps: int, keeps_best: bool = True
    ) -> None:
        self.history: list[Point] = []
        self.logged: Point = {}
        self.kept = "the last weights"
        self.task, self.keeps_best = task, keeps_best
        self._validation, self._steps, self._step = validation, steps, 0
        self._losses: list[Tensor] = []
        self._rate = self._best_loss = math.inf
        self._best_weights: dict[str, Tensor] | None = None

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        self._step += 1
        self._rate = float(trainer.optimizers[0].param_groups[0].get("lr", math.nan))

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        if outputs and "loss" in outputs:  # Lightning has divided it among the accumulated batches.
            self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)
        if self._is_point_due() and not trainer.is_last_batch:
            self._add_point()

    def on_train_epoch_start(self, *_: Any) -> None:
        if self._is_point_due():  # It has waited for what was logged as the last epoch ended.
            self._add_point()

    def on_train_end(self, *_: Any) -> None:
        if not self.history or self.history[-1]["step"] < self._step:
            self._add_point()
        if self._best_weights is not None:
            self.task.network.load_state_dict(self._best_weights)
            self.kept = "the weights with the least validation loss in the last third of training"

    def result(self, trainer: pl.Trainer) -> Fit:
        """Return the curve, and the `training_facts` of what the trainer has really run."""
        loss: Any = self.task.loss
        facts = {
            "optimiser": class_names(trainer.optimizers),
            "loss": getattr(loss, "__name__", type(loss).__name__),
            "kept": self.kept,
            "patient_weights": "yes",
        }
        if loss is cross_entropy:
            facts["loss"] = "binary cross-entropy"
        if schedules := [each.scheduler for each in trainer.lr_scheduler_configs]:
            is_ours = isinstance(schedules[0], _WarmThenCosine)
            facts["schedule"] = (
                "a warm-up and a cosine decay" if is_ours else class_names(schedules)
            )
        return self.history, facts

    def _is_point_due(self) -> bool:
        return self._step > 0 and self._step % max(1, self._steps // _CURVE_POINTS) == 0

    def _add_point(self) -> None:
        """Add a point to the learning curve, and keep the weights if they are the best so far."""
        step = self._step
        point: Point = {"step": step}
        if self._losses:
            point["train_loss"] = loss = float(torch.stack(self._losses).mean())
            self._losses.clear()
            if not math.isfinite(loss):
                raise VdnetError(
                    f"The training loss became {loss} by step {step}. Lower learning_rate, or "
                    "look in the network and the loss for a logarithm, a root or a division whose "
                    "argument can be zero."
                )
        if self._validation is not None:
            point["validation_loss"] = loss = self.task.mean_loss(self._validation)
            if self.keeps_best and step >= _EARLIEST_BEST * self._steps and loss < self._best_loss:
                self._best_loss = loss
                self._best_weights = copy.deepcopy(self.task.network.state_dict())
        point["learning_rate"] = self._rate
        point |= {f"logged_{name}": value for name, value in self.logged.items()}
        self.history.append(point)
        report_point(point)


def run_trainer(module: pl.LightningModule, *data: Any, **options: Any) -> pl.Trainer:
    """Fit a module to its training and any validation batches, with those `Trainer` options."""
    kind, index = current_device()
    with quiet(_NOT_THE_USERS_CONCERN):
        trainer = pl.Trainer(
            accelerator=kind,
            devices=[index] if kind == "cuda" else 1,
            # Never a rank of a SLURM job: folds are independent, wherever they run.
            plugins=[LightningEnvironment()],
            **options,
        )
        try:
            trainer.fit(module, *data)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit of its own.
                raise KeyboardInterrupt from None
            raise
    return trainer


def run(task: Task, batches: Batches, validation: Batch | None) -> Fit:
    """Fit on the chosen device, and leave the network on the CPU."""
    progress = Progress(task, validation, len(batches))
    trainer = run_trainer(task, batches, max_epochs=1, barebones=True, callbacks=[progress])
    task.network.cpu().eval()
    return progress.result(trainer)
