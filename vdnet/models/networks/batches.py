"""The batches that networks train on, and their augmentation, which leaves every label true."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vdnet.frontend.analysis import ENVELOPES
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.frontend.whole_signal import graph_inputs
from vdnet.models.protocol import LabelledSignal
from vdnet.models.signal_graph import CHANNEL_FS_HZ, LENGTH_MULTIPLE, channels_of
from vdnet.recording import Floats, Recording, inside

Batch = list[Tensor]
"""The inputs, the targets and the weights, in that order."""
_EVALUATION_ROWS = 512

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

CROP = 6 * LENGTH_MULTIPLE
"""The length of a training crop, in samples of the channels."""
CROP_S = CROP / CHANNEL_FS_HZ
_MAX_BUMP_S = 0.8
_BUMP_SHARE = 0.15
"""A bump's standard deviation is at most this share of the time to the nearest other breath."""
_CROP_GAIN_SPREAD = 0.15
_MAX_VALIDATION_CROPS = 3000


def tensors(*arrays: Any) -> Batch:
    """Convert arrays to float32 tensors."""
    return [torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32)) for array in arrays]


def split_rows(data: Batch) -> Iterator[tuple[Tensor, ...]]:
    """Cut tensors into batches, in order, that are small enough to evaluate at once."""
    return zip(*(tensor.split(_EVALUATION_ROWS) for tensor in data), strict=True)


class Batches:
    """An iterable of `steps` batches, cut from tensors that are reshuffled after each pass.

    Every batch is full, so batch normalisation never meets a last batch of one. With no `size`,
    every batch is all of the data.
    """

    def __init__(self, data: Batch, size: int | None, steps: int) -> None:
        self._data, self._size, self._steps = data, size, steps

    @property
    def per_epoch(self) -> float:
        """How many batches one pass over the data would fill."""
        return len(self._data[0]) / self._size if self._size else 1

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Batch]:
        order = torch.empty(0, dtype=torch.long)
        for _ in range(self._steps):
            if self._size is None:
                yield self._data
                continue
            while len(order) < self._size:
                order = torch.cat([order, torch.randperm(len(self._data[0]))])
            rows, order = order[: self._size], order[self._size :]
            yield [tensor.index_select(0, rows) for tensor in self._data]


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

    A batch's weights are 1 where a target is scored, and 0 elsewhere. `stretch` is how far a
    crop's tempo changes: the standard deviation of the factor's logarithm.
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
    def per_epoch(self) -> float:
        return len(self._scored_rows) / CROP / self._crops_per_batch

    def for_validation(self) -> Batch:
        """Draw twice as many crops as the scored time would fill."""
        return self.draw(min(2 * math.ceil(len(self._scored_rows) / CROP), _MAX_VALIDATION_CROPS))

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
        return [crops[:, :-2].contiguous(), crops[:, -2], crops[:, -1]]

    def __iter__(self) -> Iterator[Batch]:
        return (self.draw(self._crops_per_batch) for _ in range(self._steps))


def vary_gains(channels: Tensor) -> Tensor:
    """Change the gain of each crop, and less so of each channel but the last, `usable`."""
    crops, count, _ = channels.shape
    noise = torch.randn(crops, 1, 1) + torch.randn(crops, count, 1) / 3
    gains = (_CROP_GAIN_SPREAD * noise).exp()
    gains[:, -1] = 1
    return channels * gains.to(channels.device)
