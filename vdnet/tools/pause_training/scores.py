"""Scores a compression detector's windows, compressions, pauses and rates against the truth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from vdnet.detector.compressions.crests import THRESHOLD
from vdnet.detector.compressions.detectors import from_windows
from vdnet.detector.compressions.pauses import VENTILATION_PAUSE_S, find_pauses, series_spans
from vdnet.detector.compressions.windows import Windows
from vdnet.harness.scoring.matching import match_events
from vdnet.recording import Bools, Floats, inside, merge_spans

COMPRESSION_TOLERANCE_S = 0.25
_HALF_CYCLE_S = 0.25
LEVELS = {
    "windows": "1 s windows without compressions",
    "compressions": "Compressions, within 0.25 s",
    "pauses": "Pauses of 3 s or more",
    "episodes": "Compression rate of each episode",
}
_FIGURES = {
    "true": "Labelled",
    "se": "Se",
    "sp": "Sp",
    "ppv": "PPV",
    "f1": "F1",
    "auc": "AUC",
    "boundary_error_s": "Boundary error, s",
    "start_error_s": "Start error, s",
    "duration_error_s": "Duration error, s",
    "missed": "None found",
    "mean_error_per_min": "Mean error, /min",
    "error_sd_per_min": "Its SD, /min",
}


def _is_pause(windows: Windows, compressions_s: Floats) -> Bools:
    """Tell which windows have their middle outside every series of compressions."""
    series_s = series_spans(compressions_s) + np.array([-_HALF_CYCLE_S, _HALF_CYCLE_S])
    return ~inside(windows.centre_s, merge_spans(series_s))


def _episode_rate(compressions_s: Floats) -> float:
    """Give the rate from the median interval, as Alonso et al. 2014 do; NaN with no interval."""
    return float(60 / np.median(np.diff(compressions_s))) if len(compressions_s) > 1 else np.nan


@dataclass(frozen=True, eq=False)
class LabelledInterval:
    """An analysis interval with the windows of its whole recording and its true compressions.

    `found_s` are the compressions of a detector that needs no windows, if one was run.
    """

    patient: str
    windows: Windows
    span_s: tuple[float, float]
    compressions_s: Floats
    found_s: Floats | None = None

    def is_scored(self, times_s: Floats) -> Bools:
        """Tell which times are scored: in the interval, and usable."""
        return inside(times_s, np.array([self.span_s])) & ~inside(times_s, self.windows.unusable_s)

    def labels(self) -> Bools:
        """Tell which windows of the recording lie mostly outside a series of compressions."""
        return _is_pause(self.windows, self.compressions_s)


@dataclass(eq=False)
class Tally:
    """What a detector got right and wrong for one patient.

    Attributes:
        labels: Whether each scored window is truly a pause.
        probability: The detector's probability of that.
        compressions: Four counts. The true ones that were found, and all true ones, give the
            sensitivity. The detected ones that are right, and all detected ones, give the PPV.
        pauses: The same four counts.
        errors_s: The error in the start and in the end of each pause that was found.
        rate_errors_per_min: One for each episode with compressions; NaN if none were found in it.
    """

    labels: list[bool] = field(default_factory=list)
    probability: list[float] = field(default_factory=list)
    compressions: Floats = field(default_factory=lambda: np.zeros(4))
    pauses: Floats = field(default_factory=lambda: np.zeros(4))
    errors_s: list[Floats] = field(default_factory=list)
    rate_errors_per_min: list[float] = field(default_factory=list)

    def add_events(self, found_s: Floats, true_s: Floats, unusable_s: Floats) -> None:
        """Count the compressions and pauses of one episode.

        Pauses of 3 s or more count. The pause that one is matched with may be shorter, so that a
        pause of 3.01 s that is measured as 2.99 s is not a miss.
        """
        hits = count_matches(found_s, true_s)
        self.compressions += (hits, len(true_s), hits, len(found_s))
        if len(true_s) > 1:
            self.rate_errors_per_min.append(abs(_episode_rate(found_s) - _episode_rate(true_s)))
        found, true = find_pauses(found_s, unusable_s), find_pauses(true_s, unusable_s)
        found_middle_s, true_middle_s = ((p.start_s + p.end_s) / 2 for p in (found, true))
        matched = match_events(found_middle_s, true_middle_s, true.start_s, true.end_s)
        true_is_long = true.duration_s >= VENTILATION_PAUSE_S[0]
        found_is_long = found.duration_s >= VENTILATION_PAUSE_S[0]
        pairs = [(i, j) for i, j in enumerate(matched) if j >= 0 and true_is_long[j]]
        right = (found_is_long & (matched >= 0)).sum()
        self.pauses += (len(pairs), true_is_long.sum(), right, found_is_long.sum())
        self.errors_s += [found.spans_s[i] - true.spans_s[j] for i, j in pairs]


def count_matches(found_s: Floats, true_s: Floats) -> int:
    """Count the detected compressions that match a true one."""
    early_s, late_s = true_s - COMPRESSION_TOLERANCE_S, true_s + COMPRESSION_TOLERANCE_S
    return int((match_events(found_s, true_s, early_s, late_s) >= 0).sum())


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan


def window_scores(labels: Bools, probability: Floats) -> dict[str, float]:
    """Score the windows. One without compressions is a positive, as in the pause paper."""
    predicted = probability >= THRESHOLD
    hits = (predicted & labels).sum()
    has_both_classes = labels.any() and not labels.all()
    return {
        "se": _share(hits, labels.sum()),
        "sp": _share((~predicted & ~labels).sum(), (~labels).sum()),
        "ppv": _share(hits, predicted.sum()),
        "f1": _share(2 * hits, predicted.sum() + labels.sum()),
        "auc": float(roc_auc_score(labels, probability)) if has_both_classes else np.nan,
    }


def rate_scores(tallies: Sequence[Tally]) -> dict[str, float]:
    """Summarise the absolute errors in the episodes' compression rates."""
    errors = np.array([error for tally in tallies for error in tally.rate_errors_per_min])
    known = errors[np.isfinite(errors)]
    return {
        "true": len(errors),
        "missed": len(errors) - len(known),
        "mean_error_per_min": float(known.mean()) if len(known) else np.nan,
        "error_sd_per_min": float(known.std(ddof=1)) if len(known) > 1 else np.nan,
    }


def _scores(tallies: Sequence[Tally]) -> dict[str, dict[str, float]]:
    def events(counts: Floats) -> dict[str, float]:
        return {"true": int(counts[1]), "se": _share(*counts[:2]), "ppv": _share(*counts[2:])}

    def median(errors_s: Floats) -> float:
        return float(np.median(np.abs(errors_s))) if errors_s.size else np.nan

    errors_s = np.array([error for tally in tallies for error in tally.errors_s]).reshape(-1, 2)
    return {
        "windows": window_scores(
            np.concatenate([tally.labels for tally in tallies]).astype(bool),
            np.concatenate([tally.probability for tally in tallies]),
        ),
        "compressions": events(np.sum([tally.compressions for tally in tallies], axis=0)),
        "pauses": {
            **events(np.sum([tally.pauses for tally in tallies], axis=0)),
            "boundary_error_s": median(errors_s),
            "start_error_s": median(errors_s[:, 0]),
            "duration_error_s": median(np.diff(errors_s)),
        },
        "episodes": rate_scores(tallies),
    }


def summarise(tallies: Sequence[Tally]) -> dict[str, Any]:
    """Give the scores over all patients together, and their quartiles from patient to patient."""
    pooled, each = _scores(tallies), [_scores([tally]) for tally in tallies]

    def quartiles(level: str, name: str) -> list[float]:
        values = [s[level][name] for s in each if np.isfinite(s[level][name])]
        return np.percentile(values, [25, 50, 75]).tolist() if values else [np.nan] * 3

    spread = {level: {name: quartiles(level, name) for name in pooled[level]} for level in pooled}
    return {"patients": len(tallies), **pooled, "patient_quartiles": spread}


def tally_patients(
    cases: Sequence[LabelledInterval], predict: Callable[[Floats], Floats] | None, size_rule: bool
) -> list[Tally]:
    """Tally each patient under a forest's `predict`; with None, under each case's `found_s`."""
    tallies: dict[str, Tally] = {}
    for case in cases:
        if predict is None:
            found_s = np.empty(0) if case.found_s is None else case.found_s
            probability = _is_pause(case.windows, found_s).astype(float)
        else:
            probability = predict(case.windows.features)
            found_s = from_windows(case.windows, probability, size_rule).times_s
        tally = tallies.setdefault(case.patient, Tally())
        scored = case.is_scored(case.windows.centre_s)
        tally.labels.extend(case.labels()[scored].tolist())
        tally.probability.extend(probability[scored].tolist())
        found_s, true_s = (each[case.is_scored(each)] for each in (found_s, case.compressions_s))
        tally.add_events(found_s, true_s, case.windows.unusable_s)
    return list(tallies.values())


def _number(value: float, whole: bool = False) -> str:
    return f"{value:.{0 if whole else 3}f}" if np.isfinite(value) else "-"


def describe_scores(scores: dict[str, Any]) -> str:
    """Tabulate the result of `train_pauses` or `score_pauses`."""
    how = f", {scores['folds']} patient-wise folds" if "folds" in scores else ""
    lines = [
        f"Data: {scores['data']}; {scores['patients']} patients{how}. Errors in s are medians.",
        f"\n{'':22}{'All':>8}  Median (quartiles) of patients",
    ]
    for level, title in LEVELS.items():
        lines.append(title)
        for name, value in scores[level].items():
            pooled, low, middle, high = (
                _number(figure, whole=name in ("true", "missed"))
                for figure in (value, *scores["patient_quartiles"][level][name])
            )
            lines.append(f"  {_FIGURES[name]:20}{pooled:>8}  {middle} ({low} to {high})")
    if "elimination" in scores:
        lines.append("\nFeatures  Window AUC  Window F1  (medians of folds)")
        lines += [
            f"{step['features']:8}  {_number(step['auc']):>10}  {_number(step['f1']):>9}"
            for step in scores["elimination"]
        ]
        lines.append(f"Kept: {', '.join(scores['kept_features'])}")
    return "\n".join(lines)
