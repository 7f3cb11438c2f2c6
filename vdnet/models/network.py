"""Any torch network as a classifier. Torch stays out of the process until it trains."""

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
from vdnet.models.starting_weights import StartingFile, keep_weights
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx
    from torch import Tensor, nn

    from vdnet.models.networks.training import Batches, Task

S = TypeVar("S", bound=TrainingSettings)
W = TypeVar("W", bound=WindowSettings)
_SMALL_COHORT = 30
_FINE_TUNING = {"learning_rate": 0.0003, "min_steps": 200, "blanking": 0.0}
"""The defaults that differ with `init`. docs/networks.md says how they were chosen."""


def check_network(model: object) -> None:
    """Raise an error if a model has a user's network or loss with one of the usual mistakes."""
    if check := getattr(model, "_check", None):
        check()


class Network(Classifier, Generic[S]):
    """A classifier that trains a torch module in the Lightning loop.

    A subclass names its settings and its inputs, and builds its module.
    """

    uses_validation = True
    _uses_device = True
    settings_type: type[S]
    shaping: ClassVar[tuple[str, ...]] = ()
    """The settings that give weights their shape and meaning, and so come with `init`."""

    def __init__(self, **settings: Any) -> None:
        self.settings = self.settings_type.parse(settings, "settings")
        self.start = StartingFile.read(self.settings.init) if self.settings.init else None
        if self.start:
            self.settings = self._for_fine_tuning(self.start, settings)
        self.loss = None if self.settings.loss is None else load_loss(self.settings.loss)

    def _for_fine_tuning(self, start: StartingFile, given: dict[str, Any]) -> S:
        """The given settings, over the shape of the starting weights and gentler defaults."""
        stored = start.provenance.get("settings", {})
        shape = {key: stored[key] for key in self.shaping if key in stored}
        gentle = {k: v for k, v in _FINE_TUNING.items() if k in self.settings_type.model_fields}
        settings = self.settings_type.parse(gentle | shape | given, "settings")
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
    def module(self, settings: S) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
        """A new module from `inputs`, in their order, to logits; and how to augment the first.

        The module scales its inputs, and has all its weights in a part named `network`.
        """

    def _regularised(self, patients: int) -> S:
        """The settings with default regularisation filled in, which is weaker for more patients."""
        smallness = min(1, _SMALL_COHORT / patients)
        spread = 0.3 * math.sqrt(smallness)
        defaults = {"dropout": spread, "stretch": spread, "blanking": 0.5 * smallness}
        unset = {k: v for k, v in defaults.items() if getattr(self.settings, k, 0) is None}
        return self.settings.model_copy(update=unset)

    def _starting_point(self, patients: int) -> tuple[nn.Module, Callable[[Tensor], Tensor], S]:
        """A new module with any starting weights, its augmentation, and its training settings."""
        from vdnet.models.networks.training import load_weights

        settings = self._regularised(patients)
        module, augment = self.module(settings)
        if self.start:
            layers = module.get_submodule("network")
            load_weights(layers, self.start.weights, f"init: {self.start.path}")
        return module, augment, settings

    def prepare(self, train: Examples, validation: Examples | None) -> tuple[Task, Batches]:
        """A new module as a Lightning task, and the batches to train it on."""
        from vdnet.models.networks import candidate_task

        start = self._starting_point(len(set(train.patients)))
        return candidate_task.prepare(*start, self.inputs, train, validation)

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models.networks import training

        self._check()
        with training.one_thread(seed):
            task, batches = self.prepare(train, validation)
            self.history = training.run(task, batches)
        self._network = task.network

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models.networks import training

        return training.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.networks import training

        state = self._network.get_submodule("network").state_dict()
        weights = {name: tensor.numpy() for name, tensor in state.items()}
        return keep_weights(training.to_onnx(self._network, self.inputs), weights)

    def describe(self) -> dict[str, Any]:
        return self.settings.described()


class WindowNetwork(Network[W]):
    """A network on the signal around each candidate. A subclass only builds its layers."""

    shaping: ClassVar[tuple[str, ...]] = ("context_s", "channels")

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.inputs: dict[str, Input] = {
            "window": Window(channels=self.settings.channels, context_s=self.settings.context_s)
        }

    @abstractmethod
    def layers(self, channels: int, length: int, settings: W) -> nn.Module:
        """A new module that takes `inputs` in their order, and returns a logit for each row."""

    def module(self, settings: W) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
        from vdnet.models.networks.augmentation import augment
        from vdnet.models.networks.scaling import Scaled

        channels, length = self.inputs["window"].shape
        layers = self.layers(channels, length, settings)
        return (
            Scaled(layers, settings.channels, settings.blanking or 0),
            partial(augment, channels=settings.channels, stretch=settings.stretch or 0),
        )
