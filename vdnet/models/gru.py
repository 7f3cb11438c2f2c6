"""A recurrent network over the sequence of candidates.

After Jaureguibeitia et al. 2023, Impedance-based ventilation detection and signal quality control
during out-of-hospital cardiopulmonary resuscitation (PMC10336723). The layers are ours.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from pydantic import Field

from vdnet.frontend.inputs import Features, Neighbours
from vdnet.models.networks.base import CandidateNetwork, TrainingSettings

if TYPE_CHECKING:
    from torch import Tensor, nn


class GruSettings(TrainingSettings):
    neighbours: int = Field(default=12, ge=1, le=100)
    """Candidates on each side."""
    hidden_units: int = Field(default=24, ge=1, le=512)
    dropout: float | None = Field(default=None, ge=0, lt=1)


class Gru(CandidateNetwork[GruSettings]):
    """The model `gru`. Its layers are in `networks/gru.py`."""

    settings_type = GruSettings
    architecture_settings = ("neighbours", "hidden_units")

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        sequence = Neighbours(each_side=self.settings.neighbours)
        self.inputs = {"neighbours": sequence, "features": Features()}

    def build_module(self, settings: GruSettings) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
        from vdnet.models.networks.gru import Recurrent, ScaledSequence, augment

        layers = Recurrent(settings.hidden_units, settings.dropout or 0)
        return ScaledSequence(layers), partial(augment, stretch=settings.stretch or 0)
