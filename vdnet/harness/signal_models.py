"""Fitting and scoring a whole-signal model, whose peaks take the place of the candidates.

Its peaks are kept in one array with three columns: the position of the case or live minute, the
time in seconds, and the score.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from vdnet.frontend.inputs import Arrays
from vdnet.frontend.whole_signal import breathing_band, graph_inputs, measure_peaks, predict_peaks
from vdnet.harness.cases.analyser import AnalysedSpan
from vdnet.harness.cases.prepare import LiveMinute, PreparedCase, family_numbers
from vdnet.harness.scoring.matching import match
from vdnet.models.protocol import Examples, LabelledSignal
from vdnet.recording import Floats, Recording

Predict = Callable[[Arrays], Floats]


def _impedance(span: AnalysedSpan) -> Recording:
    assert span.impedance is not None, "the case was not prepared for such a model"
    return span.impedance


def labelled_signals(cases: Sequence[PreparedCase]) -> list[LabelledSignal]:
    """Return the cases in the form that a whole-signal model is fitted on."""
    return [
        LabelledSignal(
            _impedance(case.whole),
            case.scope.reference.peak_s,
            case.scope.unscored_s,
            case.scored_s,
            patient,
        )
        for case, patient in zip(cases, family_numbers(cases), strict=True)
    ]


def sample_inputs(cases: Sequence[PreparedCase]) -> Arrays:
    """Return a graph's inputs for the recording with the most breaths, to check an export on."""
    return graph_inputs(_impedance(max(cases, key=lambda case: len(case.reference)).whole))


def _stack_numbered(parts: Sequence[Floats]) -> Floats:
    """Stack the peaks of several parts, with each part's position as the first column."""
    rows = [np.c_[np.full(len(part), number), part] for number, part in enumerate(parts)]
    return np.concatenate([np.empty((0, 3)), *rows])


def scored_peaks(predict: Predict, cases: Sequence[PreparedCase]) -> Floats:
    """Find the model's peaks in the scored time of each case."""
    find = lru_cache(maxsize=1)(partial(predict_peaks, predict))  # Intervals share their recording.
    parts = []
    for case in cases:
        peaks = find(_impedance(case.whole))
        parts.append(peaks[case.scope.is_scored(peaks[:, 0])])
    return _stack_numbered(parts)


def live_peaks(predict: Predict, cases: Sequence[PreparedCase]) -> Floats:
    """Find the model's peaks in each live minute. The minutes are numbered across all cases."""
    parts = []
    for case in cases:
        for minute, _ in case.minutes:
            peaks = predict_peaks(predict, _impedance(minute))
            parts.append(peaks[peaks[:, 0] >= minute.span_s[0]])
    return _stack_numbered(parts)


def _split_numbered(peaks: Floats, count: int) -> list[Floats]:
    """Undo `_stack_numbered` for `count` parts."""
    return np.split(peaks[:, 1:], np.searchsorted(peaks[:, 0], np.arange(1, count)))[:count]


def peak_examples(predict: Predict, cases: Sequence[PreparedCase]) -> Examples:
    """Return the model's peaks as labelled candidates, whose one input is their `score`."""
    peaks = scored_peaks(predict, cases)
    parts = zip(cases, _split_numbered(peaks, len(cases)), strict=True)
    labels = np.concatenate([match(part[:, 0], case.reference) >= 0 for case, part in parts])
    patients = np.array(family_numbers(cases))[peaks[:, 0].astype(int)]
    return Examples.by_patient({"score": peaks[:, 2]}, labels, patients)


def with_peaks(
    cases: Sequence[PreparedCase], whole: Floats, live: Floats | None, threshold: float
) -> list[PreparedCase]:
    """Return the cases with the results of `scored_peaks` and `live_peaks` as their candidates."""
    waveform_of = lru_cache(maxsize=1)(breathing_band)

    def span_with(span: AnalysedSpan, peaks: Floats) -> AnalysedSpan:
        waveform, (peak_s, probability) = waveform_of(_impedance(span)), peaks.T
        candidates = measure_peaks(waveform, peak_s, probability, probability >= threshold)
        return replace(span, candidates=candidates, inputs={}, signal=waveform)

    minute_count = sum(len(case.minutes) for case in cases)
    by_minute = iter(_split_numbered(live, minute_count) if live is not None else [])
    changed = []
    for case, peaks in zip(cases, _split_numbered(whole, len(cases)), strict=True):
        minutes = [
            LiveMinute(span_with(minute, found), true_rate)
            for (minute, true_rate), found in zip(case.minutes, by_minute, strict=False)
        ]
        changed.append(
            replace(
                case,
                whole=span_with(case.whole, peaks),
                labels=match(peaks[:, 0], case.reference) >= 0,
                minutes=minutes,
            )
        )
    return changed
