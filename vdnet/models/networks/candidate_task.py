"""The scaling, the augmentation, the batches and the loss of networks that judge candidates."""

from __future__ import annotations

import copy
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from vdnet.errors import VdnetError
from vdnet.frontend.analysis import ENVELOPES
from vdnet.frontend.inputs import Input
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.models.hyperparameters import TrainingSettings
from vdnet.models.networks.training import Batch, Batches, Task, tensors
from vdnet.models.protocol import Examples

# The loss that a network trains with: binary cross-entropy, or the user's own.

if TYPE_CHECKING:
    from torch import Tensor

Loss = Callable[["Tensor", "Tensor"], "Tensor"]
"""A function of logits and targets of one shape, which gives each one's loss in that shape."""


def load_loss(given: Any) -> Loss:
    """Return a loss function that no other fit shares.

    Args:
        given: The `loss` setting: a function, a torch module or its class, the import path of
            one of those, or None for binary cross-entropy.
    """
    if given is None:
        from torch import nn

        return nn.BCEWithLogitsLoss(reduction="none")
    try:
        loss = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except Exception as error:
        raise VdnetError(
            f"loss: cannot import '{given}' ({error}). Write it as module.function, and put the "
            "module beside the config or in the working folder."
        ) from error
    if not callable(loss):
        raise VdnetError(f"loss must be a function of logits and targets, and {given!r} is not.")
    try:
        return loss() if isinstance(loss, type) else copy.deepcopy(loss)
    except TypeError as error:
        raise VdnetError(
            f"loss: cannot make a new {given} ({error}). Give a function, an object that can be "
            "copied, or a class that needs no arguments."
        ) from error


# The scaling of a window for any network that reads it, and the check of its output's shape.

_SIGNED_KNEE, _SIGNED_GAIN = 4.0, 2.8
_ENVELOPE_KNEE, _ENVELOPE_GAIN = 0.02, 2.0
"""A channel is compressed from the size of its knee, and then multiplied by its gain."""


class Scaled(nn.Module):
    """Wraps a network: scales its windows, and checks that it gives one logit a row.

    Envelopes span decades and artefacts have no bound, so large values grow as their fourth root.

    Args:
        network: The layers.
        channels: The names of a window's channels.
        blanking: How often training hides each channel other than the waveform. Without this, a
            network could tell a few patients apart by their envelopes.
    """

    knee: Tensor
    gain: Tensor
    is_waveform: Tensor

    def __init__(self, network: nn.Module, channels: Sequence[str], blanking: float) -> None:
        super().__init__()
        self.network, self.blanking = network, blanking
        is_envelope = torch.tensor([[name in ENVELOPES] for name in channels])
        buffers = {
            "knee": torch.where(is_envelope, _ENVELOPE_KNEE, _SIGNED_KNEE),
            "gain": torch.where(is_envelope, _ENVELOPE_GAIN, _SIGNED_GAIN),
            "is_waveform": torch.tensor([[name == "waveform"] for name in channels]),
        }
        for name, column in buffers.items():
            self.register_buffer(name, column, persistent=False)

    def forward(self, window: Tensor, *others: Tensor) -> Tensor:
        size = window.abs() + self.knee
        window = window / size * size.sqrt().sqrt() * self.gain
        if self.training and self.blanking:
            chance = torch.rand(*window.shape[:2], 1, device=window.device)
            window = window * (self.is_waveform | (chance >= self.blanking))
        logits, rows = self.network(window, *others), window.shape[0]
        if isinstance(logits, Tensor) and logits.ndim == 0:  # What squeeze() leaves of one row.
            logits = logits[None]
        if not isinstance(logits, Tensor) or tuple(logits.shape) not in ((rows,), (rows, 1)):
            got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise VdnetError(
                f"{type(self.network).__name__} must return one logit a row, shaped ({rows},) or "
                f"({rows}, 1) for windows of shape {tuple(window.shape)}, not {got}."
            )
        return logits.reshape(-1)


# Data augmentation for windows: random changes that leave each candidate's label true.

_GAIN_SPREAD = 0.2
_ENVELOPE_SPREAD = 0.3
"""These two are standard deviations of a gain's logarithm."""
_MAX_STRETCH = 2.5
_CUT_SHARE = 0.15
"""About this share of the windows are cut short on each side."""
_MIN_KEPT_SAMPLES = 4
_DISTURBED_SHARE = 0.5
_DISTURBANCE_SPREAD = 0.4
_DISTURBANCE_S = 4.0


def _normal_per_row(window: Tensor, spread: float) -> Tensor:
    return spread * torch.randn(len(window), 1, device=window.device)


def _uniform_per_row(window: Tensor) -> Tensor:
    return torch.rand(len(window), 1, device=window.device)


def _offsets_from_peak(window: Tensor) -> Tensor:
    return torch.arange(window.shape[-1], device=window.device) - window.shape[-1] // 2


def _change_tempo(window: Tensor, spread: float) -> Tensor:
    length = window.shape[-1]
    tempo = _normal_per_row(window, spread).exp().clamp(1 / _MAX_STRETCH, _MAX_STRETCH)
    source = _offsets_from_peak(window) * tempo + length // 2
    source = torch.minimum(source.abs(), 2 * (length - 1.001) - source)  # Mirror past the ends.
    early = source.long()[:, None].expand_as(window)
    return torch.lerp(window.gather(2, early), window.gather(2, early + 1), source.frac()[:, None])


def _random_cut_mask(window: Tensor) -> Tensor:
    """Return a mask that sometimes cuts a side off, as a recording's end does."""
    half, offsets = window.shape[-1] // 2, _offsets_from_peak(window)
    before = _MIN_KEPT_SAMPLES + _uniform_per_row(window) / _CUT_SHARE * half
    after = _MIN_KEPT_SAMPLES + _uniform_per_row(window) / _CUT_SHARE * half
    return (offsets >= -before) & (offsets <= after)


def _random_disturbance(waveform: Tensor) -> Tensor:
    """Return an artefact for each row: a few seconds of another row, reversed, near the peak."""
    shift = int(torch.randint(waveform.shape[-1], ()))
    other = waveform.roll(1, 0).flip(-1).roll(shift, -1)
    samples = _DISTURBANCE_S * TRACE_FS_HZ
    centre = _normal_per_row(waveform, samples)
    reach = TRACE_FS_HZ + samples * _uniform_per_row(waveform)
    taper = (1 - ((_offsets_from_peak(waveform) - centre) / reach).square()).clamp(min=0)
    size = _normal_per_row(waveform, _DISTURBANCE_SPREAD)
    size = torch.where(_uniform_per_row(waveform) < _DISTURBED_SHARE, size, 0.0)
    return other * taper * size


def augment(window: Tensor, channels: Sequence[str], stretch: float) -> Tensor:
    """Change the tempo and the gains, disturb the waveform, and sometimes cut a side off."""
    window = _change_tempo(window, stretch)
    envelope_gain = _normal_per_row(window, _ENVELOPE_SPREAD).exp()
    for row, name in enumerate(channels):
        if name == "waveform":
            window[:, row] += _random_disturbance(window[:, row])
        elif name in ENVELOPES:
            window[:, row] *= envelope_gain
    gain = _normal_per_row(window, _GAIN_SPREAD).exp()
    return window * (gain * _random_cut_mask(window))[:, None]


# The loss, the optimiser and the batches of networks that judge candidates.

_WARM_UP_SHARE = 0.1
"""The learning rate rises over this share of the steps, and then falls along a cosine."""


class CandidateTask(Task):
    """Trains on batches that hold the inputs, the labels and the weights, in that order."""

    def __init__(
        self,
        network: nn.Module,
        augment: Callable[[Tensor], Tensor],
        validation: Batch | None,
        steps: int,
        settings: TrainingSettings,
    ) -> None:
        super().__init__(network, validation, steps)
        self.augment, self.settings = augment, settings
        self.loss = load_loss(settings.loss)
        self.train()

    def train(self, mode: bool = True) -> Self:
        """Set the mode, but keep batch normalisation's statistics frozen while fine-tuning.

        A few patients would skew them.
        """
        super().train(mode)
        if self.settings.init:
            for layer in self.modules():
                if getattr(layer, "track_running_stats", False):
                    layer.eval()
        return self

    def losses(self, batch: Batch) -> Tensor:
        first, *others, labels, _ = batch
        if self.training and self.settings.augment:
            first = self.augment(first)
        return self.loss(self.network(first, *others), labels)

    def configure_optimizers(self) -> Any:
        settings = self.settings
        optimizer = torch.optim.AdamW(
            self.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )

        def warm_then_cosine(step: int) -> float:
            progress = (step + 0.5) / self.steps
            return min(progress / _WARM_UP_SHARE, (1 + math.cos(math.pi * progress)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_then_cosine)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def prepare(
    network: nn.Module,
    augment: Callable[[Tensor], Tensor],
    settings: TrainingSettings,
    inputs: Mapping[str, Input],
    train: Examples,
    validation: Examples | None,
) -> tuple[CandidateTask, Batches]:
    """Return a network ready for training, and the batches to fit it on."""

    def data(examples: Examples) -> Batch:
        return tensors(*(examples.inputs[n] for n in inputs), examples.labels, examples.weights)

    steps = max(settings.min_steps, round(settings.epochs * len(train) / settings.batch_size))
    held_out = data(validation) if validation else None
    task = CandidateTask(network, augment, held_out, steps, settings)
    return task, Batches(data(train), settings.batch_size, steps)
