"""Removing chest compressions: their rate, the LMS filter, and smoothing away what it leaves."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import median_filter

from vdnet.frontend.compiled import compiled
from vdnet.frontend.filters import moving_mean, multiply_by_coarse, odd_width, ramp, zero_phase
from vdnet.frontend.settings import TRACE_FS_HZ, FrontEnd
from vdnet.recording import Floats

_RATES_PER_MIN = np.arange(56.0, 166.0, 2.0)
_WINDOW_S = 4.0
_BATCH_FRAMES = 32
"""The windows in one matrix product. BLAS runs a product this small on one thread, which is faster
on a busy machine."""
_SECOND_HARMONIC_WEIGHT = 0.7
_PERIODIC_SHARE = (0.25, 0.5)
"""Presence rises from 0 to 1 as two harmonics' share of the power crosses this range."""


@lru_cache
def _basis(fs: int) -> tuple[Floats, Floats]:
    """Return a Hann taper, and the tapered cosines and sines of each rate's first two harmonics.

    They are symmetric about the window's centre, so only the half from the centre on is kept.
    """
    taper = np.hanning(odd_width(_WINDOW_S, fs) + 2)[1:-1]
    taper = taper[len(taper) // 2 :] / taper.sum()
    taper[0] /= 2  # The centre belongs to both halves.
    hz = np.r_[_RATES_PER_MIN, 2 * _RATES_PER_MIN] / 60
    phase = 2 * np.pi * np.outer(np.arange(len(taper)) / fs, hz)
    waves = 2 * taper[:, None] * np.stack([np.cos(phase), np.sin(phase)])
    return taper.astype(np.float32), waves.astype(np.float32)


@compiled
def _strongest_rhythm(padded: Floats, fs: int, taper: Floats, waves: Floats) -> Floats:
    """Return two rows: each second's best rate, and that rate's share of the power around it.

    Each window is folded about its centre into an even and an odd part, which halves the work of
    its Fourier transform. Amplitudes are those of all fundamentals, then of all second harmonics.
    """
    half_width, n_rates = len(taper), len(_RATES_PER_MIN)
    n_seconds = (len(padded) - 2 * half_width + fs - 1) // fs
    result = np.empty((2, n_seconds))
    even = np.zeros((_BATCH_FRAMES, half_width), np.float32)
    odd = np.zeros((_BATCH_FRAMES, half_width), np.float32)
    total_power, amplitude = np.empty(_BATCH_FRAMES), np.empty(2 * n_rates, np.float32)
    for first in range(0, n_seconds, _BATCH_FRAMES):
        n_frames = min(_BATCH_FRAMES, n_seconds - first)
        for k in range(n_frames):
            frame, power = padded[(first + k) * fs :], 1e-37
            for n in range(half_width):
                after, before = frame[half_width + n], frame[half_width - n]
                even[k, n], odd[k, n] = after + before, after - before
                power += taper[n] * (after * after + before * before)
            total_power[k] = power
        real, imaginary = even @ waves[0], odd @ waves[1]
        for k in range(n_frames):
            for n in range(len(amplitude)):
                amplitude[n] = np.sqrt(real[k, n] ** 2 + imaginary[k, n] ** 2)
            best, best_score = 0, -1.0
            for n in range(n_rates):
                score = amplitude[n] + _SECOND_HARMONIC_WEIGHT * amplitude[n_rates + n]
                if score > best_score:
                    best, best_score = n, score
            periodic_power = (amplitude[best] ** 2 + amplitude[n_rates + best] ** 2) / 2
            result[0, first + k] = _RATES_PER_MIN[best]
            result[1, first + k] = periodic_power / total_power[k]
    return result


def track_compressions(signal: Floats, fs: int) -> tuple[Floats, Floats]:
    """Return each second's compression rate per minute, and the compressions' presence (0 to 1).

    Size plays no part, so a strong pulse is found as well. Cancelling it does no harm.
    """
    taper, waves = _basis(fs)
    fast = moving_mean(moving_mean(signal, 0.6, fs), 0.6, fs)
    np.subtract(signal, fast, out=fast)
    padded = np.zeros(len(fast) + 2 * len(taper), np.float32)
    largest = max(fast.max(), -fast.min()) or 1  # Scaled to 1, any gain fits in float32.
    np.divide(fast, largest, out=padded[len(taper) : -len(taper)])
    rate_per_min, share = _strongest_rhythm(padded, fs, taper, waves)
    return median_filter(rate_per_min, 5, mode="mirror"), ramp(share, *_PERIODIC_SHARE)


@compiled
def cancel_harmonics(
    signal: Floats, omega: Floats, strength: Floats, step: float, harmonics: int
) -> Floats:
    """Subtract the compressions' harmonics, as Jaureguibeitia et al. 2020 do in equations 2 to 7.

    The result is their e(n). The paper has a constant `omega` and a `strength` of 1.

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


_LEAD_IN_S = 2
"""The filter adapts on this much mirrored signal before it reaches the first sample."""
_FADE_IN_PER_MIN = (62, 66)
"""With `fast_breaths`, the filter fades in between these rates. Slower rhythms may be breaths."""


def cancel_compressions(signal: Floats, settings: FrontEnd) -> Floats:
    """Return a high-passed signal at `settings.fs_hz` without its compressions."""
    fs, step, harmonics = settings.fs_hz, settings.lms_step, settings.lms_harmonics
    if settings.compression_rate_per_min != "track":
        # As in the 2020 paper: always on, at a mechanical piston's known rate.
        omega = _radians_per_sample(np.full(len(signal), settings.compression_rate_per_min), fs)
        return cancel_harmonics(signal.copy(), omega, np.ones(len(signal)), step, harmonics)
    # Follow the rate that the signal shows, and rest the filter where there is no rhythm.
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
