"""The CNN's layers, augmentation and optimiser."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import starmap
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdnet.features.inputs import Input
from vdnet.models.lightning import Batch, Batches, Task, tensors
from vdnet.models.protocol import Examples

if TYPE_CHECKING:
    from vdnet.models.cnn import CnnSettings

_ENVELOPES = ("compressions", "noise")
_LAST_LENGTH = 8
_GAIN_SPREAD = 0.2
_MAX_STRETCH = 2.5
_CUT_SHARE = 0.15


def _squash(values: Tensor, limit: float) -> Tensor:
    return values / (1 + values.abs() / limit)


def _layer(before: int, after: int, kernel: int, stride: int) -> list[nn.Module]:
    """A 1-D convolution written as a 2-D one of height 1, which CPUs run twice as fast."""
    convolution = nn.Conv2d(before, after, (1, kernel), (1, stride), (0, kernel // 2), bias=False)
    return [convolution, nn.BatchNorm2d(after), nn.ReLU()]


def _tower(channels: int, length: int, width: int, stride: int) -> tuple[nn.Module, int]:
    """Convolutions that halve the length until little is left, and the size of their output."""
    layers = _layer(channels, width, 2 * stride + 3, stride)
    channels, length = width, math.ceil(length / stride)
    while length > _LAST_LENGTH:
        layers += _layer(channels, 2 * width, 5, 2)
        channels, length = 2 * width, math.ceil(length / 2)
    layers += _layer(channels, 2 * width, 3, 1)
    return nn.Sequential(*layers, nn.Flatten()), 2 * width * length


class Network(nn.Module):
    """Gives a logit. Nothing is pooled: the question is about the peak in the very middle."""

    def __init__(self, settings: CnnSettings, inputs: Mapping[str, Input]) -> None:
        super().__init__()
        self.envelope = [name in _ENVELOPES for name in settings.channels]
        strides = {"window": settings.stride, "neighbours": 2}
        shapes = [(*kind.shape, settings.width, strides[name]) for name, kind in inputs.items()]
        towers, sizes = zip(*starmap(_tower, shapes), strict=True)
        self.towers = nn.ModuleList(towers)
        hidden = 4 * settings.width
        self.head = nn.Sequential(
            nn.Dropout(settings.dropout),
            nn.Linear(sum(sizes), hidden),
            nn.ReLU(),
            nn.Linear(hidden, 1),
        )

    def forward(self, window: Tensor, neighbours: Tensor | None = None) -> Tensor:
        # Envelopes span orders of magnitude and artefacts are unbounded, so both are compressed.
        channels = [
            0.5 * torch.log(channel.abs() + 0.02) if envelope else _squash(channel, 5.0)
            for channel, envelope in zip(window.split(1, dim=1), self.envelope, strict=True)
        ]
        views = [torch.cat(channels, dim=1)]
        if neighbours is not None:
            views.append(_squash(neighbours, 5.0))
        images = (view.unsqueeze(2).contiguous(memory_format=torch.channels_last) for view in views)
        seen = [tower(image) for tower, image in zip(self.towers, images, strict=True)]
        return self.head(torch.cat(seen, dim=1)).squeeze(1)


def augment(window: Tensor, stretch: float) -> Tensor:
    """Change the gain and the tempo, and sometimes cut a side off, as a recording's end does."""
    count, _, length = window.shape

    def normal(spread: float) -> Tensor:
        return torch.exp(spread * torch.randn(count, 1, device=window.device))

    offsets = torch.arange(length, device=window.device) - length // 2
    source = offsets * normal(stretch).clamp(1 / _MAX_STRETCH, _MAX_STRETCH) + length // 2
    draw = torch.rand(count, 2, device=window.device)
    reach = 4 + draw / _CUT_SHARE * (length // 2)
    kept = (offsets >= -reach[:, :1]) & (offsets <= reach[:, 1:])
    gain = normal(_GAIN_SPREAD) * kept
    source = torch.minimum(source.abs(), 2 * (length - 1.001) - source)  # Mirror past the ends.
    early = source.long()[:, None].expand_as(window)
    late = source.frac()[:, None]
    return torch.lerp(window.gather(2, early), window.gather(2, early + 1), late) * gain[:, None]


class CnnTask(Task):
    def __init__(
        self, network: Network, validation: Batch | None, steps: int, settings: CnnSettings
    ) -> None:
        super().__init__(network, validation, steps)
        self.settings = settings

    def losses(self, batch: Batch) -> Tensor:
        window, *others, labels, _ = batch
        if self.training and self.settings.augment:
            window = augment(window, self.settings.stretch)
        logits = self.network(window, *others)
        return functional.binary_cross_entropy_with_logits(logits, labels, reduction="none")

    def configure_optimizers(self) -> Any:
        chosen = self.settings
        optimizer = torch.optim.AdamW(
            self.parameters(), chosen.learning_rate, weight_decay=chosen.weight_decay, fused=True
        )

        def warm_then_cosine(step: int) -> float:
            done = (step + 0.5) / self.steps
            return min(done / 0.1, (1 + math.cos(math.pi * done)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_then_cosine)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def prepare(
    settings: CnnSettings, inputs: Mapping[str, Input], train: Examples, validation: Examples | None
) -> tuple[CnnTask, Batches]:
    """A new network and the batches to fit it on."""

    def data(examples: Examples) -> Batch:
        return tensors(*(examples.inputs[n] for n in inputs), examples.labels, examples.weights)

    steps = max(settings.min_steps, round(settings.epochs * len(train) / settings.batch_size))
    held_out = data(validation) if validation else None
    task = CnnTask(Network(settings, inputs), held_out, steps, settings)
    return task, Batches(data(train), settings.batch_size, steps)
