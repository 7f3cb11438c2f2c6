"""A 1-D convolutional network on the signal around each candidate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import Field

from vdnet.features.inputs import Arrays, Input, Neighbours, Trace, Window
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats
from vdnet.settings import Settings

if TYPE_CHECKING:
    import onnx


class CnnSettings(Settings):
    context_s: float = Field(default=25.6, ge=1, le=120)
    channels: tuple[Trace, ...] = Field(
        default=("waveform", "compressions", "noise", "step"), min_length=1
    )
    width: int = Field(default=16, ge=2, le=512)
    """Filters in the first layer; later layers have twice as many."""
    stride: int = Field(default=4, ge=1, le=16)
    """Of the first layer. Twice the stride is half the work."""
    neighbours: int = Field(default=0, ge=0, le=100)
    """Candidates on each side whose sequence the network also sees."""
    epochs: float = Field(default=16, gt=0)
    min_steps: int = Field(default=500, ge=1)
    """Small datasets get at least this many batches, however few `epochs` would give."""
    batch_size: int = Field(default=256, ge=2)
    learning_rate: float = Field(default=0.006, gt=0)
    weight_decay: float = Field(default=0.05, ge=0)
    dropout: float | None = Field(default=None, ge=0, lt=1)
    """This, `blanking` and `stretch` default to values that fall with the number of patients."""
    blanking: float | None = Field(default=None, ge=0, lt=1)
    """How often training hides a channel other than the waveform."""
    augment: bool = True
    stretch: float | None = Field(default=None, ge=0, le=1)
    """How far augmentation changes the tempo: the standard deviation of the factor's logarithm."""


class Cnn(Classifier):
    """Keeps torch out of the process until it trains."""

    uses_validation = True

    def __init__(self, **settings: Any) -> None:
        self.settings = chosen = CnnSettings.parse(settings, "settings")
        inputs: dict[str, Input] = {
            "window": Window(channels=chosen.channels, context_s=chosen.context_s)
        }
        if chosen.neighbours:
            inputs["neighbours"] = Neighbours(each_side=chosen.neighbours)
        self.inputs = inputs

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models import cnn_network, lightning

        with lightning.one_thread(seed):
            task, batches = cnn_network.prepare(self.settings, self.inputs, train, validation)
            self.history = lightning.run(task, batches)
        self._network = task.network

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models import lightning

        return lightning.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models import lightning

        return lightning.to_onnx(self._network, self.inputs)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")
