"""Testing a fitted model. Every kind of model is a `Finder`, which gives peaks with scores."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from vdnet.detector.live import LiveReader
from vdnet.detector.rates import Findings
from vdnet.frontend.inputs import Arrays, Input, reads_whole_signal, stack_inputs
from vdnet.frontend.whole_signal import breathing_band, measure_peaks, predict_peaks
from vdnet.harness.cases.analyser import FRONT_END, AnalysedSpan
from vdnet.harness.cases.examples import examples
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.models.protocol import Examples
from vdnet.recording import Floats, Recording
from vdnet.runtime.workers import Failure

CLASSIFIER, WHOLE_SIGNAL, RULE = "classifier", "whole signal", "rule"
"""What reports call the kinds of model."""
Predict = Callable[[Arrays], Floats]
Diagnose = Callable[[Examples], dict[str, float]]
_SPANS_AT_ONCE = 400
_THRESHOLDS = np.r_[0, expit(np.arange(-55.5, 56) / 8).round(5)]
"""They are closer together near 0 and 1, and none is a round share of a forest's votes."""


class Finder(ABC):
    """A fitted model that is ready to be tested.

    Attributes:
        kind: What reports call this kind of model.
        threshold: The least score at which it accepts a peak.
        prepared_parts: The keys in `seconds_per_hour` of the work that was done for it beforehand.
        own_candidates: Whether it scores peaks of its own, in place of a front end's candidates.
    """

    kind: str
    threshold: float
    prepared_parts: Sequence[object] = ()
    own_candidates = False

    @abstractmethod
    def in_spans(self, spans: Sequence[AnalysedSpan]) -> Iterator[Findings]:
        """Yield its peaks in each span, with their scores."""

    def in_cases(self, cases: Sequence[PreparedCase]) -> Iterator[Findings]:
        """Yield its peaks in the scored time of each case."""
        return self.in_spans([case.whole for case in cases])

    def diagnose(self, cases: Sequence[PreparedCase]) -> dict[str, float]:
        """Return any figures that the model reports about itself on test cases."""
        return {}


class CandidateFinder(Finder):
    """A classifier, whose peaks are the front end's candidates."""

    kind = CLASSIFIER

    def __init__(
        self,
        predict: Predict,
        inputs: Mapping[str, Input],
        threshold: float,
        diagnose: Diagnose | None,
    ) -> None:
        self._predict, self._inputs, self._diagnose = predict, inputs, diagnose
        self.threshold, self.prepared_parts = threshold, [FRONT_END, *inputs.values()]

    def in_spans(self, spans: Sequence[AnalysedSpan]) -> Iterator[Findings]:
        for first in range(0, len(spans), _SPANS_AT_ONCE):
            batch = spans[first : first + _SPANS_AT_ONCE]
            joined = self._predict(stack_inputs(self._inputs, [span.inputs for span in batch]))
            ends = np.cumsum([len(span.candidates) for span in batch])
            for span, part in zip(batch, np.split(joined.astype(float), ends[:-1]), strict=True):
                candidates = replace(span.candidates, probability=part)
                yield Findings(candidates, part >= self.threshold, span.unusable_s, span.signal)

    def diagnose(self, cases: Sequence[PreparedCase]) -> dict[str, float]:
        if self._diagnose and any(len(case.whole.candidates) for case in cases):
            return self._diagnose(examples(cases, self._inputs))
        return {}


class SignalFinder(Finder):
    """A model that reads the whole signal, and finds its own peaks."""

    kind, own_candidates = WHOLE_SIGNAL, True

    def __init__(self, predict: Predict, threshold: float) -> None:
        self.threshold = threshold
        # The intervals of one recording follow each other, and share its signal.
        self._peaks = lru_cache(maxsize=1)(partial(predict_peaks, predict))
        self._waveform: Callable[[Recording], Recording] = lru_cache(maxsize=1)(breathing_band)

    def in_spans(self, spans: Sequence[AnalysedSpan]) -> Iterator[Findings]:
        for span in spans:
            peaks = self._peaks(span.whole_signal())
            yield self._measure(span, peaks[peaks[:, 0] >= span.span_s[0]])

    def in_cases(self, cases: Sequence[PreparedCase]) -> Iterator[Findings]:
        for case in cases:
            peaks = self._peaks(case.whole.whole_signal())
            yield self._measure(case.whole, peaks[case.truth.is_scored(peaks[:, 0])])

    def _measure(self, span: AnalysedSpan, peaks: Floats) -> Findings:
        waveform, (peak_s, score) = self._waveform(span.whole_signal()), peaks.T
        accepted = score >= self.threshold
        candidates = measure_peaks(waveform, peak_s, score, accepted)
        return Findings(candidates, accepted, span.unusable_s, waveform)


class RuleFinder(Finder):
    """A rule at one of its settings. It gives all its peaks a score of 1."""

    kind, threshold = RULE, 0.5

    def __init__(self, name: str, setting: int) -> None:
        self._name, self._setting, self.prepared_parts = name, setting, [name]

    def in_spans(self, spans: Sequence[AnalysedSpan]) -> Iterator[Findings]:
        """Yield its peaks in each span. A rule that is not meant for live minutes yields none."""
        for span in spans:
            by_setting = span.rules.get(self._name)
            if isinstance(by_setting, Failure):
                raise by_setting.error()
            if by_setting is not None:
                peak_s = by_setting[self._setting] if by_setting else np.empty(0)
                yield Findings.of_rule(peak_s, span.unusable_s)


def finder_of(
    predict: Predict,
    inputs: Mapping[str, Input],
    threshold: float,
    diagnose: Diagnose | None = None,
) -> Finder:
    """Return the finder of a trained model, whose `predict` gives what its ONNX graph would."""
    if reads_whole_signal(inputs):
        return SignalFinder(predict, threshold)
    return CandidateFinder(predict, inputs, threshold, diagnose)


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """How the fitting of a model went.

    Attributes:
        train_s: The CPU seconds that it took.
        size_bytes: The size of the fitted model, or 0 if it is unknown.
        history: The losses during training.
        chosen: The settings that a search chose.
        inner_f1: The F1 of those settings among the training patients.
        facts: What else a report says of it, by the name of a column of the table of fits.
    """

    train_s: float = 0.0
    size_bytes: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    chosen: dict[str, Any] = field(default_factory=dict)
    inner_f1: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldResult(Training):
    """What one model gave on one split. The first column of each array is a case's number.

    Attributes:
        kind: What reports call this kind of model.
        threshold: The least score at which a peak is accepted.
        own_candidates: As in `Finder`.
        peaks: The time and the score of each peak that it considered in the test cases.
        external_peaks: The same in the external dataset. The first repeat's folds are applied to
            it, to show how much fits differ there.
        qualities: The end and the quality of each minute of the test cases.
        rates: The time, the rate and the median rate of each live reading. NaN is withheld.
        detect_s_per_hour: The CPU seconds that detection takes for an hour of signal.
        diagnostics: The figures that the model reports about itself.
        warnings: What any code warned of during the fold.
    """

    kind: str
    threshold: float
    own_candidates: bool
    peaks: Floats
    external_peaks: Floats
    qualities: Floats
    rates: Floats
    detect_s_per_hour: float
    diagnostics: dict[str, float]
    warnings: Sequence[str] = ()


def rows_of(case: PreparedCase, rows: Floats) -> Floats:
    """Return one case's rows of an array in a `FoldResult`, without the case's number."""
    return rows[slice(*np.searchsorted(rows[:, 0], [case.number, case.number + 1])), 1:]


def peak_rows(cases: Sequence[PreparedCase], found: Sequence[Findings]) -> Floats:
    """Stack the peaks that were found in some cases, as a `FoldResult` holds them."""
    parts = [
        np.c_[np.full(len(peaks), case.number), peaks.peak_s, peaks.probability]
        for case, peaks in zip(cases, (each.candidates for each in found), strict=True)
    ]
    return np.concatenate([np.empty((0, 3)), *parts])


def scores_by_threshold(parts: Iterable[tuple[PreparedCase, Floats]]) -> pd.DataFrame:
    """Tabulate each patient's scores at many thresholds, from each case's (peak_s, score) rows."""
    totals: dict[str, Any] = {}
    for case, peaks in parts:
        accepted = peaks[:, 1] >= _THRESHOLDS[:, None]
        # Thresholds that accept the same peaks need only one matching.
        _, firsts, repeated = np.unique(accepted.sum(1), return_index=True, return_inverse=True)
        counts = np.array([count(peaks[accepted[at], 0], case.reference) for at in firsts])
        totals[case.patient] = totals.get(case.patient, 0) + counts[repeated]
    keys = ["patient", "threshold"]
    index = pd.MultiIndex.from_product([list(totals), _THRESHOLDS], names=keys)
    table = pd.DataFrame(np.concatenate(list(totals.values())), index, COUNTS)
    return scores(table.reset_index(), keys)


def _qualities(case: PreparedCase, findings: Findings) -> Iterator[tuple[float, ...]]:
    if findings.waveform is not None:  # Without one, nothing judges the minutes.
        for reading in findings.read_minutes(case.whole.span_s):
            yield case.number, reading.time_s, reading.quality


def _live_rates(finder: Finder, case: PreparedCase) -> Iterator[tuple[float | None, ...]]:
    """Yield what a monitor would have shown after each of a case's live minutes."""
    minutes, reader = list(case.minutes), LiveReader()
    for minute, findings in zip(minutes, finder.in_spans(minutes), strict=False):
        end_s = minute.span_s[1]
        reading = reader.read(end_s, findings)
        yield case.number, end_s, reading.rate_per_min, reading.median_rate_per_min


def apply_finder(
    finder: Finder,
    training: Training,
    test: Sequence[PreparedCase],
    external: Sequence[PreparedCase] = (),
    *,
    by_minute: bool = True,
) -> FoldResult:
    """Apply a fitted model to test cases, and time it.

    The cases must be in the order of their numbers. It is applied to those of the `external`
    dataset as well. With `by_minute`, each test minute's quality and live rate are read too.
    """
    began = time.process_time()
    found = list(finder.in_cases(test))
    hours = max(sum(case.truth.scored_s for case in test), 1) / 3600
    cost = (time.process_time() - began) / hours
    parts = finder.prepared_parts
    prepared = [sum(case.whole.seconds_per_hour[part] for part in parts) for case in test]
    read = list(zip(test, found, strict=True)) if by_minute else []
    qualities = [row for case, findings in read for row in _qualities(case, findings)]
    rates = [row for case, _ in read for row in _live_rates(finder, case)]
    return FoldResult(
        **vars(training),
        kind=finder.kind,
        threshold=finder.threshold,
        own_candidates=finder.own_candidates,
        peaks=peak_rows(test, found),
        external_peaks=peak_rows(external, list(finder.in_cases(external))),
        qualities=np.array(qualities, float).reshape(-1, 3),
        rates=np.array(rates, float).reshape(-1, 4),
        detect_s_per_hour=cost + float(np.median(prepared)),
        diagnostics=finder.diagnose(test),
    )
