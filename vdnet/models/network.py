"""The models that train a torch network: on candidates or on the whole signal, ours or a user's."""

from __future__ import annotations

import copy
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.frontend.inputs import Arrays, Input, WholeSignal, Window
from vdnet.models.hyperparameters import (
    SignalSettings,
    TrainingSettings,
    UserNetworkSettings,
    UserSignalSettings,
    WindowSettings,
)
from vdnet.models.networks.candidate_task import load_loss
from vdnet.models.protocol import Classifier, Examples, LabelledSignal, Learner, SignalModel
from vdnet.models.starting_weights import StartingFile, store_weights
from vdnet.recording import Floats

# The base classes of the models that train a torch network.
#
# Torch is slow to import, so these modules import it, and `networks`, only inside their methods.

if TYPE_CHECKING:
    import onnx
    from torch import Tensor, nn

    from vdnet.models.networks.training import Batches, Task

S = TypeVar("S", bound=TrainingSettings)
G = TypeVar("G", bound=SignalSettings)
W = TypeVar("W", bound=WindowSettings)
_SMALL_COHORT = 30
"""Up to this many training patients, the default regularisation is at its strongest."""
_FINE_TUNING = {"learning_rate": 0.0003, "min_steps": 200, "blanking": 0.0}
"""The defaults that differ with `init`. docs/models.md says how they were chosen."""


def check_network(model: object) -> None:
    """Raise an error if a model has a user's network or loss with one of the usual mistakes."""
    if isinstance(model, Network):
        model._check()


class Network(Learner, Generic[S]):
    """A model that trains a torch module in the Lightning loop.

    A subclass names its settings and its inputs, and builds its module.
    """

    uses_validation = True
    _uses_device = True
    settings_type: type[S]
    architecture_settings: ClassVar[tuple[str, ...]] = ()
    """The settings that give the weights their shape and meaning. `init` brings its own."""

    def __init__(self, **settings: Any) -> None:
        self.settings = self.settings_type.parse(settings, "settings")
        self.start = StartingFile.read(self.settings.init) if self.settings.init else None
        if self.start:
            self.settings = self._for_fine_tuning(self.start, settings)
        self.loss = None if self.settings.loss is None else load_loss(self.settings.loss)

    def _for_fine_tuning(self, start: StartingFile, given: dict[str, Any]) -> S:
        """Complete the given settings with the file's architecture and the fine-tuning defaults."""
        stored = start.provenance.get("settings", {})
        shape = {key: stored[key] for key in self.architecture_settings if key in stored}
        known = self.settings_type.model_fields
        defaults = {key: value for key, value in _FINE_TUNING.items() if key in known}
        settings = self.settings_type.parse(defaults | shape | given, "settings")
        for key, value in settings.model_dump(mode="json", include=set(shape)).items():
            if value != shape[key]:
                raise VdnetError(
                    f"{key} is {value}, but {shape[key]} in init's weights. Leave it out."
                )
        return settings

    def _check(self) -> None:
        """Try out whatever part of the model is the user's code."""
        if self.loss is not None:
            from vdnet.models.networks.checks import check_loss

            check_loss(self.loss)

    @abstractmethod
    def build_module(self, settings: S) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
        """Return a new module, and the function that augments a batch of its first input.

        The module takes `inputs` in their order, scales them, and returns logits. All its weights
        must be in a submodule named `network`.
        """

    def _with_default_regularisation(self, patients: int) -> S:
        """Fill in the regularisation that was left unset. More patients need less of it."""
        smallness = min(1, _SMALL_COHORT / patients)
        spread = 0.3 * math.sqrt(smallness)
        defaults = {"dropout": spread, "stretch": spread, "blanking": 0.5 * smallness}
        unset = {k: v for k, v in defaults.items() if getattr(self.settings, k, 0) is None}
        return self.settings.model_copy(update=unset)

    def _initialise(self, patients: int) -> tuple[nn.Module, Callable[[Tensor], Tensor], S]:
        """Return a new module with any starting weights, its augmentation, and its settings."""
        from vdnet.models.networks.training import load_weights

        settings = self._with_default_regularisation(patients)
        module, augment = self.build_module(settings)
        if self.start:
            layers = module.get_submodule("network")
            load_weights(layers, self.start.weights, f"init: {self.start.path}")
        return module, augment, settings

    @abstractmethod
    def prepare(self, train: Any, validation: Any) -> tuple[Task, Batches]:
        """Return a new module as a Lightning task, and the batches to train it on."""

    def fit(self, train: Any, validation: Any, seed: int) -> None:
        from vdnet.models.networks import training

        self._check()
        with training.one_thread(seed):
            task, batches = self.prepare(train, validation)
            self.history = training.run(task, batches)
        self._network = task.network

    def describe(self) -> dict[str, Any]:
        return self.settings.described()


class CandidateNetwork(Network[S], Classifier):
    """A network that judges the front end's candidates."""

    def prepare(self, train: Examples, validation: Examples | None) -> tuple[Task, Batches]:
        from vdnet.models.networks import candidate_task

        module, augment, settings = self._initialise(len(set(train.patients)))
        return candidate_task.prepare(module, augment, settings, self.inputs, train, validation)

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import inference

        return inference.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.networks import inference

        state = self._network.get_submodule("network").state_dict()
        weights = {name: tensor.numpy() for name, tensor in state.items()}
        return store_weights(inference.to_onnx(self._network, self.inputs), weights)


class WindowNetwork(CandidateNetwork[W]):
    """A network on the signal around each candidate. A subclass only builds its layers."""

    architecture_settings: ClassVar[tuple[str, ...]] = ("context_s", "channels")

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.inputs: dict[str, Input] = {
            "window": Window(channels=self.settings.channels, context_s=self.settings.context_s)
        }

    @abstractmethod
    def build_layers(self, channels: int, length: int, settings: W) -> nn.Module:
        """Return a new module that takes `inputs` in their order, and gives a logit a row."""

    def build_module(self, settings: W) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
        from vdnet.models.networks.candidate_task import Scaled, augment

        channels, length = self.inputs["window"].shape
        layers = self.build_layers(channels, length, settings)
        return (
            Scaled(layers, settings.channels, settings.blanking or 0),
            partial(augment, channels=settings.channels, stretch=settings.stretch or 0),
        )


# The base class of networks that read the whole signal, with no front end or candidates.

if TYPE_CHECKING:
    import onnx
    from torch import nn

    from vdnet.models.networks.training import Batches, Task


class SignalNetwork(Network[G], SignalModel):
    """A network that scores every moment. A subclass only builds its layers."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.inputs = {"impedance": WholeSignal()}

    @abstractmethod
    def build_layers(self, channels: int, settings: G) -> nn.Module:
        """Return a new module from (batch, channels, length) to one logit for each sample."""

    def build_module(self, settings: G) -> tuple[nn.Module, Any]:
        from vdnet.models.networks.signal_task import PerSample, vary_gains
        from vdnet.models.signal_graph import CHANNELS

        return PerSample(self.build_layers(len(CHANNELS), settings)), vary_gains

    def prepare(
        self, train: Sequence[LabelledSignal], validation: Sequence[LabelledSignal] | None
    ) -> tuple[Task, Batches]:
        from vdnet.models.networks import signal_task

        patients = len({signal.patient for signal in train})
        module, augment, settings = self._initialise(patients)
        return signal_task.prepare(module, augment, settings, train, validation)

    def find_peaks(self, inputs: Arrays) -> Floats:
        import torch

        from vdnet.models.networks.training import one_thread
        from vdnet.models.signal_graph import channels_of, peaks_of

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
        from vdnet.models.signal_graph import CHANNELS, LENGTH_MULTIPLE, around_network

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


# The wrappers that make a model of a user's plain `torch.nn.Module`.

if TYPE_CHECKING:
    from torch import Tensor, nn


class _ModuleFactory:
    """Builds a user's module, anew for each fit.

    Args:
        module_class: The user's class.
        size_names: The names of the sizes that its constructor takes first.
        arguments: The keyword arguments that it takes after them.
        start: The file that training starts from. Its arguments are the defaults.
    """

    def __init__(
        self,
        module_class: type[nn.Module],
        size_names: tuple[str, ...],
        arguments: Mapping[str, Any],
        start: StartingFile | None,
    ) -> None:
        stored = start.provenance.get("settings", {}) if start else {}
        self.arguments = {**stored.get("arguments", {}), **arguments}
        self.name, self._module_class = module_class.__name__, module_class
        try:
            inspect.signature(module_class).bind(*size_names, **self.arguments)
        except TypeError as error:
            call = f"{self.name}({', '.join(size_names)}, **arguments)"
            raise VdnetError(f"{self.name} cannot be built as {call}: {error}.") from error

    def build(self, *sizes: int, sample: Tensor) -> nn.Module:
        """Build a module and run it on `sample`, from which any lazy layers get their sizes."""
        import torch

        # An argument may be a module, which must not carry what it learns into the next fit.
        network = self._module_class(*sizes, **copy.deepcopy(self.arguments))
        with torch.no_grad():
            network.eval()(sample)
        return network.train()


class UserNetwork(WindowNetwork[UserNetworkSettings]):
    """Trains a module that is built as `network(channels, length, **arguments)`."""

    settings_type = UserNetworkSettings

    def __init__(self, network: type[nn.Module], /, **settings: Any) -> None:
        super().__init__(**settings)
        self._factory = _ModuleFactory(
            network, ("channels", "length"), self.settings.arguments, self.start
        )

    def build_layers(self, channels: int, length: int, settings: UserNetworkSettings) -> nn.Module:
        return self._factory.build(channels, length, sample=self._sample())

    def _sample(self) -> Tensor:
        """Return a batch of random windows. As in real ones, the envelopes are never negative."""
        import torch

        from vdnet.models.networks.checks import random_batch

        sample = random_batch(*self.inputs["window"].shape)
        is_envelope = torch.tensor([[channel in ENVELOPES] for channel in self.settings.channels])
        return torch.where(is_envelope, sample.abs(), sample)

    def _check(self) -> None:
        from vdnet.models.networks.checks import check_module

        super()._check()
        settings = self._with_default_regularisation(patients=1)
        check_module(lambda: self.build_module(settings)[0], self._sample(), self._factory.name)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"arguments": self._factory.arguments}


class UserSignalNetwork(SignalNetwork[UserSignalSettings]):
    """Trains a module that is built as `network(channels, **arguments)`."""

    settings_type = UserSignalSettings

    def __init__(self, network: type[nn.Module], /, **settings: Any) -> None:
        super().__init__(**settings)
        self._factory = _ModuleFactory(network, ("channels",), self.settings.arguments, self.start)

    def build_layers(self, channels: int, settings: UserSignalSettings) -> nn.Module:
        from vdnet.models.networks.signal_task import CROP

        return self._factory.build(channels, sample=self._sample(CROP))

    def _sample(self, length: int) -> Tensor:
        """Return a batch of random signals, whose last channel marks them as usable."""
        from vdnet.models.networks.checks import random_batch
        from vdnet.models.signal_graph import CHANNELS

        sample = random_batch(len(CHANNELS), length)
        sample[:, -1] = 1
        return sample

    def _check(self) -> None:
        from vdnet.models.networks.checks import check_logit_per_sample, check_module
        from vdnet.models.networks.signal_task import CROP
        from vdnet.models.signal_graph import LENGTH_MULTIPLE

        def build() -> nn.Module:
            return self.build_module(self.settings)[0]

        super()._check()
        samples = [self._sample(length) for length in (CROP, LENGTH_MULTIPLE, 2 * CROP)]
        check_logit_per_sample(
            lambda: build().get_submodule("network"), samples, self._factory.name
        )
        check_module(build, samples[0], self._factory.name)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"arguments": self._factory.arguments}
