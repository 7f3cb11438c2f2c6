"""Removing chest compressions with the LMS filter, and smoothing away what it leaves of them."""

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.frontend.compression_rate import track_compressions
from vdnet.frontend.filters import moving_mean, multiply_by_coarse, ramp, zero_phase
from vdnet.frontend.settings import TRACE_FS_HZ, FrontEnd
from vdnet.recording import Floats

# The LMS harmonic canceller of Jaureguibeitia et al. 2020, equations 2 to 7.


@compiled
def cancel_harmonics(
    signal: Floats, omega: Floats, strength: Floats, step: float, harmonics: int
) -> Floats:
    """Subtract the compressions' harmonics, and return what is left: e(n) of equation 5.

    The paper has a constant `omega` and a `strength` of 1.

    Args:
        signal: The high-passed impedance.
        omega: The compression frequency at each sample, in radians per sample.
        strength: The amplitude of the reference at each sample. At 0 the filter does nothing.
        step: The step size μ, which sets how fast the weights adapt.
        harmonics: The number N of harmonics to cancel.
    """
    error = np.empty(len(signal))
    weights = np.zeros(harmonics, np.complex128)  # a_k + j b_k
    reference = np.zeros(harmonics, np.complex128)  # cos + j sin of each harmonic
    phasor, rotation, rotation_omega = 1 + 0j, 1 + 0j, 0.0
    for n in range(len(signal)):
        estimate = 0.0
        harmonic = strength[n] * phasor
        for k in range(harmonics):
            reference[k] = harmonic
            estimate += weights[k].real * harmonic.real + weights[k].imag * harmonic.imag
            harmonic *= phasor
        error[n] = signal[n] - estimate
        for k in range(harmonics):
            weights[k] += 2 * step * error[n] * reference[k]
        if omega[n] != rotation_omega:
            rotation_omega = omega[n]
            rotation = complex(np.cos(rotation_omega), np.sin(rotation_omega))
        phasor *= rotation
    return error


# Removing chest compressions from the impedance, at a tracked rate or at a fixed one.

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


# Narrowing the ventilation waveform's band where compressions leak into it.
#
# Compressions of alternating depth put power at half their rate, which the LMS filter does not
# cancel. Fast breathing has the same frequencies, so the two are told apart by size: a leak is much
# smaller than the compressions in the band above it, and breathing is not.

_CUTOFFS_HZ = (0.75, 0.55)
"""The lower edges of the bands that may be removed, from the top down."""
_DISTURBING_RATIO = (0.15, 0.35)
"""A band disturbs the waveform as its size, over that of all slower waves, crosses this range."""
_BREATHING_RATIO = (0.2, 0.45)
"""A band counts as breathing as its size, over that of the band above, crosses this range."""
_SIZE_WINDOW_S = 4.0


def remove_leaking_bands(
    smoothed: Floats, cancelled: Floats, compressions: Floats, fs: int
) -> Floats:
    """Return the waveform without its upper bands, wherever those hold leaked compressions.

    Args:
        smoothed: The waveform so far, which is `cancelled` after a low-pass filter.
        cancelled: The output of the LMS filter.
        compressions: The envelope of the compressions.
        fs: The sampling rate of all three, in Hz.
    """
    stride = fs // TRACE_FS_HZ

    def local_size(values: Floats) -> Floats:
        once = moving_mean(np.abs(values[::stride]), _SIZE_WINDOW_S, TRACE_FS_HZ)
        return np.maximum(moving_mean(once, _SIZE_WINDOW_S, TRACE_FS_HZ), 1e-150)

    waveform = wider = smoothed
    size_above = local_size(compressions)
    removed_share = np.ones(len(size_above))  # A band goes only as far as the one above it went.
    for cutoff_hz in _CUTOFFS_HZ:
        slower = zero_phase(cancelled, "lowpass", cutoff_hz, fs)
        band = wider - slower
        band_size = local_size(band)
        disturbs = ramp(band_size / local_size(slower), *_DISTURBING_RATIO)
        is_breathing = ramp(band_size / size_above, *_BREATHING_RATIO)
        removed_share *= disturbs * (1 - is_breathing)
        leak = multiply_by_coarse(band, removed_share, stride)
        waveform = np.subtract(waveform, leak, out=leak)
        wider, size_above = slower, band_size
    return waveform
