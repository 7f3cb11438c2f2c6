"""A one-dimensional U-Net (Ronneberger et al. 2015, arXiv:1505.04597)."""

from torch import Tensor, nn

_WIDTHS = (1, 4 / 3, 2, 8 / 3)
"""Of each level, in multiples of the first. Each level has half the rate of the one above."""
_DILATIONS = (2, 4, 8)


def _layer(inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    padding = dilation * (size - stride) // 2
    return nn.Sequential(
        nn.Conv1d(inputs, outputs, size, stride, padding, dilation, bias=False),
        nn.BatchNorm1d(outputs),
        nn.ReLU(),
    )


class UShaped(nn.Module):
    """Halves the rate four times, looks about 40 s to either side, and comes back up."""

    def __init__(self, channels: int, width: int, dropout: float) -> None:
        super().__init__()
        widths = [round(width * share) for share in _WIDTHS]
        self.down = nn.ModuleList(
            nn.Sequential(_layer(above, level, 4, stride=2), _layer(level, level, 3))
            for above, level in zip([channels, *widths], widths, strict=False)
        )
        self.context = nn.ModuleList(
            _layer(widths[-1], widths[-1], 3, dilation=dilation) for dilation in _DILATIONS
        )
        rising = list(zip(widths[:0:-1], widths[-2::-1], strict=True))
        self.up = nn.ModuleList(nn.ConvTranspose1d(below, level, 2, 2) for below, level in rising)
        self.merge = nn.ModuleList(_layer(level, level, 3) for _, level in rising)
        self.drop = nn.Dropout1d(dropout)
        self.logits = nn.ConvTranspose1d(widths[0], 1, 4, 2, 1)

    def forward(self, signal: Tensor) -> Tensor:
        levels = []
        for layer in self.down:
            signal = layer(signal)
            levels.append(signal)
        for layer in self.context:
            signal = signal + self.drop(layer(signal))
        for up, merge, skipped in zip(self.up, self.merge, levels[-2::-1], strict=True):
            signal = merge(self.drop(up(signal)) + skipped)
        return self.logits(signal)[:, 0]
