"""Tables and words for one model under several conditions: fewer patients, or a search."""

from __future__ import annotations

from vdnet.harness.results.summary import Summary
from vdnet.report.wording import Table, number


def size_curves(summary: Summary) -> dict[str, list[Summary]]:
    """Give each model's scores by the number of training patients, from the fewest to all."""
    found: dict[str, list[Summary]] = {}
    for row in summary.get("by_training_patients", ()):
        found.setdefault(row["model"], []).append(row)
    return found


def mean_training_patients(summary: Summary) -> float:
    """Count the patients of a mean training fold. Those who share a recording count as one."""
    distinct = summary["patients"] - sum(len(family) - 1 for family in summary.get("twins", ()))
    return distinct * (1 - 1 / summary["folds"])


def _gain(row: Summary) -> str:
    gain, low, high = (number(row[key], "+.3f") for key in ("gain", "gain_low", "gain_high"))
    return f"{gain} ({low}, {high})"


def curve_name(summary: Summary, name: str) -> str:
    """Name a model's curve, and mark a detector that was trained on these patients."""
    return f"{name} (saw the data)" if summary["models"][name]["saw_the_data"] else name


def size_table(summary: Summary) -> Table:
    """Tabulate F1 by the number of training patients, and the gain of the last step."""
    curves = size_curves(summary)
    first_curve = next(iter(curves.values()))
    counts = [str(row["training_patients"]) for row in first_curve[:-1]]
    everyone = f"All (about {mean_training_patients(summary):.0f})"
    header = ["Training patients", *counts, everyone, f"From {counts[-1]} to all (95% interval)"]
    return header, [
        [
            curve_name(summary, name),
            *(number(row["f1"]) for row in rows),
            _gain(rows[-1]),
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
