"""A one-dimensional U-Net (Ronneberger et al. 2015, arXiv:1505.04597).

The signal passes through it as an image of one row, because torch and onnxruntime run
two-dimensional layers faster.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

_LEVELS = 4
"""Each level has half the rate of the one above, and `width` more filters."""
_DILATIONS = (2, 4, 8)


def _conv_block(
    inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1
) -> nn.Module:
    padding = dilation * (size - stride) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, (1, size), (1, stride), (0, padding), (1, dilation), bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
    )


def _upsample(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 1), nn.Upsample(scale_factor=(1, 2)))


class UShaped(nn.Module):
    """The layers of `unet`. They halve the rate four times, see about 40 s to either side through
    dilated convolutions, and come back up."""

    def __init__(self, channels: int, width: int, dropout: float) -> None:
        super().__init__()
        widths = [width * (level + 1) for level in range(_LEVELS)]
        self.down = nn.ModuleList(
            nn.Sequential(_conv_block(above, level, 4, stride=2), _conv_block(level, level, 3))
            for above, level in pairwise([channels, *widths])
        )
        self.context = nn.ModuleList(
            _conv_block(widths[-1], widths[-1], 3, dilation=dilation) for dilation in _DILATIONS
        )
        self.up = nn.ModuleList(_upsample(level + width, level) for level in widths[-2::-1])
        self.merge = nn.ModuleList(_conv_block(level, level, 3) for level in widths[-2::-1])
        self.drop = nn.Dropout2d(dropout)
        # The top level runs at half the rate, so it gives the logits of two samples at a time.
        self.logits = nn.Conv2d(width, 2, (1, 3), padding=(0, 1))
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
