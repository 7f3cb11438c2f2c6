"""The breathing in a labelled recording: its size, and the same breaths at another rate."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, sosfiltfilt

from vdnet.dataset import Case
from vdnet.errors import VdnetError
from vdnet.recording import Bools, Floats, Recording, unbroken
from vdnet.simulate.library import Library

TYPICAL_BREATH_OHM = 0.6
MIN_SIGNAL_S = 10
_RISE_S, _FALL_S = 2.0, 2.5
_MOST_STRETCH = 1.25
_LEAST_PAUSE = 0.1
"""This share of the time between two peaks, just before the trough, always counts as pause."""


def bridged(recording: Recording) -> Floats:
    """The impedance with a straight line over every loss."""
    known = np.isfinite(recording.impedance)
    if not known.any():
        raise VdnetError(f"{recording.name} has no signal to disturb.")
    if known.all():
        return recording.impedance
    return np.interp(np.arange(len(known)), np.flatnonzero(known), recording.impedance[known])


def low_passed(recording: Recording, cutoff_hz: float, order: int = 6) -> Floats:
    """What is slower than `cutoff_hz` in the bridged impedance."""
    fs, signal = recording.fs, bridged(recording)
    sections = butter(order, min(cutoff_hz, 0.4 * fs), fs=fs, output="sos")
    margin = min(len(signal) - 1, round(3 * fs / cutoff_hz))
    level = signal.mean()
    return level + sosfiltfilt(sections, signal - level, padtype="even", padlen=margin)


def _peaks_s(case: Case) -> Floats:
    peak_s, recording = np.unique(case.reference.peak_s), case.recording
    return peak_s[(peak_s > recording.start_s) & (peak_s < recording.end_s - 1 / recording.fs)]


def _interval_s(case: Case) -> float | None:
    """The usual time from one breath to the next; None with too few breaths to say."""
    peak_s = _peaks_s(case)
    intervals_s = np.diff(peak_s)[unbroken(peak_s, case.reference.unscored_s)]
    return float(np.median(intervals_s)) if len(intervals_s) >= 2 else None


def _breathing(recording: Recording, interval_s: float) -> Floats:
    """Breaths with as many harmonics as fit under the pulse and compressions."""
    return low_passed(recording, max(np.clip(3.5 / interval_s, 0.9, 1.2), 1.6 / interval_s))


def breath_size(case: Case) -> float:
    """The median rise of the reference's breaths, in the recording's unit.

    With no breaths to measure it is a typical one in ohms, or else the signal's own slow swing.
    """
    recording, interval_s = case.recording, _interval_s(case)
    slow = _breathing(recording, interval_s or np.inf)
    if interval_s is None:
        swing = float(np.ptp(np.percentile(slow, [5, 95])))
        return TYPICAL_BREATH_OHM if recording.unit == "ohm" else swing
    around_s = np.linspace(-0.75, 0.15, 19) * min(interval_s, 4.0)
    at = (_peaks_s(case)[:, None] + around_s - recording.start_s) * recording.fs
    index = np.clip(at, 0, len(slow) - 1).astype(int)
    seen = np.isfinite(recording.impedance[index]).all(axis=1)
    return float(np.median(np.ptp(slow[index[seen] if seen.any() else index], axis=1)))


def _warp(case: Case, slow: Floats, speed: float) -> tuple[Floats, Floats]:
    """Knots of the map from old times to new. Pauses give or take time before breaths do."""
    recording, peak_s = case.recording, _peaks_s(case)
    index = np.round((peak_s - recording.start_s) * recording.fs).astype(int)
    lowest = [np.argmin(slow[a : b + 1]) for a, b in pairwise(index)]
    interval_s = np.diff(peak_s)
    trough_s = np.clip(np.array(lowest) / recording.fs, 0.2 * interval_s, 0.8 * interval_s)
    fall_s = np.minimum(trough_s - _LEAST_PAUSE * interval_s, _FALL_S)
    rise_s = np.minimum(interval_s - trough_s, _RISE_S)
    most = np.clip(1 / speed, 1, _MOST_STRETCH)
    stretch = np.minimum((1 - _LEAST_PAUSE) * interval_s / speed / (fall_s + rise_s), most)

    def steps(whole_s: Floats, factor: Floats | float) -> Floats:
        pause_s = whole_s - factor * (fall_s + rise_s)
        return np.column_stack([factor * fall_s, pause_s, factor * rise_s]).ravel()

    ends_s = np.array([peak_s[0] - recording.start_s, recording.end_s - peak_s[-1]])
    new_ends_s = ends_s * min(1 / speed, most)
    old_s = np.r_[recording.start_s, ends_s[0], steps(interval_s, 1.0), ends_s[1]].cumsum()
    new_s = np.r_[0, new_ends_s[0], steps(interval_s / speed, stretch), new_ends_s[1]].cumsum()
    anchor_s = max(recording.start_s, -np.inf if case.start_s is None else case.start_s)
    return old_s, new_s + anchor_s - np.interp(anchor_s, old_s, new_s)


def breathing_rate(
    rng: Generator, case: Case, severity: float, library: Library | None = None
) -> Case:
    """The same breaths at another median rate. The pulse and compressions keep theirs.

    Only the slow part of the signal is retimed, and a case with under three breaths is not.
    Faster breathing shortens the recording, and slower breathing is cut at its old end.
    """
    recording, reference, interval_s = case.recording, case.reference, _interval_s(case)
    if interval_s is None:
        return case
    slow = _breathing(recording, interval_s)
    old_s, new_s = _warp(case, slow, severity * interval_s / 60)
    times_s = recording.start_s + np.arange(len(slow)) / recording.fs
    kept = (times_s >= new_s[0] - 1e-6) & (times_s < new_s[-1])
    source_s = np.interp(times_s[kept], new_s, old_s)
    lost = np.where(np.isfinite(recording.impedance), 0, np.nan)
    impedance = np.interp(source_s, times_s, slow + lost) + (bridged(recording) - slow)[kept]
    retimed = replace(recording, impedance=impedance, start_s=times_s[kept][0], capnogram=None)

    def moved(times_s: Floats) -> Floats:
        return np.interp(times_s, old_s, new_s)

    def within(times_s: Floats, recording: Recording) -> Bools:
        return (times_s > recording.start_s) & (times_s < recording.end_s)

    onsets_s = None if reference.inspiration_s is None else moved(reference.inspiration_s)
    marks = replace(
        reference,
        peak_s=moved(reference.peak_s),
        inspiration_s=onsets_s,
        unscored_s=moved(reference.unscored_s),
    )
    strokes_s = case.compressions_s
    end_s = None if case.end_s is None else float(np.interp(case.end_s, old_s, new_s))
    return replace(
        case,
        recording=retimed,
        reference=marks.select(within(reference.peak_s, recording) & within(marks.peak_s, retimed)),
        end_s=None if end_s is None else min(end_s, retimed.end_s),
        compressions_s=None if strokes_s is None else strokes_s[within(strokes_s, retimed)],
    )
