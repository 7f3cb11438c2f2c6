"""The figures of `summary.json`, from the tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from vdnet.evaluation.metrics import SCORES, scores, spread
from vdnet.evaluation.statistics import compare
from vdnet.evaluation.tables import Tables
from vdnet.storage import plain

FORMAT = 1
F1_LEVELS = (0.95, 0.98)
_MAX_SUBGROUPS = 20
Summary = dict[str, Any]


def patient_f1(tables: Tables) -> pd.DataFrame:
    """Patients by models: F1, averaged over repeats."""
    f1 = scores(tables.patients, ["model", "repeat", "patient"])["f1"]
    return f1.groupby(["patient", "model"]).mean().unstack()


def _accuracy(counts: pd.DataFrame) -> Summary:
    each = scores(counts, ["repeat", "patient"])
    repeats, patients = each.groupby("repeat").mean(), each.groupby("patient").median()
    return {
        **repeats.mean().to_dict(),
        "over_repeats": {name: spread(repeats[name], 10, 90) for name in SCORES},
        "over_patients": {name: spread(patients[name], 25, 75) for name in SCORES},
        "share_of_patients_above_f1": {
            level: (patients["f1"] > level).mean() for level in F1_LEVELS
        },
    }


def _rate_feedback(rates: pd.DataFrame) -> Summary | None:
    if rates.empty:
        return None
    truth = rates["reference_per_min"]
    error = rates["rate_per_min"].astype(float) - truth
    limits = spread(error, 5, 95)
    return {
        "windows": len(rates),
        "withheld_share": error.isna().mean(),
        "error_per_min": spread(error, 10, 90),
        "relative_error": spread(error[truth > 0] / truth[truth > 0], 10, 90),
        "bias_per_min": error.mean(),
        "limits_of_agreement_90": {"low": limits["p5"], "high": limits["p95"]},
    }


def _errors_in_better_half(minutes: pd.DataFrame) -> float | None:
    """The share of all errors that lies in the half of minutes with the higher quality score."""
    if not minutes["errors"].sum():
        return None
    better = minutes["quality"].rank(ascending=False) <= (len(minutes) + 1) / 2
    return minutes["errors"][better].sum() / minutes["errors"].sum()


def _model(tables: Tables, name: str) -> Summary:
    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["model"] == name]

    return {
        **_accuracy(own(tables.patients)),
        **own(tables.fits)[["train_s", "detect_s_per_hour", "size_bytes"]].median().to_dict(),
        "rate_feedback": _rate_feedback(own(tables.rates)),
        "errors_in_better_half": _errors_in_better_half(own(tables.minutes)),
        "diagnostics": own(tables.diagnostics)
        .groupby("name", sort=False)["value"]
        .mean()
        .to_dict(),
    }


def _subgroups(tables: Tables) -> list[Summary]:
    sizes = tables.groups.groupby("column")["value"].transform("nunique")
    counts = tables.intervals.merge(tables.groups[sizes.between(2, _MAX_SUBGROUPS)], on="interval")
    keys = ["column", "value", "model"]
    means = scores(counts, [*keys, "repeat", "patient"]).groupby(keys).mean()
    means.insert(0, "patients", counts.groupby(keys)["patient"].nunique())
    return means.reset_index().to_dict("records")


def summarise(tables: Tables, data: Mapping[str, Any], baseline: str, seed: int) -> Summary:
    """Models come best first. Without `baseline` among them, they are compared with the best."""
    f1 = patient_f1(tables)
    ranked = sorted(f1.columns, key=lambda name: (-np.round(f1[name].mean(), 12), name))
    baseline = baseline if baseline in ranked else ranked[0]
    models = {name: _model(tables, name) for name in ranked}
    for name, found in compare(f1, baseline, seed).items():
        models[name]["against_baseline"] = {**asdict(found), "verdict": found.verdict}
    rivals = compare(f1, ranked[0], seed)
    return plain(
        {
            "format": FORMAT,
            "patients": data["patients"],
            "ventilations": data["ventilations"],
            "simulated": data["simulated"],
            "best": ranked[0],
            "level_with_best": [name for name in ranked[1:] if rivals[name].verdict != "worse"],
            "baseline": baseline,
            "data": dict(data),
            "candidates": scores(tables.candidates, ["patient"]).mean().to_dict(),
            "models": models,
            "subgroups": _subgroups(tables),
        }
    )
