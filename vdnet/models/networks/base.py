"""The base classes and the settings of the models that train a torch network."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from pydantic import Field

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, Input, Trace, WholeSignal, Window
from vdnet.models.protocol import Classifier, Examples, LabelledSignal, Learner, SignalModel
from vdnet.models.starting_weights import StartingFile, store_weights
from vdnet.recording import Floats
from vdnet.settings import Settings

if TYPE_CHECKING:
    import onnx
    from torch import Tensor, nn

    from vdnet.models.networks.batches import Batch, Batches
    from vdnet.models.networks.training import Fit, Task

_SMALL_COHORT = 30
"""Up to this many training patients, the default regularisation is at its strongest."""
FINE_TUNING = {"learning_rate": 0.0003, "min_steps": 200, "blanking": 0.0}
"""The defaults that differ with `init`. docs/models.md says how they were chosen."""


class TrainingSettings(Settings):
    """How any network trains."""

    init: str | None = None
    """A detector file whose weights training starts from, or `shipped`."""
    epochs: float = Field(default=16, gt=0)
    min_steps: int = Field(default=500, ge=1)
    """Small datasets get at least this many batches, however few `epochs` would give."""
    batch_size: int = Field(default=256, ge=2)
    learning_rate: float = Field(default=0.006, gt=0)
    weight_decay: float = Field(default=0.05, ge=0)
    loss: Any = None
    """The user's loss function, or its import path. None is binary cross-entropy."""
    augment: bool = True
    stretch: float | None = Field(default=None, ge=0, le=1)
    """How far augmentation changes the tempo: the standard deviation of the factor's logarithm.
    This, `blanking` and `dropout` default to values that fall with the number of patients."""

    def steps(self, rows: float) -> int:
        """Return the number of batches to train on, if one epoch has that many rows."""
        return max(self.min_steps, round(self.epochs * rows / self.batch_size))


class WindowSettings(TrainingSettings):
    """What a network on windows sees."""

    context_s: float = Field(default=25.6, ge=1, le=120)
    channels: tuple[Trace, ...] = Field(
        default=("waveform", "compressions", "noise", "step"), min_length=1
    )
    blanking: float | None = Field(default=None, ge=0, lt=1)
    """How often training hides a channel other than the waveform."""


class SignalSettings(TrainingSettings):
    """How a network that reads the whole signal trains.

    A batch holds crops of 96 s, and an epoch as many as the training time would fill.
    """

    epochs: float = Field(default=30, gt=0)
    min_steps: int = Field(default=1000, ge=1)
    batch_size: int = Field(default=16, ge=2)


class UserNetworkSettings(WindowSettings):
    arguments: dict[str, Any] = Field(default_factory=dict)
    """What the module is built with, after `channels` and `length`."""


class UserSignalSettings(SignalSettings):
    arguments: dict[str, Any] = Field(default_factory=dict)
    """What the module is built with, after `channels`."""


S = TypeVar("S", bound=TrainingSettings)
G = TypeVar("G", bound=SignalSettings)
W = TypeVar("W", bound=WindowSettings)


def check_network(model: object) -> None:
    """Raise an error if a model has a user's network or loss with one of the usual mistakes."""
    if isinstance(model, Network):
        model._check()


class TorchModel(Learner):
    """A model whose `fit` leaves a trained torch module. The device affects its scores."""

    uses_validation = True
    _network: Any

    def weights(self) -> Arrays:
        """Return the `state_dict` of the trained layers, without any scaling around them."""
        layers = getattr(self._network, "network", self._network)
        return {name: tensor.numpy() for name, tensor in layers.state_dict().items()}


class TorchClassifier(TorchModel, Classifier):
    """A `TorchModel` whose module takes `inputs` in their order, and gives a logit a row."""

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import inference

        return inference.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.networks import inference

        return store_weights(inference.to_onnx(self._network, self.inputs), self.weights())


class Network(TorchModel, Generic[S]):
    """A model that trains a torch module in the Lightning loop.

    A subclass names its settings and its inputs, and builds its module.
    """

    settings_type: type[S]
    architecture_settings: ClassVar[tuple[str, ...]] = ()
    """The settings that give the weights their shape and meaning. `init` brings its own."""

    def __init__(self, **settings: Any) -> None:
        self.settings = self.settings_type.parse(settings, "settings")
        self.start = StartingFile.read(self.settings.init) if self.settings.init else None
        if self.start:
            self.settings = self._for_fine_tuning(self.start, settings)

    def _for_fine_tuning(self, start: StartingFile, given: dict[str, Any]) -> S:
        """Complete the given settings with the file's architecture and the fine-tuning defaults."""
        stored = start.provenance.get("settings", {})
        shape = {key: stored[key] for key in self.architecture_settings if key in stored}
        known = self.settings_type.model_fields
        defaults = {key: value for key, value in FINE_TUNING.items() if key in known}
        settings = self.settings_type.parse(defaults | shape | given, "settings")
        for key, value in settings.model_dump(mode="json", include=set(shape)).items():
            if value != shape[key]:
                raise VdnetError(
                    f"{key} is {value}, but {shape[key]} in init's weights. Leave it out."
                )
        return settings

    def _check(self) -> None:
        """Try out whatever part of the model is the user's code."""
        if self.settings.loss is not None:
            from vdnet.models.networks import training

            training.check_loss(training.load_loss(self.settings.loss))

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

    @abstractmethod
    def _batches(self, train: Any, validation: Any, settings: S) -> tuple[Batches, Batch | None]:
        """Return the batches to train on, and all the validation data as one batch."""

    def prepare(self, train: Any, validation: Any) -> tuple[Task, Batches, Batch | None]:
        """Return a new module as a Lightning task, followed by the results of `_batches`."""
        from vdnet.models.networks import training

        patients = train.patients if isinstance(train, Examples) else [s.patient for s in train]
        settings = self._with_default_regularisation(len(set(patients)))
        module, augment = self.build_module(settings)
        if self.start:
            layers = module.get_submodule("network")
            training.load_weights(layers, self.start.weights, f"init: {self.start.path}")
        batches, held_out = self._batches(train, validation, settings)
        adamw = partial(training.adamw, settings.learning_rate, settings.weight_decay, len(batches))
        loss = training.load_loss(settings.loss)
        task = training.Task(module, loss, adamw, augment if settings.augment else None)
        if self.start:
            training.freeze_statistics(task)
        return task, batches, held_out

    def fit(self, train: Any, validation: Any, seed: int) -> None:
        from vdnet.models.networks import inference

        self._check()
        with inference.one_thread(seed):
            task, batches, held_out = self.prepare(train, validation)
            self.history, self.training_facts = self._train(task, batches, held_out)
        self._network = task.network

    def _train(self, task: Task, batches: Batches, validation: Batch | None) -> Fit:
        from vdnet.models.networks import training

        return training.run(task, batches, validation)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain data, except for those that may hold the user's objects."""
        objects = {key: value for key, value in self.settings if key in ("loss", "arguments")}
        given = {key: value for key, value in objects.items() if value is not None}
        return self.settings.model_dump(mode="json", exclude=set(objects)) | given


class CandidateNetwork(Network[S], TorchClassifier):
    """A network that judges the front end's candidates."""

    def _batches(
        self, train: Examples, validation: Examples | None, settings: S
    ) -> tuple[Batches, Batch | None]:
        from vdnet.models.networks.batches import Batches, tensors

        def data(examples: Examples) -> Batch:
            inputs = (examples.inputs[name] for name in self.inputs)
            return tensors(*inputs, examples.labels, examples.weights)

        batches = Batches(data(train), settings.batch_size, settings.steps(len(train)))
        return batches, data(validation) if validation else None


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
        from vdnet.models.networks.batches import augment
        from vdnet.models.networks.inference import Scaled

        channels, length = self.inputs["window"].shape
        layers = self.build_layers(channels, length, settings)
        return (
            Scaled(layers, settings.channels, settings.blanking or 0),
            partial(augment, channels=settings.channels, stretch=settings.stretch or 0),
        )


class SignalNetwork(Network[G], SignalModel):
    """A network that scores every moment. A subclass only builds its layers."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.inputs = {"impedance": WholeSignal()}

    @abstractmethod
    def build_layers(self, channels: int, settings: G) -> nn.Module:
        """Return a new module from (batch, channels, length) to one logit for each sample."""

    def build_module(self, settings: G) -> tuple[nn.Module, Any]:
        from vdnet.models.networks.batches import vary_gains
        from vdnet.models.networks.inference import PerSample
        from vdnet.models.signal_graph import CHANNELS

        return PerSample(self.build_layers(len(CHANNELS), settings)), vary_gains

    def _batches(
        self,
        train: Sequence[LabelledSignal],
        validation: Sequence[LabelledSignal] | None,
        settings: G,
    ) -> tuple[Batches, Batch | None]:
        from vdnet.models.networks.batches import CROP_S, Crops

        held_out = Crops(validation, size=0, steps=0).for_validation() if validation else None
        steps = settings.steps(sum(signal.scored_s for signal in train) / CROP_S)
        stretch = settings.stretch if settings.augment and settings.stretch else 0.0
        return Crops(train, settings.batch_size, steps, stretch), held_out

    def find_peaks(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import inference

        return inference.find_peaks(self._network, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        """Return a graph from `impedance` and `fs` to the scores and the times of all peaks."""
        from vdnet.models.networks import inference

        # No node uses batch normalisation's count of batches, and a runtime would warn of it.
        used = {n: w for n, w in self.weights().items() if not n.endswith("num_batches_tracked")}
        return store_weights(inference.signal_network_to_onnx(self._network), used)
