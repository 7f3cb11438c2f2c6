"""The tables beside the main one, and the words that go with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vdnet.harness.report.wording import (
    COMPARISON_TITLES,
    SCORE_TITLES,
    Table,
    comparison_cells,
    number,
    short_name,
    with_interval,
)
from vdnet.harness.scoring.metrics import COMPRESSIONS, NOT_MEASURED, PAUSES, UNCLEAR
from vdnet.harness.summary import Row, Summary
from vdnet.words import counted


def against_best_table(summary: Summary) -> Table | None:
    """Tabulate the verdict's comparisons that the main table lacks: those with the best model."""
    rows = [
        [name, *comparison_cells(model["against_best"])]
        for name, model in summary["models"].items()
        if "against_best" in model
    ]
    return ([f"Against {summary['best']}", *COMPARISON_TITLES], rows) if rows else None


def against_best_note(summary: Summary) -> str:
    """Explain the table of comparisons with the best model."""
    return (
        f"The main table compares {summary['best']} with {summary['baseline']}. As the best model "
        "was picked in hindsight, these p values are corrected for all pairs of models, unless it "
        "beats every other."
    )


def _with_limits(value: float | None, limits: Row) -> str:
    """Format as journals do, with a true minus sign, which no spreadsheet takes for a formula."""
    text = number(value)
    if limits["low"] is not None:
        text += f" ({number(limits['low'])} to {number(limits['high'])})"
    return text.replace("-", "−")


def interval_table(summary: Summary) -> Table | None:
    """Tabulate Se, PPV and F1 with their intervals; None if there are none, as for one patient."""
    models = summary["models"]
    if next(iter(models.values())).get("interval_95", {}).get("f1", {}).get("low") is None:
        return None
    header, rows = paper_table(summary)
    shown = slice(1, 2 + len(SCORE_TITLES))
    return header[shown], [row[shown] for row in rows[: len(models)]]


def paper_table(summary: Summary) -> Table:
    """Tabulate the scores and comparisons of every dataset, in one table for a paper."""
    header = ["Data", "Model"]
    header += [f"{title} (95% CI)" for title in (*SCORE_TITLES.values(), "ΔF1")] + ["p"]
    parts = {"Cross-validation" if "folds" in summary else "Test": summary}
    if "external" in summary:
        parts["External test"] = summary["external"]
    rows = []
    for title, part in parts.items():
        patients = counted(
            part["patients"], "simulated patient" if part["simulated"] else "patient"
        )
        data = f"{title}: {patients}, {counted(part['ventilations'], 'breath')}"
        for name, model in part["models"].items():
            compared = ["Baseline" if name == part["baseline"] else "–", "–"]
            if test := model.get("against_baseline"):
                p = "<0.001" if test["p_holm"] < 0.001 else f"{test['p_holm']:.3f}"
                compared = [_with_limits(test["difference"], test), p]
            scores: Mapping[str, Any] = model
            cells = [_with_limits(scores[key], model["interval_95"][key]) for key in SCORE_TITLES]
            rows.append([data, marked_name(part, name), *cells, *compared])
    columns = len(header) if len(summary["models"]) > 1 else -2
    return header[:columns], [row[:columns] for row in rows]


def _by_model_and(rows: list[Row], column: str) -> dict[tuple[str, str], Row]:
    return {(row["model"], row[column]): row for row in rows}


def _breath_counts(rows: list[Row], column: str) -> dict[str, int]:
    """The number of true breaths in each part, which is the same for every model."""
    return {row[column]: row["breaths"] for row in rows}


def phase_table(summary: Summary) -> Table | None:
    """Tabulate each model's scores in both phases; None if a phase has no breath or detection."""
    rows = _by_model_and(summary.get("by_phase", []), "phase")
    if not {COMPRESSIONS, PAUSES} <= {phase for _, phase in rows}:
        return None
    header = ["Model", "Compressions: Se", "PPV", "F1", "Pauses: Se", "PPV", "F1"]
    table = []
    for name in summary["models"]:
        cells = [short_name(summary, name)]
        for phase in (COMPRESSIONS, PAUSES):
            scores = rows.get((name, phase), {})
            cells += [number(scores.get(score)) for score in SCORE_TITLES]
        table.append(cells)
    return header, table


def compressions_source(summary: Summary) -> str:
    """Say whether the compressions came with the dataset or were detected."""
    patients = summary["compressions_from"]
    detected = "detected in the impedance by the detector of vdnet's case review"
    if not patients["detector"]:
        return "The compressions are those that the dataset gives."
    if not patients["dataset"]:
        return f"The compressions were {detected}."
    return (
        f"The dataset gives the compressions of {counted(patients['dataset'], 'patient')}; those "
        f"of {patients['detector']} were {detected}."
    )


def phase_note(summary: Summary) -> str:
    """Say how many breaths lie in each phase, and where the phases come from."""
    breaths = _breath_counts(summary["by_phase"], "phase")
    text = (
        f"Over all breaths together: {breaths.get(COMPRESSIONS, 0):,} during compressions, and "
        f"{breaths.get(PAUSES, 0):,} in pauses or without CPR. {compressions_source(summary)}"
    )
    if unclear := breaths.get(UNCLEAR):
        text += (
            f" Where they could not be told from a pulse, {counted(unclear, 'breath')} went into "
            "neither group."
        )
    return text


def volume_table(summary: Summary) -> Table | None:
    """Tabulate each model's sensitivity in each range of volume; None if no volume is known."""
    rows = _by_model_and(summary.get("by_volume", []), "volume_ml")
    breaths = _breath_counts(summary.get("by_volume", []), "volume_ml")
    if not set(breaths) - {NOT_MEASURED}:
        return None
    sensitivities = [
        [short_name(summary, name), *(number(rows[name, part]["se"]) for part in breaths)]
        for name in summary["models"]
    ]
    counts = ["True breaths", *(f"{count:,}" for count in breaths.values())]
    return ["Tidal volume (mL)", *breaths], [*sensitivities, counts]


def size_curves(summary: Summary) -> dict[str, list[Row]]:
    """Give each model's scores by the number of training patients, from the fewest to all."""
    found: dict[str, list[Row]] = {}
    for row in summary.get("by_training_patients", ()):
        found.setdefault(row["model"], []).append(row)
    return found


def mean_training_patients(summary: Summary) -> float:
    """Count the patients of a mean training fold. Those who share a recording count as one."""
    distinct = summary["patients"] - sum(len(family) - 1 for family in summary.get("twins", ()))
    return distinct * (1 - 1 / summary["folds"])


def marked_name(summary: Summary, name: str) -> str:
    """Name a model, and mark a detector that was trained on these patients."""
    seen = summary["models"][name]["saw_the_data"] or summary.get("seen_in_training")
    return short_name(summary, name) + (" (saw the data)" if seen else "")


def size_table(summary: Summary) -> Table:
    """Tabulate F1 by the number of training patients, and the gain of the last step."""
    curves = size_curves(summary)
    first_curve = next(iter(curves.values()))
    counts = [str(row["training_patients"]) for row in first_curve[:-1]]
    everyone = f"All (about {mean_training_patients(summary):.0f})"
    header = ["Training patients", *counts, everyone, f"From {counts[-1]} to all (95% interval)"]
    return header, [
        [
            marked_name(summary, name),
            *(number(row["f1"]) for row in rows),
            with_interval(rows[-1]["gain"], rows[-1]["gain_low"], rows[-1]["gain_high"], "+.3f"),
        ]
        for name, rows in curves.items()
    ]


def worth_labelling(summary: Summary) -> str:
    """Say whether the best model that learns still gained from the last patients added."""
    for name, (*_, before, last) in size_curves(summary).items():
        learns = last["gain_low"] or last["gain_high"]
        if summary["models"][name]["saw_the_data"] or not learns:
            continue
        step = f"from {before['training_patients']} training patients to all"
        if last["gain_low"] > 0:
            return f"{name} still gains {last['gain']:.3f} {step}, so more labels should help."
        return (
            f"{name} shows no clear gain {step}: it could be anything from "
            f"{last['gain_low']:+.3f} to {last['gain_high']:+.3f}."
        )
    return ""


def search_table(summary: Summary, name: str) -> Table:
    """Tabulate the settings that the search of one model chose in each fold."""
    folds = summary["searches"][name]
    keys = ["repeat", "fold"] if summary.get("repeats", 1) > 1 else ["fold"]
    header = [*map(str.capitalize, keys), *folds[0]["chosen"], "Inner F1"]
    return header, [
        [*(str(fold[key]) for key in keys), *fold["chosen"].values(), number(fold["inner_f1"])]
        for fold in folds
    ]
