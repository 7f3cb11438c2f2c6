"""Tables and words for one model under several conditions: fewer patients, or a search."""

from __future__ import annotations

from vdnet.harness.results.summary import Summary
from vdnet.report.wording import Table, number


def sizes(summary: Summary) -> dict[str, list[Summary]]:
    """Each model's rows, from the fewest training patients to all."""
    found: dict[str, list[Summary]] = {}
    for row in summary.get("by_training_patients", ()):
        found.setdefault(row["model"], []).append(row)
    return found


def all_patients(summary: Summary) -> float:
    """How many patients a whole training fold has on average, with twins as one."""
    distinct = summary["patients"] - sum(len(family) - 1 for family in summary.get("twins", ()))
    return distinct * (1 - 1 / summary["folds"])


def _gain(row: Summary) -> str:
    gain, low, high = (number(row[key], "+.3f") for key in ("gain", "gain_low", "gain_high"))
    return f"{gain} ({low}, {high})"


def curve_name(summary: Summary, name: str) -> str:
    return f"{name} (saw the data)" if summary["models"][name]["saw_the_data"] else name


def size_table(summary: Summary) -> Table:
    curves = sizes(summary)
    *counts, _ = (str(row["training_patients"]) for row in next(iter(curves.values())))
    everyone = f"All (about {all_patients(summary):.0f})"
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
    """What the last step of the curve says, for the best model that learns from the patients."""
    for name, (*_, before, last) in sizes(summary).items():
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
    folds = summary["searches"][name]
    keys = ["repeat", "fold"] if summary.get("repeats", 1) > 1 else ["fold"]
    header = [*map(str.capitalize, keys), *folds[0]["chosen"], "Inner F1"]
    return header, [
        [*(str(fold[key]) for key in keys), *fold["chosen"].values(), number(fold["inner_f1"])]
        for fold in folds
    ]
