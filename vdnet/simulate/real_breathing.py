"""Measuring the breathing in a labelled recording: its waveform, rate and size."""

import numpy as np
from scipy.signal import butter, sosfiltfilt

from vdnet.dataset import Case
from vdnet.errors import VdnetError
from vdnet.recording import Floats, Recording, unbroken

TYPICAL_BREATH_OHM = 0.6
MIN_SIGNAL_S = 10


def bridge_gaps(recording: Recording) -> Floats:
    """Return the impedance with a straight line across every gap."""
    known = np.isfinite(recording.impedance)
    if not known.any():
        raise VdnetError(f"{recording.name} has no signal to disturb.")
    if known.all():
        return recording.impedance
    return np.interp(np.arange(len(known)), np.flatnonzero(known), recording.impedance[known])


def low_pass(recording: Recording, cutoff_hz: float, order: int = 6) -> Floats:
    """Return the impedance below `cutoff_hz`, with gaps bridged and with no delay."""
    fs, signal = recording.fs, bridge_gaps(recording)
    sections = butter(order, min(cutoff_hz, 0.4 * fs), fs=fs, output="sos")
    margin = min(len(signal) - 1, round(3 * fs / cutoff_hz))
    level = signal.mean()
    return level + sosfiltfilt(sections, signal - level, padtype="even", padlen=margin)


def peaks_in_recording_s(case: Case) -> Floats:
    """Return the reference's peaks that lie inside the recording."""
    peak_s, recording = np.unique(case.reference.peak_s), case.recording
    return peak_s[(peak_s > recording.start_s) & (peak_s < recording.end_s - 1 / recording.fs)]


def median_interval_s(case: Case) -> float | None:
    """Return the median time between breaths, or None if there are under three."""
    peak_s = peaks_in_recording_s(case)
    intervals_s = np.diff(peak_s)[unbroken(peak_s, case.reference.unscored_s)]
    return float(np.median(intervals_s)) if len(intervals_s) >= 2 else None


def breathing_component(recording: Recording, interval_s: float) -> Floats:
    """Return the breaths, with the harmonics that lie below the pulse and compressions."""
    return low_pass(recording, max(np.clip(3.5 / interval_s, 0.9, 1.2), 1.6 / interval_s))


def breath_size(case: Case) -> float:
    """Return the median rise of the reference's breaths, in the recording's unit.

    With too few breaths to measure, it is `TYPICAL_BREATH_OHM`. If the recording has no unit
    either, it is the swing of the slow signal.
    """
    recording, interval_s = case.recording, median_interval_s(case)
    slow = breathing_component(recording, interval_s or np.inf)
    if interval_s is None:
        swing = float(np.ptp(np.percentile(slow, [5, 95])))
        return TYPICAL_BREATH_OHM if recording.unit == "ohm" else swing
    around_s = np.linspace(-0.75, 0.15, 19) * min(interval_s, 4.0)
    at = (peaks_in_recording_s(case)[:, None] + around_s - recording.start_s) * recording.fs
    index = np.clip(at, 0, len(slow) - 1).astype(int)
    complete = np.isfinite(recording.impedance[index]).all(axis=1)
    return float(np.median(np.ptp(slow[index[complete] if complete.any() else index], axis=1)))
