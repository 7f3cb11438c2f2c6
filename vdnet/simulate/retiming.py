"""Changing the breathing rate of a labelled recording."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from vdnet.dataset import Case
from vdnet.recording import Bools, Floats, Recording, Reference
from vdnet.simulate.library import ArtefactLibrary
from vdnet.simulate.noise import FS_HZ
from vdnet.simulate.real_breathing import (
    breathing_component,
    bridge_gaps,
    low_pass,
    median_interval_s,
    peaks_in_recording_s,
)

_RISE_S, _FALL_S = 2.0, 2.5
_MOST_STRETCH = 1.25
_LEAST_PAUSE = 0.1
"""This share of the time between two peaks, just before the trough, always counts as pause."""
_MARK_ERROR_S = 0.3
"""How far a person's mark usually is, at most, from the top of a breath."""


def _warp(case: Case, slow: Floats, speed: float) -> tuple[Floats, Floats]:
    """Knots of the map from old times to new. Pauses give or take time before breaths do."""
    recording, peak_s = case.recording, peaks_in_recording_s(case)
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


def change_breathing_rate(
    rng: Generator, case: Case, severity: float, library: ArtefactLibrary | None = None
) -> Case:
    """The same breaths at another median rate. The pulse and compressions keep theirs.

    Only the slow part of the signal is retimed, and a case with under three breaths is not.
    Faster breathing shortens the recording, and slower breathing is cut at its old end.
    """
    recording, reference, interval_s = case.recording, case.reference, median_interval_s(case)
    if interval_s is None:
        return case
    slow = breathing_component(recording, interval_s)
    old_s, new_s = _warp(case, slow, severity * interval_s / 60)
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


def change_speed(rng: Generator, case: Case, rate_per_min: float) -> Case:
    """A recording that starts at 0 s, sped up or slowed as a whole to a median breathing rate.

    A slowed one is cut to at most twice its old length, from a random start. Slowing also magnifies
    the error of each mark, so marks move to the top of their breath, and get its onset.
    """
    recording, peak_s = case.recording, case.reference.peak_s
    interval_s = float(np.median(np.diff(peak_s)))
    speed = rate_per_min * interval_s / 60
    if speed >= 1:
        faster = replace(recording, fs=recording.fs * speed)
        return replace(case, recording=faster, reference=Reference(peak_s / speed))
    kept_s = recording.duration_s * min(2 * speed, 1)
    start_s = rng.uniform(0, recording.duration_s - kept_s)
    source_s = start_s + np.arange(0, kept_s, speed / FS_HZ)
    samples = np.arange(len(recording.impedance))
    impedance = np.interp(source_s * recording.fs, samples, recording.impedance)
    slower = replace(recording, impedance=impedance, fs=FS_HZ, capnogram=None)
    wave = low_pass(slower, 0.7) - low_pass(slower, 0.03, order=2)
    reach, longest_rise = (round(s / speed * FS_HZ) for s in (_MARK_ERROR_S, interval_s / 2))
    marks = np.round((peak_s - start_s) / speed * FS_HZ).astype(int)
    tops, onsets = [], []
    for mark in marks[(marks >= 0) & (marks < len(wave))]:
        first = max(mark - reach, 0)
        tops.append(first + np.argmax(wave[first : mark + reach]))
        first = max(tops[-1] - longest_rise, 0)
        onsets.append(first + np.argmin(wave[first : tops[-1] + 1]))
    tops, distinct = np.unique(tops, return_index=True)
    reference = Reference(tops / FS_HZ, np.array(onsets)[distinct] / FS_HZ)
    return replace(case, recording=slower, reference=reference)
