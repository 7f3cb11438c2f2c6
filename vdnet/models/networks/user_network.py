"""Making a model of a user's torch module, and finding its usual mistakes before it trains.

Each check watches what a throwaway copy does with a small batch. None goes by the types of its
layers, so a sigmoid that gates, batch normalisation and dropout all pass.
"""

from __future__ import annotations

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.models.networks.base import (
    FINE_TUNING,
    Network,
    SignalNetwork,
    UserNetworkSettings,
    UserSignalSettings,
    WindowNetwork,
)
from vdnet.models.networks.batches import CROP, Batch, Batches
from vdnet.models.networks.inference import evaluating, explain_errors, one_thread, quiet
from vdnet.models.signal_graph import CHANNELS, LENGTH_MULTIPLE

if TYPE_CHECKING:
    from vdnet.models.networks.training import Fit, Task

Build = Callable[[], nn.Module]

_SAMPLE_ROWS = 7
"""This differs from the usual numbers of channels and units, so that mixed-up axes show."""
_JITTER = 0.01
"""Added to a copy's weights at random, since a layer that starts at zero hides all before it."""
_ROUNDING = 1e-3
"""Relative differences up to this may be rounding, which changes with the size of a batch."""
_CONFIDENT_LOGIT = 2.0
"""A probability of 0.88. A network must be able to reach it, and its negative."""
_PUSH_ATTEMPTS, _PUSH_STEPS = 3, 20


class _UserModule(Network[Any]):
    """Builds a user's module, anew for each fit. The arguments in `init`'s file are defaults."""

    size_names: ClassVar[tuple[str, ...]]
    """The sizes that the module's constructor takes first."""

    def __init__(self, module_class: type[nn.Module], /, **settings: Any) -> None:
        super().__init__(**settings)
        stored = self.start.provenance.get("settings", {}) if self.start else {}
        self._arguments = {**stored.get("arguments", {}), **self.settings.arguments}
        self._name, self._module_class = module_class.__name__, module_class
        # By name, since Lightning is slow to import and comes in two packages.
        self._is_lightning = any(c.__name__ == "LightningModule" for c in module_class.__mro__)
        self._replaced: list[str] = []
        if self._is_lightning:
            from vdnet.models.networks.lightning import check_hooks

            defaults = dict(self.settings_type()) | (FINE_TUNING if self.start else {})
            self._replaced = check_hooks(module_class, settings, defaults)
        try:
            inspect.signature(module_class).bind(*self.size_names, **self._arguments)
        except TypeError as error:
            call = f"{self._name}({', '.join(self.size_names)}, **arguments)"
            raise VdnetError(f"{self._name} cannot be built as {call}: {error}.") from error

    @abstractmethod
    def _sample(self) -> Tensor:
        """Return a batch of random inputs."""

    def _new_layers(self, *sizes: int) -> nn.Module:
        """Build the module and run it once, so that any lazy layers get their sizes."""
        # An argument may be a module, which must not carry what it learns into the next fit.
        network = self._module_class(*sizes, **copy.deepcopy(self._arguments))
        with evaluating(network):
            network(self._sample())
        return network if self._is_lightning else network.train()  # Lightning keeps layers' modes.

    def _check(self) -> None:
        super()._check()
        settings = self._with_default_regularisation(patients=1)
        _check_module(lambda: self.build_module(settings)[0], self._sample(), self._name)

    def _train(self, task: Task, batches: Batches, validation: Batch | None) -> Fit:
        from vdnet.models.networks import lightning

        if self._is_lightning:
            return lightning.run(task, batches, validation, self.settings)
        return super()._train(task, batches, validation)

    def describe(self) -> dict[str, Any]:
        settings = super().describe() | {"arguments": self._arguments}
        return {key: value for key, value in settings.items() if key not in self._replaced}


class UserNetwork(_UserModule, WindowNetwork[UserNetworkSettings]):
    """Trains a module that is built as `network(channels, length, **arguments)`."""

    settings_type = UserNetworkSettings
    size_names = ("channels", "length")

    def build_layers(self, channels: int, length: int, settings: UserNetworkSettings) -> nn.Module:
        return self._new_layers(channels, length)

    def _sample(self) -> Tensor:
        """Return a batch of random windows. As in real ones, the envelopes are never negative."""
        sample = _random_batch(*self.inputs["window"].shape)
        is_envelope = torch.tensor([[channel in ENVELOPES] for channel in self.settings.channels])
        return torch.where(is_envelope, sample.abs(), sample)


class UserSignalNetwork(_UserModule, SignalNetwork[UserSignalSettings]):
    """Trains a module that is built as `network(channels, **arguments)`."""

    settings_type = UserSignalSettings
    size_names = ("channels",)

    def build_layers(self, channels: int, settings: UserSignalSettings) -> nn.Module:
        return self._new_layers(channels)

    def _sample(self, length: int = CROP) -> Tensor:
        """Return a batch of random signals, whose last channel marks them as usable."""
        sample = _random_batch(len(CHANNELS), length)
        sample[:, -1] = 1
        return sample

    def _check(self) -> None:
        samples = [self._sample(length) for length in (CROP, LENGTH_MULTIPLE, 2 * CROP)]
        _check_logit_per_sample(lambda: self._new_layers(len(CHANNELS)), samples, self._name)
        super()._check()


def _random_batch(*shape: int) -> Tensor:
    """Return a few rows of noise in that shape, the same at every call."""
    return torch.randn(_SAMPLE_ROWS, *shape, generator=torch.Generator().manual_seed(0))


def _check_module(build: Build, sample: Tensor, name: str) -> None:
    """Raise an error, with the cause and a remedy, if a network's scores could not be trusted.

    `build` makes a new network, which returns a tensor with the batch as its first axis.
    """
    with one_thread(), quiet(), torch.enable_grad():
        with explain_errors(f"{name} fails on a batch of shape {tuple(sample.shape)}"):
            _check_builds_share_nothing(build, name)
            _check_it_can_train(_jittered(build()).train(), sample, name)
        with explain_errors(f"{name} must take a batch of any size, also in eval mode, but fails"):
            network = _jittered(build()).eval()
            _check_it_is_deterministic(network, sample, name)
            _check_rows_are_independent(network, sample, name)
            _check_it_gives_logits(build, sample, name)


def _check_logit_per_sample(build: Build, samples: list[Tensor], name: str) -> None:
    """Raise an error unless a signal network gives one logit for each sample of each batch."""
    for sample in samples:
        rows, _, length = shape = tuple(sample.shape)
        problem = f"{name} must take signals of any length, but fails on a batch of shape {shape}"
        with one_thread(), quiet(), torch.no_grad(), explain_errors(problem):
            logits = build().eval()(sample.clone())
        got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        if got not in ((rows, length), (rows, 1, length)):
            raise VdnetError(
                f"{name} must return one logit a sample, shaped {(rows, length)} or "
                f"{(rows, 1, length)} for a batch of shape {shape}, not {got}. Pad its "
                "convolutions, undo each stride, and end on one channel."
            )


def _trainable(network: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in network.parameters() if weight.requires_grad]


@torch.no_grad()
def _jittered(network: nn.Module) -> nn.Module:
    for weight in _trainable(network):
        weight.add_(_JITTER * torch.randn_like(weight))
    return network


def _nearly_equal(first: Tensor, second: Tensor) -> bool:
    size = max(float(first.abs().max()), _JITTER)
    return float((first - second).abs().max()) <= _ROUNDING * size


def _check_builds_share_nothing(build: Build, name: str) -> None:
    def state(network: nn.Module) -> set[int]:
        """Identify all that training changes: the weights, and the layers with statistics."""
        weights = {weight.data_ptr() for weight in _trainable(network) if weight.numel()}
        return weights | {id(layer) for layer in network.modules() if list(layer.buffers())}

    first, second = build(), build()
    if state(first) & state(second):
        raise VdnetError(
            f"Every {name} shares a layer with the others, so a fold would start from weights "
            "that saw its test patients. Create the layer in __init__, or copy.deepcopy it there."
        )


def _reachable_weights(output: Tensor) -> list[Tensor]:
    """Return the tensors that a gradient would reach from `output`."""
    weights, visited, waiting = [], set(), [output.grad_fn]
    while waiting:
        step = waiting.pop()
        if step is not None and step not in visited:
            visited.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
            if hasattr(step, "variable"):
                weights.append(step.variable)
    return weights


def _check_it_can_train(network: nn.Module, sample: Tensor, name: str) -> None:
    logits = network(sample.clone())
    if not logits.isfinite().all():
        raise VdnetError(
            f"{name} returns NaN or infinity. Look for a logarithm, a root or a division whose "
            "argument can be zero or negative. A channel can be all zeros."
        )
    used = _reachable_weights(logits)
    if not used:
        raise VdnetError(
            f"{name} cannot learn: no gradient reaches its weights. Look for detach(), no_grad(), "
            "argmax, a comparison or a step through numpy, and leave some weights unfrozen."
        )
    registered = set(network.parameters())
    if any(weight not in registered for weight in used):
        raise VdnetError(
            f"{name} uses weights that are not among its parameters(), so they would never be "
            "trained. Create every layer in __init__, and keep several in an nn.ModuleList, not "
            "in a plain list or dictionary."
        )
    logits.sum().backward()


@torch.no_grad()
def _check_it_is_deterministic(network: nn.Module, sample: Tensor, name: str) -> None:
    if not _nearly_equal(network(sample.clone()), network(sample.clone())):
        raise VdnetError(
            f"{name} gives another result each time, even in eval mode. Pass "
            "training=self.training to functional dropout, add noise only while self.training, "
            "and keep no state from one call to the next."
        )


def _influence_on(row: int, network: nn.Module, sample: Tensor) -> Tensor:
    """Return the size of the gradient of one row's output with respect to each row of the batch."""
    batch = sample.clone().requires_grad_()
    output = network(batch.clone())[row].sum()
    (gradient,) = torch.autograd.grad(output, batch, materialize_grads=True)
    return gradient.nan_to_num().abs().flatten(1).sum(dim=1)


def _check_rows_are_independent(network: nn.Module, sample: Tensor, name: str) -> None:
    """Raise an error if a row's result depends on other rows.

    Gradients show a dependence however faint, and comparing values shows one with no gradient.
    """
    middle = len(sample) // 2
    influence = _influence_on(middle, network, sample)
    from_others = influence.sum() - influence[middle]
    if from_others <= _ROUNDING * influence[middle]:
        with torch.no_grad():
            alone = torch.cat([network(row.clone()) for row in sample.split(1)])
            if _nearly_equal(network(sample.clone()), alone):
                return
    time_first = [
        type(layer).__name__
        for layer in network.modules()
        if getattr(layer, "batch_first", None) is False
    ]
    advice = (
        "Look for a mean, a softmax or a normalisation over axis 0, an index by it, or a reshape "
        "where a permute was meant."
    )
    if time_first:
        advice = f"Its {time_first[0]} takes axis 0 as time: give it batch_first=True. {advice}"
    raise VdnetError(
        f"{name}'s result for one row depends on the rest of the batch, so its scores would "
        f"change with whatever is judged beside it. {advice}"
    )


def _can_reach(logit: float, network: nn.Module, sample: Tensor) -> bool:
    """Return whether some output passes `logit` when the weights are pushed its way."""
    optimizer = torch.optim.Rprop(_trainable(network), etas=(0.5, 2.0))
    for _ in range(_PUSH_STEPS):
        progress = network(sample.clone()) / logit
        if (progress > 1).any():
            return True
        optimizer.zero_grad()
        (-progress.mean()).backward()
        optimizer.step()
    return False


def _check_it_gives_logits(build: Build, sample: Tensor, name: str) -> None:
    """Raise an error if the output is bounded on some side, as a final activation makes it."""
    for logit, side in ((-_CONFIDENT_LOGIT, "below"), (_CONFIDENT_LOGIT, "above")):
        copies = (_jittered(build()).eval() for _ in range(_PUSH_ATTEMPTS))
        if not any(_can_reach(logit, network, sample) for network in copies):
            raise VdnetError(
                f"{name} must return logits, but its output cannot go {side} {logit:g} whatever "
                "its weights. Remove the sigmoid, softmax, tanh, ReLU or other activation after "
                "its last layer: vdnet applies the sigmoid itself."
            )
