"""Models that read the whole signal in the harness: their peaks take the candidates' place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from vdnet.features.inputs import Arrays
from vdnet.features.whole_signal import breathing_band, graph_inputs, measure_peaks, predict_peaks
from vdnet.harness.data.analyser import AnalysedSpan
from vdnet.harness.data.prepare import PreparedCase
from vdnet.models.protocol import Examples, LabelledSignal
from vdnet.recording import Floats, Recording
from vdnet.scoring.matching import match

Predict = Callable[[Arrays], Floats]


def _impedance(stretch: AnalysedSpan) -> Recording:
    assert stretch.impedance is not None, "the case was not prepared for such a model"
    return stretch.impedance


def _patient_numbers(cases: Sequence[PreparedCase]) -> list[int]:
    return np.unique([case.family for case in cases], return_inverse=True)[1].tolist()


def labelled_signals(cases: Sequence[PreparedCase]) -> list[LabelledSignal]:
    """What such a model is fitted on."""
    return [
        LabelledSignal(
            _impedance(case.whole),
            case.scope.reference.peak_s,
            case.scope.unscored_s,
            case.scored_s,
            patient,
        )
        for case, patient in zip(cases, _patient_numbers(cases), strict=True)
    ]


def sample_inputs(cases: Sequence[PreparedCase]) -> Arrays:
    """A graph's inputs for the recording with the most breaths, to check an export on."""
    return graph_inputs(_impedance(max(cases, key=lambda case: len(case.reference)).whole))


def _numbered(parts: Sequence[Floats]) -> Floats:
    rows = [np.c_[np.full(len(part), number), part] for number, part in enumerate(parts)]
    return np.concatenate([np.empty((0, 3)), *rows])


def scored_peaks(predict: Predict, cases: Sequence[PreparedCase]) -> Floats:
    """A row for each peak in scored time: the position of its case, its time and its score."""
    find = lru_cache(maxsize=1)(partial(predict_peaks, predict))  # Intervals share their recording.
    parts = []
    for case in cases:
        peaks = find(_impedance(case.whole))
        parts.append(peaks[case.scope.holds(peaks[:, 0])])
    return _numbered(parts)


def live_peaks(predict: Predict, cases: Sequence[PreparedCase]) -> Floats:
    """The same for the cases' live minutes, numbered through."""
    parts = []
    for minute in (minute for case in cases for minute, _ in case.minutes):
        peaks = predict_peaks(predict, _impedance(minute))
        parts.append(peaks[peaks[:, 0] >= minute.span_s[0]])
    return _numbered(parts)


def _split(peaks: Floats, count: int) -> list[Floats]:
    return np.split(peaks[:, 1:], np.searchsorted(peaks[:, 0], np.arange(1, count)))[:count]


def peak_examples(predict: Predict, cases: Sequence[PreparedCase]) -> Examples:
    """The peaks of some cases as labelled candidates, whose one input is their `score`."""
    peaks = scored_peaks(predict, cases)
    parts = zip(cases, _split(peaks, len(cases)), strict=True)
    labels = np.concatenate([match(part[:, 0], case.reference) >= 0 for case, part in parts])
    patients = np.array(_patient_numbers(cases))[peaks[:, 0].astype(int)]
    return Examples.by_patient({"score": peaks[:, 2]}, labels, patients)


def with_peaks(
    cases: Sequence[PreparedCase], whole: Floats, live: Floats | None, threshold: float
) -> list[PreparedCase]:
    """The cases with `scored_peaks` and `live_peaks` as their candidates."""
    waveform_of = lru_cache(maxsize=1)(breathing_band)

    def stretch_with(stretch: AnalysedSpan, peaks: Floats) -> AnalysedSpan:
        waveform, (peak_s, probability) = waveform_of(_impedance(stretch)), peaks.T
        candidates = measure_peaks(waveform, peak_s, probability, probability >= threshold)
        return replace(stretch, candidates=candidates, inputs={}, signal=waveform)

    minute_count = sum(len(case.minutes) for case in cases)
    by_minute = iter(_split(live, minute_count) if live is not None else [])
    changed = []
    for case, peaks in zip(cases, _split(whole, len(cases)), strict=True):
        pairs = zip(case.minutes, by_minute, strict=False)
        changed.append(
            replace(
                case,
                whole=stretch_with(case.whole, peaks),
                labels=match(peaks[:, 0], case.reference) >= 0,
                minutes=[(stretch_with(minute, found), rate) for (minute, rate), found in pairs],
            )
        )
    return changed
