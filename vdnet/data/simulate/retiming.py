"""Measuring the breathing in a labelled recording, and changing its rate."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.signal import butter, sosfiltfilt

from vdnet.dataset import Case
from vdnet.errors import VdnetError
from vdnet.recording import Bools, Floats, Recording, unbroken

TYPICAL_BREATH_OHM = 0.6
MIN_SIGNAL_S = 10
_MAX_RISE_S, _MAX_FALL_S = 2.0, 2.5
_MAX_STRETCH = 1.25
_MIN_PAUSE_SHARE = 0.1
"""This share of the time between two peaks, just before the trough, always counts as pause."""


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


def _time_warp(case: Case, slow: Floats, speed: float) -> tuple[Floats, Floats]:
    """Return the old and new times of the knots of a piecewise linear map of time.

    The pauses between breaths shrink or grow first, so that the breaths keep their shape if they
    can.
    """
    recording, peak_s = case.recording, peaks_in_recording_s(case)
    index = np.round((peak_s - recording.start_s) * recording.fs).astype(int)
    lowest = [np.argmin(slow[a : b + 1]) for a, b in pairwise(index)]
    interval_s = np.diff(peak_s)
    trough_s = np.clip(np.array(lowest) / recording.fs, 0.2 * interval_s, 0.8 * interval_s)
    fall_s = np.minimum(trough_s - _MIN_PAUSE_SHARE * interval_s, _MAX_FALL_S)
    rise_s = np.minimum(interval_s - trough_s, _MAX_RISE_S)
    max_stretch = np.clip(1 / speed, 1, _MAX_STRETCH)
    stretch = np.minimum(
        (1 - _MIN_PAUSE_SHARE) * interval_s / speed / (fall_s + rise_s), max_stretch
    )

    def steps(whole_s: Floats, factor: Floats | float) -> Floats:
        pause_s = whole_s - factor * (fall_s + rise_s)
        return np.column_stack([factor * fall_s, pause_s, factor * rise_s]).ravel()

    ends_s = np.array([peak_s[0] - recording.start_s, recording.end_s - peak_s[-1]])
    new_ends_s = ends_s * min(1 / speed, max_stretch)
    old_s = np.r_[recording.start_s, ends_s[0], steps(interval_s, 1.0), ends_s[1]].cumsum()
    new_s = np.r_[0, new_ends_s[0], steps(interval_s / speed, stretch), new_ends_s[1]].cumsum()
    anchor_s = max(recording.start_s, -np.inf if case.start_s is None else case.start_s)
    return old_s, new_s + anchor_s - np.interp(anchor_s, old_s, new_s)


def change_breathing_rate(case: Case, rate_per_min: float) -> Case:
    """Move a case's breaths to a median of `rate_per_min`.

    Only the slow part of the signal is retimed, so the pulse and compressions keep their rates.
    Faster breathing shortens the recording, and slower breathing is cut at its old end. A case with
    under three breaths is returned as it is.
    """
    recording, reference, interval_s = case.recording, case.reference, median_interval_s(case)
    if interval_s is None:
        return case
    slow = breathing_component(recording, interval_s)
    old_s, new_s = _time_warp(case, slow, rate_per_min * interval_s / 60)
    times_s = recording.start_s + np.arange(len(slow)) / recording.fs
    kept = (times_s >= new_s[0] - 1e-6) & (times_s < new_s[-1])
    source_s = np.interp(times_s[kept], new_s, old_s)
    lost = np.where(np.isfinite(recording.impedance), 0, np.nan)
    impedance = np.interp(source_s, times_s, slow + lost) + (bridge_gaps(recording) - slow)[kept]
    retimed = replace(recording, impedance=impedance, start_s=times_s[kept][0], capnogram=None)

    def moved(times_s: Floats) -> Floats:
        return np.interp(times_s, old_s, new_s)

    def within(times_s: Floats, recording: Recording) -> Bools:
        return (times_s > recording.start_s) & (times_s < recording.end_s)

    onsets_s = None if reference.inspiration_s is None else moved(reference.inspiration_s)
    peak_s, unscored_s = moved(reference.peak_s), moved(reference.unscored_s)
    remaining = within(reference.peak_s, recording) & within(peak_s, retimed)
    reference = replace(reference, peak_s=peak_s, inspiration_s=onsets_s, unscored_s=unscored_s)
    end_s, compressions_s = case.end_s, case.compressions_s
    if end_s is not None:
        end_s = min(float(np.interp(end_s, old_s, new_s)), retimed.end_s)
    if compressions_s is not None:
        compressions_s = compressions_s[within(compressions_s, retimed)]
    return replace(
        case,
        recording=retimed,
        reference=reference.select(remaining),
        end_s=end_s,
        compressions_s=compressions_s,
    )
