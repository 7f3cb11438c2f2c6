"""Applying a fitted model to test cases, and the result that a fold keeps."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from vdnet.frontend.inputs import Input, reads_whole_signal, stack_inputs
from vdnet.harness import signal_models
from vdnet.harness.cases.analyser import FRONT_END, AnalysedSpan
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model
from vdnet.harness.signal_models import Predict
from vdnet.recording import Floats
from vdnet.runtime.workers import Failure

_SPANS_AT_ONCE = 400


@dataclass(frozen=True, eq=False)
class FoldResult:
    """What one model gave on one split.

    Attributes:
        probability: A classifier's probability for each candidate of the test cases, in order.
        live_probability: The same for their live minutes, if those are scored.
        external_probability: The same for the external dataset. The first repeat's folds are
            applied to it to show how much fits differ there.
        threshold: The least probability at which a candidate is accepted.
        rule_setting: For a rule, the position of the setting that it chose. Otherwise None.
        train_s: The CPU seconds that fitting took.
        detect_s_per_hour: The CPU seconds that detection takes for an hour of signal.
        size_bytes: The size of the fitted model, or 0 if it is unknown.
        history: The losses during training.
        diagnostics: The figures that the model reports about itself.
        chosen: The settings that its search chose.
        inner_f1: The F1 of those settings among the training patients.
        peaks: For a whole-signal model, the peaks that `probability` is of. Otherwise None.
        live_peaks: The same for `live_probability`.
        external_peaks: The same for `external_probability`.
    """

    probability: Floats = field(default_factory=lambda: np.empty(0))
    live_probability: Floats | None = None
    external_probability: Floats | None = None
    threshold: float = 0.5
    rule_setting: int | None = None
    train_s: float = 0.0
    detect_s_per_hour: float = 0.0
    size_bytes: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    diagnostics: dict[str, float] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    inner_f1: float | None = None
    peaks: Floats | None = None
    live_peaks: Floats | None = None
    external_peaks: Floats | None = None

    def with_its_candidates(
        self, name: str, tested: list[PreparedCase], *, external: bool = False
    ) -> list[PreparedCase]:
        """Return the tested cases with the candidates that the probabilities belong to.

        Args:
            name: The model's name.
            tested: The fold's test cases, or with `external` those of the external dataset.
            external: Whether to match `external_probability`.
        """
        cases = cases_for_model(name, tested)
        peaks = self.external_peaks if external else self.peaks
        if peaks is None:
            return cases
        live_peaks = None if external else self.live_peaks
        return signal_models.with_peaks(cases, peaks, live_peaks, self.threshold)


def predict_cases(
    predict: Predict,
    inputs: Mapping[str, Input],
    threshold: float,
    cases: list[PreparedCase],
    live: bool,
) -> FoldResult:
    """Apply a fitted classifier to test cases, and time it.

    Args:
        predict: The classifier's function from inputs to probabilities.
        inputs: What the classifier wants to see.
        threshold: The least probability at which it accepts a candidate.
        cases: The test cases.
        live: Whether to apply it to their live minutes too.
    """
    if reads_whole_signal(inputs):
        result = _predict_whole_signal(predict, cases, live)
    else:
        result = _predict_candidates(predict, inputs, cases, live)
    return replace(result, threshold=threshold)


def _predict_whole_signal(predict: Predict, cases: list[PreparedCase], live: bool) -> FoldResult:
    began = time.process_time()
    peaks = signal_models.scored_peaks(predict, cases)
    cost = (time.process_time() - began) / _scored_hours(cases)
    result = FoldResult(peaks[:, 2], peaks=peaks, detect_s_per_hour=cost)
    if not live:
        return result
    live_peaks = signal_models.live_peaks(predict, cases)
    return replace(result, live_probability=live_peaks[:, 2], live_peaks=live_peaks)


def _predict_candidates(
    predict: Predict, inputs: Mapping[str, Input], cases: list[PreparedCase], live: bool
) -> FoldResult:
    def predict_spans(spans: Iterator[AnalysedSpan]) -> Floats:
        parts: list[Floats] = [np.empty(0)]
        while batch := list(islice(spans, _SPANS_AT_ONCE)):
            parts.append(predict(stack_inputs(inputs, [span.inputs for span in batch])))
        return np.concatenate(parts)

    began = time.process_time()
    probability = predict_spans(case.whole for case in cases)
    cost = (time.process_time() - began) / _scored_hours(cases)
    cost += analysis_s_per_hour(cases, [FRONT_END, *inputs.values()])
    minutes = (minute.span for case in cases for minute in case.minutes)
    live_probability = predict_spans(minutes) if live else None
    return FoldResult(probability, live_probability, detect_s_per_hour=cost)


def _scored_hours(cases: list[PreparedCase]) -> float:
    return max(sum(case.scored_s for case in cases), 1) / 3600


def analysis_s_per_hour(cases: list[PreparedCase], parts: Sequence[object]) -> float:
    """Return the median CPU seconds for an hour of signal that some parts of preparing took."""
    return float(np.median([sum(case.seconds_per_hour[part] for part in parts) for case in cases]))


def peaks_of_rule(span: AnalysedSpan, rule: str, setting: int) -> Floats:
    """Return the breaths that a rule found at one setting. If it failed there, raise its error."""
    by_setting = span.rules[rule]
    if isinstance(by_setting, Failure):
        raise by_setting.error()
    return by_setting[setting] if by_setting else np.empty(0)
