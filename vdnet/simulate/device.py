"""What a defibrillator does to the signal on its way to the file."""

from dataclasses import dataclass

import numpy as np
import soxr
from numpy.random import Generator
from scipy.signal import butter, sosfilt

from vdnet.recording import Floats
from vdnet.simulate.noise import FS_HZ


@dataclass(frozen=True)
class Device:
    """A recorder. One with a high-pass filter stores no baseline; `limit_ohm` clips around it."""

    fs: float
    step_ohm: float
    noise_ohm: float
    hum_ohm: float = 0.0
    highpass_hz: float = 0.0
    limit_ohm: float = 24.0

    def record(self, rng: Generator, signal_ohm: Floats) -> Floats:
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
    """From the simulator's grid to `fs`, without ringing at the ends."""
    margin = int(FS_HZ)
    padded = soxr.resample(np.pad(signal, margin, mode="edge"), FS_HZ, fs)
    return padded[round(fs) :][: int(len(signal) / FS_HZ * fs)]
