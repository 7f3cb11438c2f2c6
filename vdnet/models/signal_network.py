"""The base class of networks that read the whole signal, with no front end or candidates."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, WholeSignal
from vdnet.models.network import Network
from vdnet.models.networks.hyperparameters import SignalSettings
from vdnet.models.protocol import LabelledSignal
from vdnet.models.starting_weights import store_weights
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx
    from torch import nn

    from vdnet.models.networks.training import Batches, Task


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
    def build_layers(self, channels: int, settings: S) -> nn.Module:
        """Return a new module from (batch, channels, length) to one logit for each sample."""

    def build_module(self, settings: S) -> tuple[nn.Module, Any]:
        from vdnet.models.networks.signal_task import PerSample, vary_gains
        from vdnet.models.signal_graph.channels import CHANNELS

        return PerSample(self.build_layers(len(CHANNELS), settings)), vary_gains

    def prepare(  # type: ignore[override]
        self, train: Sequence[LabelledSignal], validation: Sequence[LabelledSignal] | None
    ) -> tuple[Task, Batches]:
        from vdnet.models.networks import signal_task

        patients = len({signal.patient for signal in train})
        module, augment, settings = self._initialise(patients)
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
        """Return a graph from `impedance` and `fs` to the scores and the times of all peaks."""
        import torch

        from vdnet.models.networks.inference import export
        from vdnet.models.networks.signal_task import CROP
        from vdnet.models.signal_graph.channels import CHANNELS, LENGTH_MULTIPLE
        from vdnet.models.signal_graph.complete import around_network

        length = LENGTH_MULTIPLE * torch.export.Dim("blocks", min=1)
        graph = export(
            self._network,
            (torch.zeros(1, len(CHANNELS), CROP),),
            free_axis=2,
            dynamic_shapes=({2: length},),
            optimize=False,  # Unfolded, the graph's weights also serve for fine-tuning.
        )
        state = self._network.get_submodule("network").state_dict()
        # No node uses batch normalisation's count of batches, and a runtime would warn of it.
        weights = {n: t.numpy() for n, t in state.items() if not n.endswith("num_batches_tracked")}
        return store_weights(around_network(graph), weights)
