"""Removing chest compressions from the impedance, at a tracked rate or at a fixed one."""

import numpy as np

from vdnet.frontend.compression_rate import track_compressions
from vdnet.frontend.filters import ramp
from vdnet.frontend.lms import cancel_harmonics
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Floats

_LEAD_IN_S = 2
"""The filter adapts on this much mirrored signal before it reaches the first sample."""
_FADE_IN_PER_MIN = (62, 66)
"""With `fast_breaths`, the filter fades in between these rates. Slower rhythms may be breaths."""


def cancel_compressions(signal: Floats, settings: FrontEnd) -> Floats:
    """Return a high-passed signal at `settings.fs_hz` without its compressions."""
    if settings.compression_rate_per_min == "track":
        return _cancel_at_tracked_rate(signal, settings)
    return _cancel_at_fixed_rate(signal, settings.compression_rate_per_min, settings)


def _cancel_at_tracked_rate(signal: Floats, settings: FrontEnd) -> Floats:
    """Follow the rate that the signal shows, and rest the filter where there is no rhythm."""
    fs, step, harmonics = settings.fs_hz, settings.lms_step, settings.lms_harmonics
    lead_in = _LEAD_IN_S * fs
    signal = np.pad(signal, (lead_in, 0), mode="reflect")
    rate_per_min, presence = track_compressions(signal, fs)
    if settings.fast_breaths:
        presence *= ramp(rate_per_min, *_FADE_IN_PER_MIN)
    omega = _hold_seconds(_radians_per_sample(rate_per_min, fs), fs)[: len(signal)]
    strength = _interpolate_seconds(presence, fs)[: len(signal)]
    cancelled = cancel_harmonics(signal, omega, strength, step, harmonics)
    # The filter multiplies slow waves by 1 / (1 - μN) while it is on. Undo that.
    cancelled *= 1 - step * harmonics * np.square(strength, out=strength)
    return cancelled[lead_in:]


def _cancel_at_fixed_rate(signal: Floats, rate_per_min: float, settings: FrontEnd) -> Floats:
    """Run the filter as the 2020 paper does: always on, at a mechanical piston's known rate."""
    omega = _radians_per_sample(np.full(len(signal), rate_per_min), settings.fs_hz)
    strength = np.ones(len(signal))
    return cancel_harmonics(
        signal.copy(), omega, strength, settings.lms_step, settings.lms_harmonics
    )


def _radians_per_sample(rate_per_min: Floats, fs: int) -> Floats:
    return 2 * np.pi * rate_per_min / 60 / fs


def _hold_seconds(per_second: Floats, fs: int) -> Floats:
    """Give each sample the value of the nearest whole second."""
    return np.pad(np.repeat(per_second, fs)[fs // 2 :], (0, fs), mode="edge")


def _interpolate_seconds(per_second: Floats, fs: int) -> Floats:
    """Give each sample a value on the straight line between the whole seconds around it."""
    change = np.diff(per_second, append=per_second[-1])
    return (per_second[:, None] + change[:, None] * (np.arange(fs) / fs)).ravel()
