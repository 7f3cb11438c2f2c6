"""A 1-D convolutional network on the signal around each candidate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import Field

from vdnet.frontend.inputs import Neighbours
from vdnet.models.networks.base import WindowNetwork, WindowSettings

if TYPE_CHECKING:
    from torch import nn

_SLOPE_GAINS = {"waveform": 1.0, "compressions": 20.0, "noise": 20.0, "step": 0.5}
"""The network also sees each channel's slope, times this gain. The envelopes need a high one,
because a breath or a touch changes them by only a few percent."""


class CnnSettings(WindowSettings):
    width: int = Field(default=16, ge=2, le=512)
    """Filters in the first layer; later layers have twice as many."""
    stride: int = Field(default=4, ge=1, le=16)
    """The stride of the first layer. Doubling it halves the work."""
    neighbours: int = Field(default=0, ge=0, le=100)
    """Candidates on each side whose sequence the network also sees."""
    dropout: float | None = Field(default=None, ge=0, lt=1)


class Cnn(WindowNetwork[CnnSettings]):
    """The model `cnn`. Its layers are in `networks/cnn.py`."""

    settings_type = CnnSettings
    architecture_settings = (*WindowNetwork.architecture_settings, "width", "stride", "neighbours")

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        if self.settings.neighbours:
            self.inputs["neighbours"] = Neighbours(each_side=self.settings.neighbours)

    def build_layers(self, channels: int, length: int, settings: CnnSettings) -> nn.Module:
        from vdnet.models.networks.cnn import Convolutional

        return Convolutional(
            channels,
            length,
            slope_gains=[_SLOPE_GAINS[name] for name in settings.channels],
            width=settings.width,
            stride=settings.stride,
            dropout=settings.dropout or 0,
            neighbours=self.inputs["neighbours"].shape if settings.neighbours else (),
        )
