"""The layers of `gru`, with the scaling and the augmentation of a sequence of candidates."""

import torch
from torch import Tensor, nn

from vdnet.frontend.features import ORDERS
from vdnet.frontend.inputs import NEIGHBOUR_FEATURES

_IS_TIME = [name.endswith("_s") for name in NEIGHBOUR_FEATURES]
_IS_SIZE = [name in ("rise", "fall", "height") for name in NEIGHBOUR_FEATURES]
_STEP_FEATURES = len(NEIGHBOUR_FEATURES) + 3
"""`ScaledSequence` adds the time since the last candidate, and the relative rise and fall."""
_GAIN_SPREAD = 0.2
_USUAL_MOMENT, _MOMENT_GAIN = 0.3, 4.0


def augment(neighbours: Tensor, stretch: float) -> Tensor:
    """Change each sequence's tempo and gain."""
    tempo, gain = torch.randn(2, len(neighbours), 1, 1, device=neighbours.device)
    times, sizes = neighbours.new_tensor([_IS_TIME, _IS_SIZE])[..., None]
    return neighbours * (stretch * tempo * times + _GAIN_SPREAD * gain * sizes).exp()


class Recurrent(nn.Module):
    """One bidirectional layer, read at the middle step, so each direction runs only that far."""

    def __init__(self, hidden_units: int, dropout: float) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(_STEP_FEATURES, hidden_units), nn.ReLU())
        self.onward, self.backward = (nn.GRU(hidden_units, hidden_units) for _ in range(2))
        self.head = nn.Sequential(
            nn.Dropout(dropout),
            nn.Linear(3 * hidden_units + 2 * ORDERS, 2 * hidden_units),
            nn.ReLU(),
            nn.Linear(2 * hidden_units, 1),
        )

    def forward(self, steps: Tensor, moments: Tensor) -> Tensor:
        steps, middle = self.embed(steps), steps.shape[0] // 2
        _, before = self.onward(steps[: middle + 1])
        _, after = self.backward(steps[middle:].flip(0))
        summary = torch.cat([before[0], after[0], steps[middle], moments], dim=1)
        return self.head(summary).reshape(-1)


class ScaledSequence(nn.Module):
    """Wraps a recurrent network, and scales its inputs.

    Each step holds a candidate's values on a logarithmic scale, the time since the candidate before
    it, and its size relative to the middle one, whose moments are given separately.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, neighbours: Tensor, features: Tensor) -> Tensor:
        present, offset_s, rise_and_fall = neighbours[:, :1], neighbours[:, 1:2], neighbours[:, 4:6]
        middle = neighbours.shape[2] // 2
        gap_s = (offset_s[..., 1:] - offset_s[..., :-1]) * present[..., 1:] * present[..., :-1]
        values = torch.cat([neighbours, nn.functional.pad(gap_s, (1, 0))], dim=1)
        sizes = (rise_and_fall.abs() + 0.05).log()
        relative_sizes = (sizes - sizes[..., middle : middle + 1]) * present
        steps = torch.cat([values.sign() * values.abs().log1p(), relative_sizes], dim=1)
        moments = _MOMENT_GAIN * (features[:, -2 * ORDERS :] - _USUAL_MOMENT)
        return self.network(steps.permute(2, 0, 1), moments)
