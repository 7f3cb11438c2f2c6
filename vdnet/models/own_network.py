"""A user's plain `torch.nn.Module` as a model."""

from __future__ import annotations

import copy
import inspect
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.models.network import WindowNetwork
from vdnet.models.networks.hyperparameters import OwnNetworkSettings

if TYPE_CHECKING:
    from torch import Tensor, nn


class OwnNetwork(WindowNetwork[OwnNetworkSettings]):
    """Trains a module that is built as `network(channels, length, **arguments)`.

    With `init`, the arguments in that file are the defaults.
    """

    settings_type = OwnNetworkSettings

    def __init__(self, network: type[nn.Module], /, **settings: Any) -> None:
        super().__init__(**settings)
        stored = self.start.provenance.get("settings", {}) if self.start else {}
        self._module_class = network
        self._arguments = stored.get("arguments", {}) | self.settings.arguments
        try:
            inspect.signature(network).bind(*self.inputs["window"].shape, **self._arguments)
        except TypeError as error:
            name = network.__name__
            raise VdnetError(
                f"{name} cannot be built as {name}(channels, length, **arguments): {error}."
            ) from error

    def layers(self, channels: int, length: int, settings: OwnNetworkSettings) -> nn.Module:
        import torch

        # An argument may be a module, which must not carry what it learns into the next fit.
        network = self._module_class(channels, length, **copy.deepcopy(self._arguments))
        with torch.no_grad():  # Lazy layers get their weights from a first batch.
            network.eval()(self._sample())
        return network.train()

    def _sample(self) -> Tensor:
        """A batch of random windows. As in real ones, the envelopes are never negative."""
        import torch

        from vdnet.models.networks.checks import random_batch

        sample = random_batch(*self.inputs["window"].shape)
        is_envelope = torch.tensor([[channel in ENVELOPES] for channel in self.settings.channels])
        return torch.where(is_envelope, sample.abs(), sample)

    def _check(self) -> None:
        from vdnet.models.networks.checks import check_module

        super()._check()
        settings = self._regularised(patients=1)
        check_module(lambda: self.module(settings)[0], self._sample(), self._module_class.__name__)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"arguments": self._arguments}
