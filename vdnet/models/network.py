"""The base classes of the models that train a torch network.

Torch is slow to import, so these modules import it, and `networks`, only inside their methods.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, Input, Window
from vdnet.models.networks.hyperparameters import TrainingSettings, WindowSettings
from vdnet.models.networks.losses import load_loss
from vdnet.models.protocol import Classifier, Examples
from vdnet.models.starting_weights import StartingFile, store_weights
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx
    from torch import Tensor, nn

    from vdnet.models.networks.training import Batches, Task

S = TypeVar("S", bound=TrainingSettings)
W = TypeVar("W", bound=WindowSettings)
_SMALL_COHORT = 30
"""Up to this many training patients, the default regularisation is at its strongest."""
_FINE_TUNING = {"learning_rate": 0.0003, "min_steps": 200, "blanking": 0.0}
"""The defaults that differ with `init`. docs/networks.md says how they were chosen."""


def check_network(model: object) -> None:
    """Raise an error if a model has a user's network or loss with one of the usual mistakes."""
    if isinstance(model, Network):
        model._check()


class Network(Classifier, Generic[S]):
    """A classifier that trains a torch module in the Lightning loop.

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

    def prepare(self, train: Examples, validation: Examples | None) -> tuple[Task, Batches]:
        """Return a new module as a Lightning task, and the batches to train it on."""
        from vdnet.models.networks import candidate_task

        module, augment, settings = self._initialise(len(set(train.patients)))
        return candidate_task.prepare(module, augment, settings, self.inputs, train, validation)

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models.networks import training

        self._check()
        with training.one_thread(seed):
            task, batches = self.prepare(train, validation)
            self.history = training.run(task, batches)
        self._network = task.network

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import inference

        return inference.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.networks import inference

        state = self._network.get_submodule("network").state_dict()
        weights = {name: tensor.numpy() for name, tensor in state.items()}
        return store_weights(inference.to_onnx(self._network, self.inputs), weights)

    def describe(self) -> dict[str, Any]:
        return self.settings.described()


class WindowNetwork(Network[W]):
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
        from vdnet.models.networks.augmentation import augment
        from vdnet.models.networks.scaling import Scaled

        channels, length = self.inputs["window"].shape
        layers = self.build_layers(channels, length, settings)
        return (
            Scaled(layers, settings.channels, settings.blanking or 0),
            partial(augment, channels=settings.channels, stretch=settings.stretch or 0),
        )
