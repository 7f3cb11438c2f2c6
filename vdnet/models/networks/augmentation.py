"""Data augmentation for windows: random changes that leave each candidate's label true."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vdnet.frontend.analysis import ENVELOPES
from vdnet.frontend.settings import TRACE_FS_HZ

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
