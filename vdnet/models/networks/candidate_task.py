"""The loss, the optimiser and the batches of every network that judges candidates."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from vdnet.features.inputs import Input
from vdnet.models.networks.hyperparameters import TrainingSettings
from vdnet.models.networks.losses import load_loss
from vdnet.models.networks.training import Batch, Batches, Task, tensors
from vdnet.models.protocol import Examples

_WARM_UP_SHARE = 0.1
"""The learning rate rises over this share of the steps, and then falls along a cosine."""


class CandidateTask(Task):
    """Trains on batches that hold the inputs, the labels and the weights, in that order."""

    def __init__(
        self,
        network: nn.Module,
        augment: Callable[[Tensor], Tensor],
        validation: Batch | None,
        steps: int,
        settings: TrainingSettings,
    ) -> None:
        super().__init__(network, validation, steps)
        self.augment, self.settings = augment, settings
        self.loss = load_loss(settings.loss)
        self.train()

    def train(self, mode: bool = True) -> Self:
        """Set the mode, but keep batch normalisation's statistics frozen while fine-tuning.

        A few patients would skew them.
        """
        super().train(mode)
        if self.settings.init:
            for layer in self.modules():
                if getattr(layer, "track_running_stats", False):
                    layer.eval()
        return self

    def losses(self, batch: Batch) -> Tensor:
        first, *others, labels, _ = batch
        if self.training and self.settings.augment:
            first = self.augment(first)
        return self.loss(self.network(first, *others), labels)

    def configure_optimizers(self) -> Any:
        settings = self.settings
        optimizer = torch.optim.AdamW(
            self.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )

        def warm_then_cosine(step: int) -> float:
            progress = (step + 0.5) / self.steps
            return min(progress / _WARM_UP_SHARE, (1 + math.cos(math.pi * progress)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_then_cosine)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def prepare(
    network: nn.Module,
    augment: Callable[[Tensor], Tensor],
    settings: TrainingSettings,
    inputs: Mapping[str, Input],
    train: Examples,
    validation: Examples | None,
) -> tuple[CandidateTask, Batches]:
    """Return a network ready for training, and the batches to fit it on."""

    def data(examples: Examples) -> Batch:
        return tensors(*(examples.inputs[n] for n in inputs), examples.labels, examples.weights)

    steps = max(settings.min_steps, round(settings.epochs * len(train) / settings.batch_size))
    held_out = data(validation) if validation else None
    task = CandidateTask(network, augment, held_out, steps, settings)
    return task, Batches(data(train), settings.batch_size, steps)
