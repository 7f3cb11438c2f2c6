"""A U-Net from raw impedance to the probability of a breath at each moment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic import Field

from vdnet.models.networks.base import SignalNetwork, SignalSettings

if TYPE_CHECKING:
    from torch import nn


class UnetSettings(SignalSettings):
    width: int = Field(default=16, ge=2, le=512)
    """Filters at the top level; the lowest has four times as many."""
    dropout: float = Field(default=0.0, ge=0, lt=1)


class Unet(SignalNetwork[UnetSettings]):
    """The model `unet`. Its layers are in `networks/unet.py`."""

    settings_type = UnetSettings
    architecture_settings = ("width",)

    def build_layers(self, channels: int, settings: UnetSettings) -> nn.Module:
        from vdnet.models.networks.unet import UShaped

        return UShaped(channels, settings.width, settings.dropout)
