"""The layers of `cnn`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MAX_FINAL_LENGTH = 8


def _conv_block(before: int, after: int, kernel: int, stride: int) -> list[nn.Module]:
    """Return a 1-D convolution, written as a 2-D one of height 1, which CPUs run twice as fast."""
    convolution = nn.Conv2d(before, after, (1, kernel), (1, stride), (0, kernel // 2), bias=False)
    return [convolution, nn.BatchNorm2d(after), nn.ReLU()]


def _tower(channels: int, length: int, width: int, stride: int) -> tuple[nn.Module, int]:
    """Return convolutions that halve the length until little is left, and their output's size."""
    layers = _conv_block(channels, width, 2 * stride + 3, stride)
    channels, length = width, math.ceil(length / stride)
    while length > _MAX_FINAL_LENGTH:
        layers += _conv_block(channels, 2 * width, 5, 2)
        channels, length = 2 * width, math.ceil(length / 2)
    layers += _conv_block(channels, 2 * width, 3, 1)
    return nn.Sequential(*layers, nn.Flatten()), 2 * width * length


class Convolutional(nn.Module):
    """Strided convolutions and a dense head, with no pooling: only the middle peak is judged."""

    slope_gains: Tensor

    def __init__(
        self,
        channels: int,
        length: int,
        *,
        slope_gains: Sequence[float],
        width: int,
        stride: int,
        dropout: float,
        neighbours: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        self.register_buffer("slope_gains", torch.tensor(slope_gains)[:, None], persistent=False)
        parts = [_tower(2 * channels, length - 2, width, stride)]
        if neighbours:
            parts.append(_tower(neighbours[0], neighbours[1], width, 2))
        towers, sizes = zip(*parts, strict=True)
        self.towers = nn.ModuleList(towers)
        self.head = nn.Sequential(
            nn.Dropout(dropout),
            nn.Linear(sum(sizes), 4 * width),
            nn.ReLU(),
            nn.Linear(4 * width, 1),
        )

    def forward(self, window: Tensor, neighbours: Tensor | None = None) -> Tensor:
        slope = torch.tanh(self.slope_gains * (window[..., 2:] - window[..., :-2]))
        views = [torch.cat([window[..., 1:-1], slope], dim=1)]
        if neighbours is not None:
            views.append(neighbours / (1 + neighbours.abs() / 5))
        images = (view.unsqueeze(2).contiguous(memory_format=torch.channels_last) for view in views)
        outputs = [tower(image) for tower, image in zip(self.towers, images, strict=True)]
        return self.head(torch.cat(outputs, dim=1))
