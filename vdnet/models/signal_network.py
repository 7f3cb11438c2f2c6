"""A torch network that reads the whole signal, and needs no front end or candidates."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic import Field

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, WholeSignal
from vdnet.models.network import Network
from vdnet.models.networks.hyperparameters import TrainingSettings
from vdnet.models.protocol import LabelledSignal
from vdnet.models.starting_weights import keep_weights
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx
    from torch import nn

    from vdnet.models.networks.training import Batches, Task


class SignalSettings(TrainingSettings):
    """A batch holds crops of 96 s, and an epoch as many as the training time would fill."""

    epochs: float = Field(default=30, gt=0)
    min_steps: int = Field(default=1000, ge=1)
    batch_size: int = Field(default=16, ge=2)


class OwnSignalSettings(SignalSettings):
    arguments: dict[str, Any] = Field(default_factory=dict)
    """What the module is built with, after `channels`."""


S = TypeVar("S", bound=SignalSettings)


class SignalNetwork(Network[S]):
    """A classifier of every moment, whose candidates are the peaks of its own output.

    It is fitted on labelled signals. `predict` takes a graph's `impedance` and `fs`, and returns a
    row of seconds and score for each peak. A subclass only builds its layers.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.inputs = {"impedance": WholeSignal()}

    @abstractmethod
    def layers(self, channels: int, settings: S) -> nn.Module:
        """A new module from (batch, channels, length) to one logit for each sample."""

    def module(self, settings: S) -> tuple[nn.Module, Any]:
        from vdnet.models.networks.signal_task import PerSample, vary_gains
        from vdnet.models.signal_graph.channels import CHANNELS

        return PerSample(self.layers(len(CHANNELS), settings)), vary_gains

    def prepare(  # type: ignore[override]
        self, train: Sequence[LabelledSignal], validation: Sequence[LabelledSignal] | None
    ) -> tuple[Task, Batches]:
        from vdnet.models.networks import signal_task, training

        settings = self._regularised(len({signal.patient for signal in train}))
        module, augment = self.module(settings)
        if self.start:
            layers = module.get_submodule("network")
            training.load_weights(layers, self.start.weights, f"init: {self.start.path}")
        return signal_task.prepare(module, augment, settings, train, validation)

    def predict(self, inputs: Arrays) -> Floats:
        import torch

        from vdnet.models.networks.training import one_thread
        from vdnet.models.signal_graph.complete import channels_of, peaks_of

        channels = channels_of(inputs)
        with one_thread(), torch.no_grad():
            logits = self._network(torch.from_numpy(channels)[None])[0].numpy()
        if not np.isfinite(logits).all():
            raise VdnetError("the network's logits are not finite. Try a lower learning_rate.")
        return peaks_of(logits, channels)

    def to_onnx(self) -> onnx.ModelProto:
        """A graph from `impedance` and `fs` to the scores and the times of all peaks."""
        from vdnet.models.networks.signal_task import to_onnx
        from vdnet.models.signal_graph.complete import around_network

        state = self._network.get_submodule("network").state_dict()
        # No node uses batch normalisation's count of batches, and a runtime would warn of it.
        weights = {n: t.numpy() for n, t in state.items() if not n.endswith("num_batches_tracked")}
        return keep_weights(around_network(to_onnx(self._network)), weights)


class OwnSignalNetwork(SignalNetwork[OwnSignalSettings]):
    """A user's module, built as `network(channels, **arguments)`. With `init`, the file's
    arguments are the defaults."""

    settings_type = OwnSignalSettings

    def __init__(self, network: type[nn.Module], /, **settings: Any) -> None:
        super().__init__(**settings)
        stored = self.start.provenance.get("settings", {}) if self.start else {}
        self._kind, self._arguments = network, stored.get("arguments", {}) | self.settings.arguments
        try:
            inspect.signature(network).bind(1, **self._arguments)
        except TypeError as error:
            name = network.__name__
            raise VdnetError(
                f"{name} cannot be built as {name}(channels, **arguments): {error}."
            ) from error

    def layers(self, channels: int, settings: OwnSignalSettings) -> nn.Module:
        import torch

        from vdnet.models.networks.signal_task import CROP

        network = self._kind(channels, **self._arguments)
        with torch.no_grad():  # Lazy layers get their weights from a first batch.
            network.eval()(torch.zeros(2, channels, CROP))
        return network.train()

    def describe(self) -> dict[str, Any]:
        plain = self.settings.model_dump(mode="json", exclude={"arguments"})
        return plain | {"arguments": self._arguments}
