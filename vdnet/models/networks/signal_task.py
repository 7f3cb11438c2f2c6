"""The targets, the crops and the loss of every network that reads the whole signal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from vdnet.frontend.whole_signal import graph_inputs
from vdnet.models.hyperparameters import SignalSettings
from vdnet.models.networks.candidate_task import CandidateTask
from vdnet.models.networks.training import Batch, Batches
from vdnet.models.protocol import LabelledSignal
from vdnet.models.signal_graph import CHANNEL_FS_HZ, LENGTH_MULTIPLE, channels_of
from vdnet.recording import Floats, Recording, inside

CROP = 6 * LENGTH_MULTIPLE
"""The length of a training crop, in samples of the channels. It is 96 s."""
_MAX_BUMP_S = 0.8
_BUMP_SHARE = 0.15
"""A bump's standard deviation is at most this share of the time to the nearest other breath."""
_GAIN_SPREAD = 0.15
_MAX_VALIDATION_CROPS = 3000


def _target_bumps(times_s: Floats, peak_s: Floats) -> Floats:
    """Return the target at `times_s`: a bell of height 1 at each true peak."""
    if not len(peak_s):
        return np.zeros(len(times_s))
    gaps_s = np.r_[np.inf, np.diff(peak_s), np.inf]
    spread_s = _BUMP_SHARE * np.minimum(gaps_s[:-1], gaps_s[1:])
    spread_s = np.clip(spread_s, 1 / CHANNEL_FS_HZ, _MAX_BUMP_S)
    nearest = np.searchsorted((peak_s[:-1] + peak_s[1:]) / 2, times_s)
    return np.exp(-0.5 * ((times_s - peak_s[nearest]) / spread_s[nearest]) ** 2)


def _sample_tables(signals: Sequence[LabelledSignal]) -> Iterator[Tensor]:
    """Yield a table for each signal, with a row for each sample in or near its scored time.

    The columns are the channels, the target, and 1 if the sample is scored. They are in half
    precision, so that thousands of recordings fit in memory.
    """
    recording: Recording | None = None
    for signal in signals:
        if signal.recording is not recording:  # Signals of one recording are consecutive.
            recording = signal.recording
            channels = channels_of(graph_inputs(recording))
            times_s = recording.start_s + np.arange(channels.shape[1]) / CHANNEL_FS_HZ
            usable = channels[-1] > 0
        scored = usable & ~inside(times_s, signal.unscored_s)
        first = last = 0
        if scored.any():
            first, last = np.flatnonzero(scored)[[0, -1]]
        near = slice(max(first - CROP // 4, 0), last + CROP // 4)
        rows = np.vstack(
            [channels[:, near], _target_bumps(times_s[near], signal.peak_s), scored[near]]
        )
        yield torch.from_numpy(rows.T.astype(np.float16, order="C"))


class Crops(Batches):
    """Batches of crops around scored moments, drawn so that every patient weighs the same.

    A batch is the channels, the targets, 1 where they are scored, and each crop's weight.

    Args:
        signals: What the crops are cut from.
        size: The crops in a batch.
        steps: The number of batches.
        stretch: How far a crop's tempo changes: the standard deviation of the factor's logarithm.
    """

    def __init__(
        self, signals: Sequence[LabelledSignal], size: int, steps: int, stretch: float = 0.0
    ) -> None:
        self._crops_per_batch, self._steps, self._stretch = size, steps, stretch
        tables = list(_sample_tables(signals))
        # All signals share one table. Gaps keep a crop from reaching into the next signal.
        gap = torch.zeros(CROP, tables[0].shape[1], dtype=torch.float16)
        parts = [gap]
        for table in tables:
            parts += [table, gap]
        self._table = torch.cat(parts)
        self._scored_rows = self._table[:, -1].nonzero()[:, 0].int()
        self._scored_counts = torch.tensor([int(table[:, -1].count_nonzero()) for table in tables])
        self._first_scored = self._scored_counts.cumsum(0) - self._scored_counts
        patients = torch.tensor([signal.patient for signal in signals])
        _, patient = patients.unique(return_inverse=True)
        patient_counts = patient.bincount(self._scored_counts)[patient]
        self._signal_weights = self._scored_counts / patient_counts.clamp(min=1)

    @property
    def count(self) -> int:
        """How many crops the scored time would fill."""
        return math.ceil(len(self._scored_rows) / CROP)

    def draw(self, size: int) -> Batch:
        """Draw `size` crops, each centred on a random scored sample and at a random tempo."""
        signal = torch.multinomial(self._signal_weights, size, replacement=True)
        within = (torch.rand(size, dtype=torch.float64) * self._scored_counts[signal]).long()
        centre = self._scored_rows[self._first_scored[signal] + within, None]
        tempo = (self._stretch * torch.randn(size, 1)).exp().clamp(0.55, 1.8)
        offsets = (torch.arange(CROP) - CROP // 2) * tempo
        early = (centre + offsets.floor().long()).flatten()
        before, after = (self._table.index_select(0, early + n).float() for n in (0, 1))
        crops = torch.lerp(before, after, (offsets - offsets.floor()).reshape(-1, 1))
        crops = crops.reshape(size, CROP, -1).transpose(1, 2)
        return [crops[:, :-2].contiguous(), crops[:, -2], crops[:, -1], torch.ones(size)]

    def __iter__(self) -> Iterator[Batch]:
        return (self.draw(self._crops_per_batch) for _ in range(self._steps))


def vary_gains(channels: Tensor) -> Tensor:
    """Change the gain of each crop, and less so of each channel but the last, `usable`."""
    crops, count, _ = channels.shape
    gains = (_GAIN_SPREAD * (torch.randn(crops, 1, 1) + torch.randn(crops, count, 1) / 3)).exp()
    gains[:, -1] = 1
    return channels * gains.to(channels.device)


class PerSample(nn.Module):
    """Wraps a network, so that logits shaped (batch, 1, length) become (batch, length)."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, channels: Tensor) -> Tensor:
        logits = self.network(channels)
        return logits.squeeze(1) if logits.dim() == 3 else logits


class SignalTask(CandidateTask):
    """Trains on `Crops`. Unscored samples add nothing to the loss."""

    def losses(self, batch: Batch) -> Tensor:
        channels, targets, scored, _ = batch
        if self.training and self.settings.augment:
            channels = self.augment(channels)
        return (self.loss(self.network(channels), targets) * scored).mean(1)


def prepare(
    network: nn.Module,
    augment: Callable[[Tensor], Tensor],
    settings: SignalSettings,
    train: Sequence[LabelledSignal],
    validation: Sequence[LabelledSignal] | None,
) -> tuple[SignalTask, Crops]:
    """Return a network ready for training, and the batches to fit it on."""
    held_out = None
    if validation:
        validation_crops = Crops(validation, size=0, steps=0)
        held_out = validation_crops.draw(min(2 * validation_crops.count, _MAX_VALIDATION_CROPS))
    crops = sum(signal.scored_s for signal in train) * CHANNEL_FS_HZ / CROP
    steps = max(settings.min_steps, round(settings.epochs * crops / settings.batch_size))
    stretch = settings.stretch if settings.augment and settings.stretch else 0.0
    task = SignalTask(network, augment, held_out, steps, settings)
    return task, Crops(train, settings.batch_size, steps, stretch)
