"""Computing the figures of `summary.json` from a run's tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from itertools import pairwise
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.entries import grid_of
from vdnet.harness.prediction import CLASSIFIER
from vdnet.harness.scoring.metrics import PHASES, RANGES, SCORES, pooled_scores, scores, spread
from vdnet.harness.scoring.statistics import Comparison, Contest, least_patients, mean_interval
from vdnet.harness.tables import Tables, by_family
from vdnet.runtime.storage import as_json_types

FORMAT = 1
F1_LEVELS = (0.95, 0.98)
_MAX_SUBGROUPS = 20
_RANGED_FACTS = ("threshold", "validation_patients")
Row = dict[str, Any]
"""A small group of figures by name, such as one row of a table."""


class ModelSummary(TypedDict):
    """One model's entry in a `Summary`."""

    se: float | None
    ppv: float
    f1: float
    kind: str
    interval_95: dict[str, Row]
    over_repeats: dict[str, Row]
    over_patients: dict[str, Row]
    share_of_patients_above_f1: Row
    false_breaths: float
    false_per_min: float | None
    episode_rate: Row | None
    rate_feedback: Row | None
    errors_in_better_half: float | None
    train_s: float | None
    detect_s_per_hour: float | None
    size_bytes: float | None
    diagnostics: dict[str, float]
    training: Row
    wish: Row | None
    delay_s: Row | None
    saw_the_data: bool
    against_baseline: NotRequired[Row]
    against_best: NotRequired[Row]
    candidates: NotRequired[Row]


class Summary(TypedDict):
    """The content of `summary.json`, whose keys docs/formats.md explains.

    The file of an earlier release lacks the keys that came after it.
    """

    format: int
    patients: int
    ventilations: int
    simulated: bool
    data: Row
    references: Row
    matched_by: list[str]
    rate: str
    left_out: list[str]
    unlabelled: list[str]
    unaligned: list[Row]
    twins: list[list[str]]
    compressions_from: dict[str, int]
    min_volume_ml: float | None
    small_ventilations: int
    best: str | None
    baseline: str | None
    level_with_best: list[str]
    too_few_patients: bool
    candidates: Row
    models: dict[str, ModelSummary]
    by_phase: list[Row]
    by_volume: list[Row]
    by_training_patients: list[Row]
    subgroups: list[Row]
    searches: dict[str, list[Row]]
    # Only a benchmark has these.
    folds: NotRequired[int]
    repeats: NotRequired[int]
    reused_folds: NotRequired[int]
    failed: NotRequired[dict[str, str]]
    seen_by: NotRequired[dict[str, list[str]]]
    training_unknown: NotRequired[list[str]]
    external: NotRequired[Summary]
    # Only an evaluation has these.
    detector: NotRequired[str]
    seen_in_training: NotRequired[list[str] | None]
    may_have_seen: NotRequired[bool]
    live: NotRequired[bool]


def patient_f1(tables: Tables) -> pd.DataFrame:
    """Tabulate F1, averaged over repeats, with patients in rows and models in columns."""
    f1 = scores(tables.patients, ["model", "repeat", "patient"])["f1"]
    return f1.groupby(["patient", "model"]).mean().unstack()


def has_shared_candidates(summary: Summary) -> bool:
    """Whether any model judged the candidates that the summary's `candidates` scores."""
    models = [model for model in summary["models"].values() if "candidates" not in model]
    return any(model.get("kind", CLASSIFIER) == CLASSIFIER for model in models)


def grid_winners(summary: Summary) -> dict[str, int]:
    """Return the best variant of each grid, with the number of variants that it was picked from."""
    grids: dict[str, list[str]] = {}
    for name in summary["models"]:
        if grid := grid_of(name):
            grids.setdefault(grid, []).append(name)
    return {names[0]: len(names) for names in grids.values() if len(names) > 1}


def _accuracy(counts: pd.DataFrame, family: pd.Series, seed: int) -> Row:
    """Summarise Se, PPV and F1: their means and intervals, and their spreads."""
    each = scores(counts, ["repeat", "patient"])
    repeats, patients = each.groupby("repeat").mean(), each.groupby("patient").median()
    means = each.groupby("patient").mean()
    limits = {name: mean_interval(means[name], family, seed) for name in SCORES}
    return {
        **repeats.mean().to_dict(),
        "interval_95": {name: {"low": low, "high": high} for name, (low, high) in limits.items()},
        "over_repeats": {name: spread(repeats[name], 10, 90) for name in SCORES},
        "over_patients": {name: spread(patients[name], 25, 75) for name in SCORES},
        "share_of_patients_above_f1": {
            level: (patients["f1"] > level).mean() for level in F1_LEVELS
        },
    }


def _rate_feedback(rates: pd.DataFrame) -> Row | None:
    """Summarise the errors of the live rate, if it was scored."""
    if rates.empty:
        return None
    truth = rates["reference_per_min"]
    error = rates["rate_per_min"].astype(float) - truth
    limits, rated = spread(error, 5, 95), error.notna()
    return {
        "windows": len(rates),
        "rated": {"breathing": (truth[rated] > 0).sum(), "apnoea": (truth[rated] == 0).sum()},
        "withheld": {"breathing": (truth[~rated] > 0).sum(), "apnoea": (truth[~rated] == 0).sum()},
        "withheld_share": error.isna().mean(),
        "error_per_min": spread(error, 10, 90),
        "relative_error": spread(error[truth > 0] / truth[truth > 0], 10, 90),
        "bias_per_min": error.mean(),
        "limits_of_agreement_90": {"low": limits["p5"], "high": limits["p95"]},
    }


def _episode_rate(episodes: pd.DataFrame) -> Row | None:
    """Summarise the errors of each whole case's rate."""
    if episodes.empty:
        return None
    error = episodes["rate_per_min"] - episodes["reference_per_min"]
    return {
        "episodes": episodes["interval"].nunique(),
        "mean_error_per_min": error.abs().mean(),
        "sd_per_min": error.abs().std(),
        "bias_per_min": error.mean(),
    }


def _errors_in_better_half(minutes: pd.DataFrame) -> float | None:
    """Return the share of all errors that lies in the half of minutes with the higher quality.

    Minutes of equal quality share their errors, so a quality that never varies gives a half.
    """
    if not minutes["errors"].sum():
        return None
    errors = minutes.groupby("quality")["errors"].transform("mean")
    better = minutes["quality"].rank(ascending=False, method="first") <= (len(minutes) + 1) / 2
    return errors[better].sum() / minutes["errors"].sum()


def _training(fits: pd.DataFrame) -> Row:
    """Say how a model was fitted. Where its fits differ, as in a search, name each way."""
    words = fits.drop(columns=["model", "kind", "wish"]).dropna(axis=1, how="all")
    ways = {fact: sorted(set(column.dropna())) for fact, column in words.items()}
    return {
        **{str(fact): " or ".join(way) for fact, way in ways.items() if isinstance(way[0], str)},
        "calibrated_share": fits["calibrated"].mean(),
        "refitted": True in ways.get("refitted", ()),
        **{key: {"low": ways[key][0], "high": ways[key][-1]} for key in _RANGED_FACTS},
    }


def _wish(fits: pd.DataFrame) -> Row | None:
    """Give a model's wished operating point, and in how many fits validation met it."""
    if not (wish := fits["wish"].iloc[0]):
        return None
    score, least = wish.split()
    return {"score": score, "least": float(least), "fits": len(fits), "met": fits["wish_met"].sum()}


def _delay(events: pd.DataFrame) -> Row | None:
    """Summarise how long after their peaks the breaths were reported, if they were found live."""
    if "delay_s" not in events or events["delay_s"].isna().all():
        return None
    return {"median": events["delay_s"].median(), "p95": events["delay_s"].quantile(0.95)}


def _summarise_model(tables: Tables, name: str, minutes: float, seed: int) -> Row:
    """Return one model's entry. `minutes` is the scored time of the whole dataset."""

    def rows_of(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["model"] == name]

    false_breaths = rows_of(tables.intervals).groupby("repeat")["fp"].sum().mean()
    costs = rows_of(tables.fits)[["train_s", "detect_s_per_hour", "size_bytes"]].median()
    family = tables.tested.groupby("patient")["family"].first()
    diagnostics = rows_of(tables.diagnostics).groupby("name", sort=False)["value"].mean()
    return {
        **_accuracy(rows_of(tables.patients), family, seed),
        "kind": rows_of(tables.fits)["kind"].iloc[0],
        "false_breaths": false_breaths,
        "false_per_min": false_breaths / minutes if minutes else None,
        "episode_rate": _episode_rate(rows_of(tables.episodes)),
        **costs.to_dict(),
        "rate_feedback": _rate_feedback(rows_of(tables.rates)),
        "errors_in_better_half": _errors_in_better_half(rows_of(tables.minutes)),
        "diagnostics": diagnostics.to_dict(),
        "training": _training(rows_of(tables.fits)),
        "wish": _wish(rows_of(tables.fits)),
        "delay_s": _delay(rows_of(tables.events)),
    }


def _subgroups(tables: Tables) -> list[Row]:
    """Score each model in each subgroup. Columns with one value, or very many, are left out."""
    sizes = tables.groups.groupby("column")["value"].transform("nunique")
    counts = tables.intervals.merge(tables.groups[sizes.between(2, _MAX_SUBGROUPS)], on="interval")
    keys = ["column", "value", "model"]
    means = scores(counts, [*keys, "repeat", "patient"]).groupby(keys).mean()
    means.insert(0, "patients", counts.groupby(keys)["patient"].nunique())
    return means.reset_index().to_dict("records")


def _by_training_patients(tables: Tables, ranked: list[str], seed: int) -> list[Row]:
    """Score each model at each number of training patients, None being all.

    Each row also has the gain in F1 over the number before it.
    """
    if tables.sizes.empty:
        return []
    on_all = tables.patients.merge(tables.tested).assign(training_patients=np.inf)
    counts, rows = pd.concat([tables.sizes, on_all]), []
    for name in ranked:
        # The sizes are compared with each other as if they were models.
        of_model = counts[counts["model"] == name]
        of_model = of_model.assign(model=of_model["training_patients"].astype(float))
        fits = by_family(of_model)
        means = scores(of_model, ["model", "repeat", "patient"]).groupby("model").mean()
        sizes: list[Any] = [None, *means.index]
        for before, size in pairwise(sizes):
            number = int(size) if np.isfinite(size) else None
            rows.append({"model": name, "training_patients": number, **means.loc[size]})
            if before is not None:
                pair = fits[[before, size]]
                gain = Contest(pair.groupby("patient").mean(), pair).compare(before, seed)[size]
                rows[-1] |= {"gain": gain.difference, "gain_low": gain.low, "gain_high": gain.high}
    return rows


def _searches(choices: pd.DataFrame) -> dict[str, list[Row]]:
    """List what each fold's search chose, by model."""
    found: dict[str, list[Row]] = {}
    for (name, repeat, fold), rows in choices.groupby(["model", "repeat", "fold"]):
        chosen = dict(zip(rows["setting"], rows["value"], strict=True))
        row = {"repeat": repeat, "fold": fold, "inner_f1": rows["inner_f1"].iloc[0]}
        found.setdefault(name, []).append(row | {"chosen": chosen})
    return found


def _verdicts(
    tables: Tables, ranked: list[str], baseline: str, seed: int, other_fits: pd.DataFrame | None
) -> tuple[Row, dict[str, dict[str, Comparison]]]:
    """Return the verdicts among the `ranked` models, and the comparisons that they rest on.

    The baseline was named beforehand, so its comparisons need a milder correction than those with
    the best model. Where a pair of models has both, the comparison with the baseline decides.
    """
    if not ranked:
        no_one: Row = {"best": None, "baseline": None, "level_with_best": []}
        return no_one | {"too_few_patients": False}, {}
    best, *rest = ranked
    fits = by_family(tables.patients.merge(tables.tested))
    f1 = fits[sorted(ranked)].groupby("patient").mean()
    contest = Contest(f1, fits) if other_fits is None else Contest(f1, other_fits, one_fit=True)
    against_best = contest.compare(best, seed, chosen=True)
    if baseline in ranked:
        comparisons = contest.compare(baseline, seed)
    else:
        baseline, comparisons = best, against_best
    with_best = {name: against_best[name] for name in rest if baseline not in (name, best)}
    deciding = comparisons if baseline == best else with_best
    beaten = {name for name, found in deciding.items() if found.verdict == "worse"}
    if baseline != best and comparisons[best].verdict == "better":
        beaten.add(baseline)
    entries = {
        "best": best,
        "level_with_best": [name for name in rest if name not in beaten],
        "too_few_patients": bool(rest) and len(f1) < least_patients(len(rest)),
        "baseline": baseline,
    }
    return entries, {"against_baseline": comparisons, "against_best": with_best}


def summarise(
    tables: Tables,
    screened: ScreenedData,
    baseline: str,
    seed: int,
    details: Mapping[str, Any],
    other_fits: pd.DataFrame | None = None,
) -> Summary:
    """Return the content of `summary.json`, with the models in order from best to worst.

    Args:
        baseline: The model to compare with. If it is not in the run, the best takes its place.
        details: The entries that only the caller knows. The models under `seen_by` were trained on
            some of these patients, so they come last and are in no comparison.
        other_fits: Where one fit scored everyone, the F1 of other fits on the same patients, to
            show how much fits differ.
    """
    data, saw_the_data = screened.data, details.get("seen_by", ())
    f1 = patient_f1(tables).mean().round(12)
    ranked = sorted(f1.index, key=lambda name: (name in saw_the_data, -f1[name], name))
    fair = [name for name in ranked if name not in saw_the_data]
    verdicts, comparisons = _verdicts(tables, fair, baseline, seed, other_fits)
    models = {name: _summarise_model(tables, name, data["minutes"], seed) for name in ranked}
    for key, by_model in comparisons.items():
        for name, found in by_model.items():
            models[name][key] = {**asdict(found), "verdict": found.verdict}
    for name in ranked:
        models[name]["saw_the_data"] = name in saw_the_data
    for name, counts in tables.own_candidates.groupby("model"):
        models[name]["candidates"] = scores(counts, ["patient"]).mean().to_dict()
    onsets = [case.reference.inspiration_s for case in screened.cases if len(case.reference)]
    volumes = tables.volumes.assign(fp=0)  # False detections have no volume, so there is no PPV.
    return as_json_types(
        {
            "format": FORMAT,
            "patients": data["patients"],
            "ventilations": data["ventilations"],
            "simulated": data["simulated"],
            **verdicts,
            "data": dict(data),
            "matched_by": sorted({"peaks" if times is None else "onsets" for times in onsets}),
            "candidates": scores(tables.candidates, ["patient"]).mean().to_dict(),
            "models": models,
            "by_phase": pooled_scores(tables.phases, "phase", ranked, PHASES, SCORES),
            "by_volume": pooled_scores(volumes, "volume_ml", ranked, RANGES, ["se"]),
            "subgroups": _subgroups(tables),
            "searches": _searches(tables.choices),
            "by_training_patients": _by_training_patients(tables, ranked, seed),
            **screened.findings,
            **details,
        }
    )
