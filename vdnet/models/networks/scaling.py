"""The scaling of a window for any network that reads it, and the check of its output's shape."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES

_SIGNED_KNEE, _SIGNED_GAIN = 4.0, 2.8
_ENVELOPE_KNEE, _ENVELOPE_GAIN = 0.02, 2.0
"""A channel is compressed from the size of its knee, and then multiplied by its gain."""


class Scaled(nn.Module):
    """Wraps a network: scales its windows, and checks that it gives one logit a row.

    Envelopes span decades and artefacts have no bound, so large values grow as their fourth root.

    Args:
        network: The layers.
        channels: The names of a window's channels.
        blanking: How often training hides each channel other than the waveform. Without this, a
            network could tell a few patients apart by their envelopes.
    """

    knee: Tensor
    gain: Tensor
    is_waveform: Tensor

    def __init__(self, network: nn.Module, channels: Sequence[str], blanking: float) -> None:
        super().__init__()
        self.network, self.blanking = network, blanking
        is_envelope = torch.tensor([[name in ENVELOPES] for name in channels])
        buffers = {
            "knee": torch.where(is_envelope, _ENVELOPE_KNEE, _SIGNED_KNEE),
            "gain": torch.where(is_envelope, _ENVELOPE_GAIN, _SIGNED_GAIN),
            "is_waveform": torch.tensor([[name == "waveform"] for name in channels]),
        }
        for name, column in buffers.items():
            self.register_buffer(name, column, persistent=False)

    def forward(self, window: Tensor, *others: Tensor) -> Tensor:
        size = window.abs() + self.knee
        window = window / size * size.sqrt().sqrt() * self.gain
        if self.training and self.blanking:
            chance = torch.rand(*window.shape[:2], 1, device=window.device)
            window = window * (self.is_waveform | (chance >= self.blanking))
        logits, rows = self.network(window, *others), window.shape[0]
        if isinstance(logits, Tensor) and logits.ndim == 0:  # What squeeze() leaves of one row.
            logits = logits[None]
        if not isinstance(logits, Tensor) or tuple(logits.shape) not in ((rows,), (rows, 1)):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise VdnetError(
                f"{type(self.network).__name__} must return one logit a row, shaped ({rows},) or "
                f"({rows}, 1) for windows of shape {tuple(window.shape)}, not {got}."
            )
        return logits.reshape(-1)
