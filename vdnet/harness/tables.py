"""Fold results as long-form tables, which all statistics and reports read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from vdnet.detector.live import LiveReader
from vdnet.detector.rates import MINUTE_S, Findings, median_rate
from vdnet.harness.cases.analyser import AnalysedSpan
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.folds import Split
from vdnet.harness.prediction import FoldResult, peaks_of_rule
from vdnet.harness.scoring.breakdown import phase_counts, volume_counts
from vdnet.harness.scoring.matching import match
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.models.user_code import display_name
from vdnet.recording import Floats, Ventilations, covered_s

Fits = Mapping[str, Mapping[Split, FoldResult]]
"""Each model's fit on each split."""
Row = tuple[Any, ...]

CLASSIFIER, WHOLE_SIGNAL, RULE = "classifier", "whole signal", "rule"
"""The kinds of model. Only a classifier judges the candidates of a front end."""

_FIT = ["model", "repeat", "fold"]
_CASE = ["model", "repeat", "patient", "interval"]
_CURVE = ["step", "train_loss", "validation_loss"]
_COLUMNS = {
    "intervals": [*_CASE, *COUNTS],
    "phases": [*_CASE, "phase", *COUNTS],
    "volumes": [*_CASE, "volume_ml", "tp", "fn"],
    "episodes": [*_CASE, "reference_per_min", "rate_per_min"],
    "rates": ["model", "patient", "interval", "time_s", "reference_per_min", "rate_per_min"],
    "minutes": ["model", "patient", "interval", "end_s", "quality", "errors"],
    "tested": ["repeat", "fold", "patient", "family"],
    "fits": [*_FIT, "threshold", "train_s", "detect_s_per_hour", "size_bytes", "kind"],
    "curves": [*_FIT, *_CURVE],
    "diagnostics": [*_FIT, "name", "value"],
    "choices": [*_FIT, "setting", "value", "inner_f1"],
    "own_candidates": ["model", "patient", *COUNTS],
    "sizes": ["model", "training_patients", "repeat", "fold", "patient", "family", *COUNTS],
}


@dataclass(frozen=True, eq=False)
class Tables:
    """The results of a run. In every table, `interval` is the number of the dataset's case.

    Attributes:
        intervals: The counts of true, false and missed breaths in each case.
        phases: The same counts, split by the phase of CPR.
        volumes: The breaths found and missed in each range of tidal volume.
        candidates: The counts if every candidate of the main front end were accepted.
        own_candidates: The same for each model that has other candidates: a whole-signal model,
            or one with another front end.
        groups: Each case's subgroups.
        predictions: Every candidate of a test patient, and each rule's detections.
        episodes: The true and the detected rate of each whole case.
        rates: The true and the detected rate of each live reading, in the first repeat.
        minutes: The signal quality and errors of each mostly scored minute, in the first repeat.
        tested: Which fold tested each patient.
        fits: Each fit's threshold and costs, and its kind of model.
        curves: The losses during training.
        diagnostics: The figures that a model reports about itself.
        choices: What each fold's search chose.
        sizes: The counts after training on fewer patients.
    """

    intervals: pd.DataFrame
    phases: pd.DataFrame
    volumes: pd.DataFrame
    candidates: pd.DataFrame
    own_candidates: pd.DataFrame
    groups: pd.DataFrame
    predictions: pd.DataFrame
    episodes: pd.DataFrame
    rates: pd.DataFrame
    minutes: pd.DataFrame
    tested: pd.DataFrame
    fits: pd.DataFrame
    curves: pd.DataFrame
    diagnostics: pd.DataFrame
    choices: pd.DataFrame
    sizes: pd.DataFrame

    @property
    def patients(self) -> pd.DataFrame:
        """The counts of each model, repeat and patient, summed over the patient's cases."""
        keys = ["model", "repeat", "patient"]
        return self.intervals.groupby(keys)[COUNTS].sum().reset_index()


def _each_fit(fits: Fits) -> Iterator[tuple[str, Split, FoldResult]]:
    for name, by_split in fits.items():
        for split, fit in by_split.items():
            yield name, split, fit


def _findings(
    name: str, fit: FoldResult, spans: list[AnalysedSpan], probability: Floats | None
) -> Iterator[Findings]:
    """Yield, for each span, the peaks that the model considered and those that it accepted."""
    if fit.rule_setting is not None:
        for span in spans:
            peak_s = peaks_of_rule(span, name, fit.rule_setting)
            ones = np.ones(len(peak_s))
            peaks = Ventilations(peak_s, peak_s, peak_s, ones, ones)
            yield Findings(peaks, np.ones(len(peak_s), bool), span.unusable_s, None)
    elif probability is not None:
        edges = np.cumsum([0, *(len(span.candidates) for span in spans)])
        for span, (first, last) in zip(spans, pairwise(edges), strict=True):
            part = probability[first:last]
            candidates = replace(span.candidates, probability=part)
            yield Findings(candidates, part >= fit.threshold, span.unusable_s, span.signal)


def errors_s(peak_s: Floats, case: PreparedCase) -> tuple[Floats, Floats]:
    """Return the times of the false detections and of the missed breaths."""
    matched = match(peak_s, case.reference)
    return peak_s[matched < 0], np.delete(case.reference.peak_s, matched[matched >= 0])


def _episode_rates(peak_s: Floats, case: PreparedCase) -> tuple[float, float] | None:
    """Return a case's true and detected rate (Alonso et al. 2014, 3.5), if it has a true one."""
    truth, found = (
        median_rate(times_s, case.whole.unusable_s) if len(times_s) > 1 else None
        for times_s in (case.reference.peak_s, peak_s)
    )
    return None if truth is None else (truth, found or 0.0)


def _case_rows(
    name: str, split: Split, case: PreparedCase, findings: Findings
) -> Iterator[tuple[str, Row]]:
    """Yield the rows that one test case adds, each with the name of its table."""
    key, peak_s = (name, split.repeat, case.patient, case.number), findings.breaths.peak_s
    yield "tested", (split.repeat, split.fold, case.patient, case.family)
    yield "intervals", (*key, *count(peak_s, case.reference))
    for phase in phase_counts(peak_s, case.reference, case.phases):
        yield "phases", (*key, *phase)
    for volume in volume_counts(peak_s, case.reference):
        yield "volumes", (*key, *volume)
    if rates := _episode_rates(peak_s, case):
        yield "episodes", (*key, *rates)
    if split.repeat == 0 and findings.waveform is not None:
        for minute in _errors_by_minute(case, findings):
            yield "minutes", (name, case.patient, case.number, *minute)


def _errors_by_minute(case: PreparedCase, findings: Findings) -> Iterator[Row]:
    """Yield the end, the quality and the number of errors of each minute that is mostly scored."""
    wrong_s = np.sort(np.concatenate(errors_s(findings.breaths.peak_s, case)))
    for reading in findings.read_minutes(case.whole.span_s):
        span_s = reading.time_s - MINUTE_S, reading.time_s
        if covered_s(case.whole.unusable_s, *span_s) <= MINUTE_S / 2:
            first, last = np.searchsorted(wrong_s, span_s)
            yield reading.time_s, reading.quality, last - first


def _kind(fit: FoldResult) -> str:
    if fit.rule_setting is not None:
        return RULE
    return CLASSIFIER if fit.peaks is None else WHOLE_SIGNAL


def _fit_rows(name: str, split: Split, fit: FoldResult) -> Iterator[tuple[str, Row]]:
    """Yield the rows that describe a fit itself, each with the name of its table."""
    key = name, split.repeat, split.fold
    costs = fit.train_s, fit.detect_s_per_hour, fit.size_bytes
    yield "fits", (*key, fit.threshold, *costs, _kind(fit))
    for setting, value in fit.chosen.items():
        yield "choices", (*key, setting, display_name(value), fit.inner_f1)
    for point in fit.history:
        yield "curves", (*key, *map(point.get, _CURVE))
    for figure in fit.diagnostics.items():
        yield "diagnostics", (*key, *figure)


def _live_rate_rows(name: str, fit: FoldResult, cases: list[PreparedCase]) -> Iterator[Row]:
    """Yield what a monitor would have shown after each live minute that has a true rate.

    A case's minutes may be on disk, so only those of one case are loaded at a time.
    """
    probability = fit.live_probability
    for case in cases:
        minutes = list(case.minutes)
        if fit.rule_setting is not None:
            minutes = [minute for minute in minutes if name in minute.span.rules]
        spans, reader = [minute.span for minute in minutes], LiveReader()
        found = _findings(name, fit, spans, probability)
        for (minute, truth), findings in zip(minutes, found, strict=False):
            end_s = minute.span_s[1]
            rate = reader.read(end_s, findings).rate_per_min
            if truth is not None:
                yield name, case.patient, case.number, end_s, truth, rate
        if probability is not None:
            probability = probability[sum(len(minute.candidates) for minute in spans) :]


def _predictions(
    name: str, split: Split, cases: list[PreparedCase], found: list[Findings]
) -> pd.DataFrame:
    """Tabulate every peak that one fit considered."""
    parts = [
        {
            "interval": np.full(len(findings.candidates), case.number, np.int32),
            "peak_s": findings.candidates.peak_s,
            "label": match(findings.candidates.peak_s, case.reference) >= 0,
            "probability": findings.candidates.probability,
            "accepted": findings.accepted,
        }
        for case, findings in zip(cases, found, strict=True)
    ]
    columns = {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
    return pd.DataFrame({"model": name, "repeat": split.repeat, "fold": split.fold, **columns})


def _with_names(predictions: pd.DataFrame, cases: list[PreparedCase]) -> pd.DataFrame:
    """Add each prediction's patient and recording, as categories to save memory."""
    named = predictions.astype({"model": "category"})
    position = np.searchsorted([case.number for case in cases], named["interval"])
    for place, column in enumerate(("patient", "recording"), start=len(_FIT)):
        names = pd.Categorical([getattr(case, column) for case in cases])
        named.insert(place, column, names[position])
    return named


def _candidate_counts(cases: list[PreparedCase]) -> list[Row]:
    return [(case.patient, *count(case.whole.candidates.peak_s, case.reference)) for case in cases]


def patient_counts(
    name: str, fit: FoldResult, cases: list[PreparedCase], *, external: bool = False
) -> Iterator[Row]:
    """Yield each case's patient, family and `COUNTS`.

    The cases are those that the fit tested, or with `external` those of the external dataset.
    """
    spans = [case.whole for case in fit.with_its_candidates(name, cases, external=external)]
    probability = fit.external_probability if external else fit.probability
    for case, findings in zip(cases, _findings(name, fit, spans, probability), strict=True):
        yield case.patient, case.family, *count(findings.breaths.peak_s, case.reference)


def external_f1(external: list[PreparedCase], fits: Fits) -> pd.DataFrame:
    """Tabulate F1 on the external patients under each fold's fit of the first repeat.

    Each fit scores every patient, so it stands in the table as a repeat with one fold.
    """
    rows = []
    for name, split, fit in _each_fit(fits):
        if split.is_scored_live and split.test:
            counted = patient_counts(name, fit, external, external=True)
            rows += [(name, split.fold, 0, *row) for row in counted]
    return by_family(pd.DataFrame(rows, columns=[*_FIT, "patient", "family", *COUNTS]))


def by_family(counts: pd.DataFrame) -> pd.DataFrame:
    """Tabulate F1 with a column for each model, and a row for each repeat, fold and patient.

    The patients of a family are averaged, and count as one.
    """
    f1 = scores(counts, ["repeat", "fold", "family", "model", "patient"])["f1"]
    f1 = f1.groupby(["repeat", "fold", "family", "model"]).mean().unstack()
    return f1.rename_axis(["repeat", "fold", "patient"])


def _fold_rows(
    name: str, split: Split, fit: FoldResult, test: list[PreparedCase]
) -> tuple[pd.DataFrame, list[tuple[str, Row]]]:
    """Return a full-sized fold's predictions, and its other rows with the names of their tables."""
    with_candidates = fit.with_its_candidates(name, test)
    found = list(_findings(name, fit, [case.whole for case in with_candidates], fit.probability))
    rows = list(_fit_rows(name, split, fit))
    for case, findings in zip(test, found, strict=True):
        rows += _case_rows(name, split, case, findings)
    if split.repeat == 0:
        rows += [("rates", row) for row in _live_rate_rows(name, fit, with_candidates)]
        if name in test[0].with_other_frontend or fit.peaks is not None:
            rows += [("own_candidates", (name, *row)) for row in _candidate_counts(with_candidates)]
    return _predictions(name, split, test, found), rows


def tabulate(cases: list[PreparedCase], fits: Fits) -> Tables:
    """Score each fit on those of `cases` that its split tests."""
    rows: dict[str, list[Row]] = {table: [] for table in _COLUMNS}
    predictions = []
    for name, split, fit in _each_fit(fits):
        test = split.test_cases(cases, external=cases)
        if split.size:
            counts = patient_counts(name, fit, test)
            rows["sizes"] += [(name, split.size, split.repeat, split.fold, *row) for row in counts]
        else:
            fold_predictions, fold_rows = _fold_rows(name, split, fit, test)
            predictions.append(fold_predictions)
            for table, row in fold_rows:
                rows[table].append(row)
    rows["tested"] = list(dict.fromkeys(rows["tested"]))
    groups = [(case.number, *group) for case in cases for group in case.groups.items()]
    return Tables(
        candidates=pd.DataFrame(_candidate_counts(cases), columns=["patient", *COUNTS]),
        groups=pd.DataFrame(groups, columns=["interval", "column", "value"]),
        predictions=_with_names(pd.concat(predictions, ignore_index=True), cases),
        **{table: pd.DataFrame(rows[table], columns=names) for table, names in _COLUMNS.items()},
    )
