"""Fold results as long-form tables, which all statistics and reports read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from vdnet.detector.rates import MINUTE_S, counted_rate, median_rate
from vdnet.harness.building import display_name
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.folds import Split
from vdnet.harness.prediction import FoldResult, rows_of, scores_by_threshold
from vdnet.harness.scoring.matching import match
from vdnet.harness.scoring.metrics import COUNTS, count, phase_counts, scores, volume_counts
from vdnet.recording import Floats, Reference, covered_s, inside

Fits = Mapping[str, Mapping[Split, FoldResult]]
"""Each model's fit on each split."""
Row = tuple[Any, ...]
Rate = Literal["count", "median"]
"""Which rate is scored: the breaths per minute, or the 2020 paper's from the median interval."""

_FIT = ["model", "repeat", "fold"]
_CASE = ["model", "repeat", "patient", "interval"]
_OUTCOMES = pd.CategoricalDtype(COUNTS)
_COLUMNS = {
    "intervals": [*_CASE, *COUNTS],
    "phases": [*_CASE, "phase", *COUNTS],
    "volumes": [*_CASE, "volume_ml", "tp", "fn"],
    "episodes": [*_CASE, "reference_per_min", "rate_per_min"],
    "rates": ["model", "patient", "interval", "time_s", "reference_per_min", "rate_per_min"],
    "minutes": ["model", "patient", "interval", "end_s", "quality", "errors"],
    "tested": ["repeat", "fold", "patient", "family"],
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
        events: Every true detection, false detection and missed breath.
        tradeoff: The mean Se and PPV over patients at many thresholds, in the first repeat.
        episodes: The true and the detected rate of each whole case.
        rates: The true and the detected rate of each live reading, in the first repeat.
        minutes: The signal quality and errors of each mostly scored minute, in the first repeat.
        tested: Which fold tested each patient.
        fits: Each fit's threshold and costs, its kind of model, and how it was trained.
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
    events: pd.DataFrame
    tradeoff: pd.DataFrame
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


def _breaths_s(fit: FoldResult, case: PreparedCase, external: bool = False) -> Floats:
    """Return the times of the peaks that a fit accepted in a case."""
    peak_s, score = rows_of(case, fit.external_peaks if external else fit.peaks).T
    return peak_s[score >= fit.threshold]


def errors_s(peak_s: Floats, case: PreparedCase) -> tuple[Floats, Floats]:
    """Return the times of the false detections and of the missed breaths."""
    matched = match(peak_s, case.reference)
    return peak_s[matched < 0], np.delete(case.reference.peak_s, matched[matched >= 0])


def _episode_rates(peak_s: Floats, case: PreparedCase, rate: Rate) -> tuple[float, float] | None:
    """Return a case's true and detected rate (Alonso et al. 2014, 3.5), if it has a true one."""
    unusable_s, scored_s = case.whole.unusable_s, case.truth.scored_s
    if rate == "count":
        truth = len(case.reference) * MINUTE_S / scored_s if scored_s else None
        found = counted_rate(peak_s, unusable_s, case.whole.span_s)
    else:
        truth, found = (
            median_rate(times_s, unusable_s) if len(times_s) > 1 else None
            for times_s in (case.reference.peak_s, peak_s)
        )
    return None if truth is None else (truth, found or 0.0)


def _case_rows(
    name: str, split: Split, fit: FoldResult, case: PreparedCase, rate: Rate
) -> Iterator[tuple[str, Row]]:
    """Yield the rows that one test case adds, each with the name of its table."""
    key, peak_s = (name, split.repeat, case.patient, case.number), _breaths_s(fit, case)
    yield "tested", (split.repeat, split.fold, case.patient, case.family)
    yield "intervals", (*key, *count(peak_s, case.reference))
    for phase in phase_counts(peak_s, case.reference, case.truth.phases):
        yield "phases", (*key, *phase)
    for volume in volume_counts(peak_s, case.reference):
        yield "volumes", (*key, *volume)
    if rates := _episode_rates(peak_s, case, rate):
        yield "episodes", (*key, *rates)
    for minute in _errors_by_minute(peak_s, rows_of(case, fit.qualities), case):
        yield "minutes", (name, case.patient, case.number, *minute)
    for end_s, counted, median in rows_of(case, fit.rates):
        if (truth := true_rate(case.truth.all_breaths, end_s, rate)) is not None:
            shown = counted if rate == "count" else median
            yield "rates", (name, case.patient, case.number, end_s, truth, shown)
    if split.repeat == 0 and (fit.own_candidates or name in case.other_frontends):
        all_s = rows_of(case, fit.peaks)[:, 0]
        yield "own_candidates", (name, case.patient, *count(all_s, case.reference))


def _errors_by_minute(peak_s: Floats, qualities: Floats, case: PreparedCase) -> Iterator[Row]:
    """Yield the end, the quality and the number of errors of each minute that is mostly scored."""
    wrong_s = np.sort(np.concatenate(errors_s(peak_s, case)))
    for end_s, quality in qualities:
        span_s = end_s - MINUTE_S, end_s
        if covered_s(case.whole.unusable_s, *span_s) <= MINUTE_S / 2:
            first, last = np.searchsorted(wrong_s, span_s)
            yield end_s, quality, last - first


def true_rate(reference: Reference, end_s: float, rate: Rate = "count") -> float | None:
    """Count the true breaths in the minute before `end_s`. None if it is not wholly labelled."""
    span_s = end_s - MINUTE_S, end_s
    if covered_s(reference.unscored_s, *span_s):
        return None
    true_s = reference.peak_s[inside(reference.peak_s, np.array(span_s))]
    return len(true_s) if rate == "count" else median_rate(true_s, reference.unscored_s)


def _fits_and_curves(fits: Fits) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate the full-sized fits and their histories, whose columns depend on the models."""
    columns = ["threshold", "train_s", "detect_s_per_hour", "size_bytes", "kind"]
    unfitted = {
        "calibrated": False,
        "refitted": False,
        "validation_patients": 0,
        "wish": "",
        "wish_met": None,
    }
    rows, points = [], []
    for name, split, fit in _each_fit(fits):
        if not split.size:
            key = dict(zip(_FIT, (name, split.repeat, split.fold), strict=True))
            rows.append(key | {c: getattr(fit, c) for c in columns} | unfitted | fit.facts)
            points += [key | point for point in fit.history]
    logged = dict.fromkeys(chain(_FIT, ["step", "train_loss", "validation_loss"], *points))
    return pd.DataFrame(rows), pd.DataFrame(points, columns=list(logged))


def _tradeoff(cases: list[PreparedCase], fits: Fits) -> Iterator[Row]:
    """Yield each model's mean Se and PPV at many thresholds, in the first repeat."""
    for name, by_split in fits.items():
        parts = (
            (case, rows_of(case, fit.peaks))
            for split, fit in by_split.items()
            if split.is_scored_live
            for case in split.test_cases(cases, external=cases)
        )
        means = scores_by_threshold(parts).groupby("threshold")[["se", "ppv"]].mean()
        yield from ((name, *row) for row in means.itertuples())


def _events(name: str, split: Split, fit: FoldResult, test: list[PreparedCase]) -> pd.DataFrame:
    """Tabulate one fit's detections at their own times, and its missed breaths at the true ones."""
    parts = []
    for case in test:
        peak_s = _breaths_s(fit, case)
        matched = match(peak_s, case.reference)
        missed_s = np.delete(case.reference.peak_s, matched[matched >= 0])
        time_s, outcome = np.r_[peak_s, missed_s], np.r_[matched < 0, np.full(len(missed_s), 2)]
        parts.append(np.c_[np.full(len(time_s), case.number), time_s, outcome][time_s.argsort()])
    number, time_s, outcome = np.concatenate(parts).T
    columns = {
        "interval": number.astype(np.int32),
        "time_s": time_s,
        "outcome": pd.Categorical.from_codes(outcome.astype(int), dtype=_OUTCOMES),
    }
    return pd.DataFrame({"model": name, "repeat": split.repeat, **columns})


def _predictions(
    name: str, split: Split, fit: FoldResult, test: list[PreparedCase]
) -> pd.DataFrame:
    """Tabulate every peak that one fit considered."""
    number, peak_s, score = fit.peaks.T
    labels = [match(rows_of(case, fit.peaks)[:, 0], case.reference) >= 0 for case in test]
    columns = {
        "interval": number.astype(np.int32),
        "peak_s": peak_s,
        "label": np.concatenate(labels),
        "probability": score,
        "accepted": score >= fit.threshold,
    }
    return pd.DataFrame({"model": name, "repeat": split.repeat, "fold": split.fold, **columns})


def _with_names(parts: list[pd.DataFrame], cases: list[PreparedCase]) -> pd.DataFrame:
    """Join tables, and add each row's patient and recording, as categories to save memory."""
    named = pd.concat(parts, ignore_index=True).astype({"model": "category"})
    position = np.searchsorted([case.number for case in cases], named["interval"])
    for column, names in (
        ("patient", [case.patient for case in cases]),
        ("recording", [case.origin.recording for case in cases]),
    ):
        named.insert(named.columns.get_loc("interval"), column, pd.Categorical(names)[position])
    return named


def patient_counts(
    fit: FoldResult, cases: list[PreparedCase], *, external: bool = False
) -> Iterator[Row]:
    """Yield each case's patient, family and `COUNTS`.

    The cases are those that the fit tested, or with `external` those of the external dataset.
    """
    for case in cases:
        yield case.patient, case.family, *count(_breaths_s(fit, case, external), case.reference)


def external_f1(external: list[PreparedCase], fits: Fits) -> pd.DataFrame:
    """Tabulate F1 on the external patients under each fold's fit of the first repeat.

    Each fit scores every patient, so it stands in the table as a repeat with one fold.
    """
    rows = []
    for name, split, fit in _each_fit(fits):
        if split.is_scored_live and split.test:
            counted = patient_counts(fit, external, external=True)
            rows += [(name, split.fold, 0, *row) for row in counted]
    return by_family(pd.DataFrame(rows, columns=[*_FIT, "patient", "family", *COUNTS]))


def by_family(counts: pd.DataFrame) -> pd.DataFrame:
    """Tabulate F1 with a column for each model, and a row for each repeat, fold and patient.

    The patients of a family are averaged, and count as one.
    """
    f1 = scores(counts, ["repeat", "fold", "family", "model", "patient"])["f1"]
    f1 = f1.groupby(["repeat", "fold", "family", "model"]).mean().unstack()
    return f1.rename_axis(["repeat", "fold", "patient"])


def tabulate(cases: list[PreparedCase], fits: Fits, rate: Rate = "count") -> Tables:
    """Score each fit on those of `cases` that its split tests."""
    rows: dict[str, list[Row]] = {table: [] for table in _COLUMNS}
    predictions, events = [], []
    for name, split, fit in _each_fit(fits):
        test = split.test_cases(cases, external=cases)
        if split.size:
            counts = patient_counts(fit, test)
            rows["sizes"] += [(name, split.size, split.repeat, split.fold, *row) for row in counts]
        else:
            predictions.append(_predictions(name, split, fit, test))
            events.append(_events(name, split, fit, test))
            key = name, split.repeat, split.fold
            rows["diagnostics"] += [(*key, *figure) for figure in fit.diagnostics.items()]
            for setting, value in fit.chosen.items():
                rows["choices"].append((*key, setting, display_name(value), fit.inner_f1))
            for case in test:
                for table, row in _case_rows(name, split, fit, case, rate):
                    rows[table].append(row)
    rows["tested"] = list(dict.fromkeys(rows["tested"]))
    groups = [(case.number, *group) for case in cases for group in case.origin.groups.items()]
    offered = [(c.patient, *count(c.whole.candidates.peak_s, c.reference)) for c in cases]
    fits_table, curves = _fits_and_curves(fits)
    return Tables(
        candidates=pd.DataFrame(offered, columns=["patient", *COUNTS]),
        groups=pd.DataFrame(groups, columns=["interval", "column", "value"]),
        predictions=_with_names(predictions, cases),
        events=_with_names(events, cases).drop(columns="interval"),
        tradeoff=pd.DataFrame(_tradeoff(cases, fits), columns=["model", "threshold", "se", "ppv"]),
        fits=fits_table,
        curves=curves,
        **{table: pd.DataFrame(rows[table], columns=names) for table, names in _COLUMNS.items()},
    )
