"""The wrappers that make a model of a user's plain `torch.nn.Module`."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.models.network import WindowNetwork
from vdnet.models.networks.hyperparameters import UserNetworkSettings, UserSignalSettings
from vdnet.models.signal_network import SignalNetwork
from vdnet.models.starting_weights import StartingFile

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
        from vdnet.models.signal_graph.channels import CHANNELS

        sample = random_batch(len(CHANNELS), length)
        sample[:, -1] = 1
        return sample

    def _check(self) -> None:
        from vdnet.models.networks.checks import check_logit_per_sample, check_module
        from vdnet.models.networks.signal_task import CROP
        from vdnet.models.signal_graph.channels import LENGTH_MULTIPLE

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
