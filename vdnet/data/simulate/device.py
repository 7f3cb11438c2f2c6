"""The defibrillator as a recorder: its filter, sampling, noise, clipping and rounding."""

from dataclasses import dataclass

import numpy as np
import soxr
from numpy.random import Generator
from scipy.signal import butter, sosfilt

from vdnet.data.simulate.noise import FS_HZ
from vdnet.recording import Floats

MRX_STEP_OHM = 0.00074


@dataclass(frozen=True)
class Device:
    """A recorder of impedance.

    Args:
        fs: The sampling rate in Hz.
        step_ohm: The resolution.
        noise_ohm: The standard deviation of its white noise.
        hum_ohm: The amplitude of a tone from the mains or a converter.
        highpass_hz: The cutoff of its high-pass filter, or 0. With one, no baseline is stored.
        limit_ohm: How far from the baseline the signal is clipped.
    """

    fs: float
    step_ohm: float
    noise_ohm: float
    hum_ohm: float = 0.0
    highpass_hz: float = 0.0
    limit_ohm: float = 24.0

    def record(self, rng: Generator, signal_ohm: Floats) -> Floats:
        """Return a signal at `FS_HZ` as this device would store it."""
        baseline_ohm = 0.0 if self.highpass_hz else rng.uniform(55, 130)
        if self.highpass_hz:
            coupling = butter(1, self.highpass_hz, "highpass", fs=FS_HZ, output="sos")
            signal_ohm = sosfilt(coupling, signal_ohm - signal_ohm[: int(2 * FS_HZ)].mean())
        samples = resample(signal_ohm, self.fs)
        samples += self.noise_ohm * rng.standard_normal(len(samples))
        if self.hum_ohm:  # Mains and converter tones fold down to any frequency.
            hum_hz = rng.uniform(4, self.fs / 2)
            samples += self.hum_ohm * np.sin(2 * np.pi * hum_hz / self.fs * np.arange(len(samples)))
        samples = np.clip(samples, -self.limit_ohm, self.limit_ohm) + baseline_ohm
        return np.round(samples / self.step_ohm) * self.step_ohm


def resample(signal: Floats, fs: float) -> Floats:
    """Resample a signal from `FS_HZ` to `fs`, without ringing at the ends."""
    margin = int(FS_HZ)
    padded = soxr.resample(np.pad(signal, margin, mode="edge"), FS_HZ, fs)
    return padded[round(fs) :][: int(len(signal) / FS_HZ * fs)]
