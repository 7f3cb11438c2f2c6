"""Judging each minute of a stress test, and summing the sweep into curves, totals and a summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from vdnet.dataset import Dataset
from vdnet.detector.detector import Detector
from vdnet.harness.cases.fingerprints import fingerprint_of, may_have_seen, recognise
from vdnet.harness.cases.screening import data_warnings, describe_references
from vdnet.harness.scoring.metrics import COUNTS, scores
from vdnet.tools.stress.sweep import UNDISTURBED, Row, StressedCase, Sweep
from vdnet.version import __version__
from vdnet.words import counted

WRONG_PER_MIN = 2.0
WRONG_SHARE = 0.2
"""A rate is wrong when it is further from the truth than both of these."""
BREATHING_BREATHS = 6
"""A minute with this many true breaths is clearly no apnoea."""
APNOEA_BELOW_PER_MIN = 1.5
"""A rate under this reads as 0 or 1."""
HOLDS_F1 = 0.9
HOLDS_WRONG_SHARE = 0.05
"""A detector holds at a severity if its F1 and its share of wrong minutes are within these."""
VERDICT_MINUTES = round(1 / HOLDS_WRONG_SHARE)
"""With fewer minutes, a single one outweighs the whole share that may be wrong."""

_STEP = ["model", "kind", "severity"]
_TRUTH = ["true_breaths", "true_rate_per_min", "true_rate_low_per_min", "true_rate_high_per_min"]
_MINUTE_NUMBERS = ["end_s", *_TRUTH, "rate_per_min", "quality"]
_SHARES = {"wrong": "minutes", "cannot_tell": "minutes", "false_apnoea": "breathing_minutes"}
"""Each verdict on a minute, and the count of which it is a share."""


class StressTables(NamedTuple):
    """The tables of a stress test.

    Attributes:
        curves: A row for each model, kind and severity.
        totals: A row for each model, over all disturbances.
        patients: A row for each model, kind, severity and patient.
        minutes: A row for each of those and each scored minute.
    """

    curves: pd.DataFrame
    totals: pd.DataFrame
    patients: pd.DataFrame
    minutes: pd.DataFrame


def judge_minutes(rows: Sequence[Row]) -> pd.DataFrame:
    """Tabulate the minutes, and add the verdicts `wrong`, `cannot_tell` and `false_apnoea`."""
    minutes = pd.DataFrame(rows, columns=[*_STEP, "patient", "recording", *_MINUTE_NUMBERS])
    minutes = minutes.astype(dict.fromkeys(["severity", *_MINUTE_NUMBERS], float))
    rate = minutes["rate_per_min"]
    nearest = rate.clip(minutes["true_rate_low_per_min"], minutes["true_rate_high_per_min"])
    breathing = minutes["true_breaths"] >= BREATHING_BREATHS
    return minutes.assign(
        wrong=(rate - nearest).abs() > (WRONG_SHARE * nearest).clip(lower=WRONG_PER_MIN),
        cannot_tell=rate.isna(),
        false_apnoea=breathing & (rate < APNOEA_BELOW_PER_MIN),
    )


def _with_minutes(table: pd.DataFrame, minutes: pd.DataFrame) -> pd.DataFrame:
    """Add the counts and the shares of the minutes that belong to each row."""
    tallied = minutes.assign(
        minutes=1, breathing_minutes=minutes["true_breaths"] >= BREATHING_BREATHS
    )
    names = ["minutes", "breathing_minutes", *_SHARES]
    sums = tallied.groupby(list(table.index.names))[names].sum()
    table = table.join(sums.reindex(table.index, fill_value=0).astype(int))
    shares = {f"{name}_share": table[name] / table[total] for name, total in _SHARES.items()}
    return table.assign(**shares).reset_index()


def _verdicts(curves: pd.DataFrame) -> pd.Series:
    """Tell at which steps a detector holds. A verdict that rests on too little is missing.

    It needs `VERDICT_MINUTES`, and must stay the same if any one minute had gone the other way.
    """
    at_worst, at_best = (
        (curves["f1"] >= HOLDS_F1)
        & ((curves["wrong"] + one) / curves["minutes"] <= HOLDS_WRONG_SHARE)
        for one in (1, -1)
    )
    is_firm = (at_worst == at_best) & (curves["minutes"] >= VERDICT_MINUTES)
    return at_worst.astype("boolean").where(is_firm)


def tabulate_stress(counts: Sequence[Row], minute_rows: Sequence[Row]) -> StressTables:
    """Build the tables from the rows that `run_sweep` gives.

    Scores are each patient's, then averaged. Shares are of all patients' minutes together.
    """
    # Grouping would drop the undisturbed rows, whose severity is NaN.
    cases = pd.DataFrame(counts).fillna({"severity": -1})
    minutes = judge_minutes(minute_rows)
    by = [*_STEP, "patient"]
    patients = cases.groupby(by, sort=False)[COUNTS].sum().join(scores(cases, by)).reset_index()
    steps = patients.groupby(_STEP, sort=False)[["se", "ppv", "f1"]].mean()
    curves = _with_minutes(steps, minutes.fillna({"severity": -1}))
    disturbed = curves[curves["kind"] != UNDISTURBED].groupby("model", sort=False)
    totals = _with_minutes(
        disturbed[["se", "ppv", "f1"]].mean(), minutes[minutes["kind"] != UNDISTURBED]
    )
    curves["holds"] = _verdicts(curves)
    for table in (curves, patients):
        table["severity"] = table["severity"].mask(table["kind"] == UNDISTURBED)
    return StressTables(curves, totals, patients, minutes)


def _was_trained_on(detector: Detector, dataset: Dataset) -> bool:
    """Compare the recordings' fingerprints or, if the detector's file has none, the credit."""
    fingerprints = (fingerprint_of(case.recording, case.reference) for case in dataset.cases())
    seen = recognise(detector.provenance, fingerprints)
    if seen is None:
        return may_have_seen(detector.provenance, {"credit": dataset.credit})
    return any(seen)


def _cautions(
    dataset: Dataset, detectors: Mapping[str, Detector], cases: list[StressedCase]
) -> Iterator[str]:
    for name, detector in detectors.items():
        if _was_trained_on(detector, dataset):
            yield f"'{name}' was trained on this dataset, so these scores flatter it."
    left_out = [case for case in cases if not case.counts]
    if unaligned := sum(bool(case.reference.unaligned_because) for case in left_out):
        yield (
            "Left out, because the flow log's clock could not be set against the impedance: "
            f"{counted(unaligned, 'interval')}. These may be the hard ones."
        )
    if others := len(left_out) - unaligned:
        yield f"Left out, with no usable signal or reference: {counted(others, 'interval')}."
    if not any(row["tp"] + row["fn"] for case in cases for row in case.counts):
        yield (
            "The references hold apnoea alone, so `breathing-rate` changes nothing, and only false "
            "breaths are tested. A patient's F1 is 1 if there is none, and otherwise 0."
        )
    if not any(case.minutes for case in cases):
        yield "No whole minute has both signal and reference, so no rate was scored."


def summarise_stress(
    dataset: Dataset,
    detectors: Mapping[str, Detector],
    sweep: Sweep,
    cases: list[StressedCase],
    tables: StressTables,
) -> dict[str, Any]:
    """Build `summary.json`: what was tested on what, the totals and the cautions."""
    scored = [(case.patient, case.reference) for case in cases if case.counts]
    from_detector = {patient for patient, reference in scored if reference.from_detector}
    data = {
        "description": dataset.description,
        "simulated": dataset.simulated,
        "credit": dataset.credit,
        "patients": len({patient for patient, _ in scored}),
        "detector_labelled_patients": len(from_detector),
    }
    references = describe_references(dataset, scored)
    return {
        "version": __version__,
        "seed": sweep.seed,
        "data": data,
        "references": references,
        "detectors": {name: detector._label for name, detector in detectors.items()},
        "artefacts": str(sweep.library) if sweep.library else None,
        "severities": sweep.severities,
        "cautions": [
            *_cautions(dataset, detectors, cases),
            *data_warnings({"references": references}, data),
        ],
        "models": tables.totals.set_index("model").to_dict("index"),
    }
