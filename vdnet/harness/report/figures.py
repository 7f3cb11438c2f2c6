"""The report's figures. Each gives None where the run has nothing to draw it from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from vdnet.harness.prediction import RULE
from vdnet.harness.report.breakdown import marked_name, mean_training_patients, size_curves
from vdnet.harness.report.drawing import COLOURS, colours, panels, single_panel
from vdnet.harness.report.wording import short_name
from vdnet.harness.scoring.metrics import scores
from vdnet.harness.summary import Summary, patient_f1
from vdnet.harness.tables import Tables

_CALIBRATION_BINS = 10
_MIN_CANDIDATES_PER_BIN = 10


def _jitter(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.22, 0.22, count)


def _models_in(table: pd.DataFrame, summary: Summary) -> list[str]:
    """List the models that have rows in `table`, from best to worst."""
    present = set(table["model"])
    return [name for name in summary["models"] if name in present]


def patients(tables: Tables, summary: Summary) -> Figure:
    """Draw each patient's F1 as a dot, with a box plot for each model."""
    names, f1 = list(summary["models"]), patient_f1(tables)
    figure, axes = single_panel(max(3.0, 1 + 0.5 * len(names)))
    for row, (name, colour) in enumerate(colours(names).items()):
        axes.plot(f1[name], row + _jitter(len(f1)), ".", color=colour, alpha=0.45, markersize=4)
    axes.boxplot(
        [f1[name] for name in names],
        positions=range(len(names)),
        tick_labels=[short_name(summary, name) for name in names],
        orientation="horizontal",
        widths=0.6,
        showfliers=False,
        medianprops={"color": "black"},
    )
    axes.set_xlabel("F1 of each patient")
    axes.invert_yaxis()
    return figure


def differences(tables: Tables, summary: Summary) -> Figure | None:
    """Draw each patient's F1 minus the baseline's, with the mean and its confidence interval."""
    baseline, f1 = summary["baseline"], patient_f1(tables)
    names = [name for name in summary["models"] if "against_baseline" in summary["models"][name]]
    if not names:
        return None
    figure, axes = single_panel(max(3.0, 1.5 + 0.5 * len(names)))
    for row, name in enumerate(names):
        test = summary["models"][name]["against_baseline"]
        colour = colours(summary["models"])[name]
        by_patient = f1[name] - f1[baseline]
        axes.plot(by_patient, row + _jitter(len(f1)), ".", color=colour, alpha=0.4, markersize=4)
        axes.plot([test["low"], test["high"]], [row, row], color="black", linewidth=2)
        axes.plot(test["difference"], row, "D", color="black", markersize=4)
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=f"F1 minus that of {baseline}", ylim=(len(names) - 0.5, -0.5))
    return figure


def precision_recall(tables: Tables, summary: Summary) -> Figure | None:
    """Draw PPV against Se as the threshold varies, with each model's operating point and wish."""
    if not summary["ventilations"]:
        return None
    figure, axes = single_panel(4.0)
    first = tables.patients[tables.patients["repeat"] == 0]
    points = scores(first, ["model", "patient"]).groupby("model")[["se", "ppv"]].mean()
    for name, colour in colours(summary["models"]).items():
        curve = tables.tradeoff[tables.tradeoff["model"] == name]
        if summary["models"][name]["kind"] != RULE and len(curve):
            # At higher thresholds, patients with no detection left make the mean PPV fall again.
            curve = curve.loc[: curve["ppv"].idxmax()]
            axes.plot(curve["se"], curve["ppv"], color=colour)
        label = marked_name(summary, name)
        axes.plot(
            *points.loc[name], "o", color=colour, markeredgecolor="white", label=label, zorder=3
        )
        if wish := summary["models"][name]["wish"]:
            line = axes.axvline if wish["score"] == "se" else axes.axhline
            line(wish["least"], color=colour, linewidth=0.8, linestyle="--")
    # The worst dot lies about midway along its axis.
    low = max(0.0, 1 - 2 * (1 - points.min().min()) - 0.05)
    wished = [model["wish"]["least"] for model in summary["models"].values() if model["wish"]]
    low = min([low, *(least - 0.02 for least in wished)])
    axes.set(
        xlabel="Sensitivity",
        ylabel="Positive predictive value",
        xlim=(low, 1.002),
        ylim=(low, 1.002),
    )
    figure.legend(loc="outside lower center", ncols=3, handletextpad=0.2)
    return figure


def calibration(tables: Tables, summary: Summary) -> Figure | None:
    """Draw the share of candidates that were breaths against their predicted probability."""
    names = [name for name, model in summary["models"].items() if model["kind"] != RULE]
    if not names or summary.get("live"):  # A monitor reports only the peaks that it accepts.
        return None
    figure, axes = single_panel()
    axes.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
    first = tables.predictions[tables.predictions["repeat"] == 0]
    for name in names:
        rows = first[first["model"] == name]
        bins = rows.groupby((rows["probability"] * _CALIBRATION_BINS * 0.9999).astype(int))
        means = bins[["probability", "label"]].mean()[bins.size() >= _MIN_CANDIDATES_PER_BIN]
        colour, label = colours(summary["models"])[name], short_name(summary, name)
        axes.plot(means["probability"], means["label"], ".-", color=colour, label=label)
    axes.set(xlabel="Predicted probability", ylabel="Share that were breaths")
    axes.legend()
    return figure


def bland_altman(tables: Tables, summary: Summary) -> Figure | None:
    """Draw each rate reading's error against the rate, with the bias and limits of agreement."""
    rates = tables.rates.dropna()
    if rates.empty:
        return None
    figure, grid = panels(_models_in(rates, summary), share=True)
    for name, axes in grid.items():
        axes.set_title(short_name(summary, name), loc="left")
        rows = rates[rates["model"] == name]
        detected, true = rows["rate_per_min"].astype(float), rows["reference_per_min"].astype(float)
        points = (detected + true) / 2, detected - true
        colour = colours(summary["models"])[name]
        axes.plot(*points, ".", color=colour, alpha=0.3, markersize=2.5, rasterized=True)
        feedback = summary["models"][name]["rate_feedback"] or {}
        axes.axhline(feedback["bias_per_min"], color="black", linewidth=0.7)
        for limit in feedback["limits_of_agreement_90"].values():
            axes.axhline(limit, color="black", linewidth=0.7, linestyle="--")
    figure.supxlabel("Mean of detected and true rate (/min)", fontsize="medium")
    figure.supylabel("Detected minus true (/min)", fontsize="medium")
    return figure


def learning_curves(tables: Tables, summary: Summary) -> Figure | None:
    """Draw the training and validation loss of each fold of the first repeat."""
    curves = tables.curves[tables.curves["repeat"] == 0]
    if curves.empty:
        return None
    figure, grid = panels(_models_in(curves, summary), share=False)
    for name, axes in grid.items():
        for _, fold in curves[curves["model"] == name].groupby("fold"):
            for column, colour in zip(("train_loss", "validation_loss"), COLOURS, strict=False):
                axes.plot(fold["step"], fold[column].astype(float), color=colour, linewidth=0.9)
    next(iter(grid.values())).legend(["training", "validation"])
    figure.supxlabel("Step", fontsize="medium")
    figure.supylabel("Loss", fontsize="medium")
    return figure


def training_patients(tables: Tables, summary: Summary) -> Figure | None:
    """Draw F1 against the number of training patients."""
    curves = size_curves(summary)
    if not curves:
        return None
    figure, axes = single_panel()
    for name, rows in curves.items():
        counts = [row["training_patients"] or mean_training_patients(summary) for row in rows]
        axes.plot(
            counts,
            [row["f1"] for row in rows],
            ".:" if summary["models"][name]["saw_the_data"] else ".-",
            color=colours(summary["models"])[name],
            label=marked_name(summary, name),
        )
    axes.set(xscale="log", xlabel="Training patients", ylabel="Mean F1")
    axes.set_xticks(counts, [*map(str, counts[:-1]), "all"])
    axes.set_xticks([], minor=True)
    axes.legend()
    return figure
