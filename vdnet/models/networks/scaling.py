"""The scaling of a window for any network that reads it, and the check of its output's shape."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES

_SIGNED = 4.0, 2.8
_ENVELOPE = 0.02, 2.0
"""The size from which a channel is compressed, and its gain afterwards."""


class Scaled(nn.Module):
    """A network behind the input scaling, giving one logit a row.

    Envelopes span decades and artefacts have no bound, so large values grow as their fourth root.
    A few patients can be told apart by their envelopes, so training hides those at `blanking`.
    """

    knee: Tensor
    gain: Tensor
    always: Tensor

    def __init__(self, network: nn.Module, channels: Sequence[str], blanking: float) -> None:
        super().__init__()
        self.network, self.blanking = network, blanking
        rows = [(*(_ENVELOPE if c in ENVELOPES else _SIGNED), c == "waveform") for c in channels]
        for name, column in zip(("knee", "gain", "always"), torch.tensor(rows).T, strict=True):
            self.register_buffer(name, column[:, None].clone(), persistent=False)

    def forward(self, window: Tensor, *others: Tensor) -> Tensor:
        size = window.abs() + self.knee
        window = window / size * size.sqrt().sqrt() * self.gain
        if self.training and self.blanking:
            chance = torch.rand(*window.shape[:2], 1, device=window.device)
            window = window * (chance + self.always >= self.blanking)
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
