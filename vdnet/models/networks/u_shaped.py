"""A one-dimensional U-Net (Ronneberger et al. 2015, arXiv:1505.04597).

The signal passes through it as an image of one row, because torch and onnxruntime run
two-dimensional layers faster.
"""

import torch
from torch import Tensor, nn

_LEVELS = 4
"""Each has half the rate of the one above, and `width` more filters."""
_DILATIONS = (2, 4, 8)


def _layer(inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    padding = dilation * (size - stride) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, (1, size), (1, stride), (0, padding), (1, dilation), bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
    )


def _rise(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 1), nn.Upsample(scale_factor=(1, 2)))


class UShaped(nn.Module):
    """Halves the rate four times, looks about 40 s to either side, and comes back up."""

    def __init__(self, channels: int, width: int, dropout: float) -> None:
        super().__init__()
        widths = [width * (level + 1) for level in range(_LEVELS)]
        self.down = nn.ModuleList(
            nn.Sequential(_layer(above, level, 4, stride=2), _layer(level, level, 3))
            for above, level in zip([channels, *widths], widths, strict=False)
        )
        self.context = nn.ModuleList(
            _layer(widths[-1], widths[-1], 3, dilation=dilation) for dilation in _DILATIONS
        )
        self.up = nn.ModuleList(_rise(level + width, level) for level in widths[-2::-1])
        self.merge = nn.ModuleList(_layer(level, level, 3) for level in widths[-2::-1])
        self.drop = nn.Dropout2d(dropout)
        self.logits = nn.Conv2d(width, 2, (1, 3), padding=(0, 1))  # For two samples each.
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, channels: Tensor) -> Tensor:
        signal, levels = channels[:, :, None], []
        for layer in self.down:
            signal = layer(signal)
            levels.append(signal)
        for layer in self.context:
            signal = signal + self.drop(layer(signal))
        for up, merge, skipped in zip(self.up, self.merge, levels[-2::-1], strict=True):
            signal = merge(up(self.drop(signal)) + skipped)
        return self.logits(signal).permute(0, 2, 3, 1).flatten(1)
