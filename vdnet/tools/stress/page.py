"""A stress test in words, as curves, and as one page that works offline."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from vdnet.harness.report.drawing import as_data_url, as_svg, colours, style
from vdnet.harness.report.rendering import template_environment
from vdnet.harness.report.terminal import plain_text, text_table
from vdnet.harness.report.wording import reference_sentences
from vdnet.harness.summary import Row
from vdnet.recording import runs
from vdnet.tools.stress import tables as rules
from vdnet.tools.stress.perturbations import PERTURBATIONS
from vdnet.tools.stress.sweep import BASELINE, UNDISTURBED
from vdnet.tools.stress.tables import StressTables
from vdnet.words import counted

Grid = list[list[str]]
"""A table's header, and then its rows."""

MEASURES = {
    "f1": "F1",
    "wrong_share": "Wrong with confidence",
    "cannot_tell_share": "Cannot tell",
    "false_apnoea_share": "False apnoea",
}
DEFINITIONS = (
    "Wrong with confidence: minutes that were given a rate, off by more than both "
    f"{rules.WRONG_PER_MIN:g} a minute and {rules.WRONG_SHARE:.0%}.",
    "Cannot tell: minutes that were given no rate.",
    f"False apnoea: of the minutes with {rules.BREATHING_BREATHS} or more true breaths, those "
    "that read as 0 or 1.",
    f"A detector holds where F1 is at least {rules.HOLDS_F1:g} and at most "
    f"{rules.HOLDS_WRONG_SHARE:.0%} of the minutes are wrong with confidence. A verdict is "
    f"withheld if it rests on under {rules.VERDICT_MINUTES} minutes, or if one minute could "
    "reverse it.",
)


def _scope(summary: Row) -> list[str]:
    """Say what was tested on what."""
    data, artefacts = summary["data"], summary["artefacts"]
    people = counted(data["patients"], "patient")
    lines = [f"Simulated disturbances on {people}. Data: {data['description']}."]
    lines += reference_sentences(summary)
    if artefacts:
        lines.append(f"Real artefacts: {artefacts}.")
    return lines + [f"'{name}' is {label}." for name, label in summary["detectors"].items()]


def _overview(tables: StressTables) -> Grid:
    """Tabulate each detector's scores with and without disturbances."""
    clean = tables.curves[tables.curves["kind"] == UNDISTURBED]
    grid = [["Detector", "Recordings", "Minutes", *MEASURES.values()]]
    for label, table in (("disturbed", tables.totals), ("as they are", clean)):
        for row in table.to_dict("records"):
            shares = ("-" if pd.isna(row[n]) else f"{row[n]:.1%}" for n in list(MEASURES)[1:])
            grid.append([row["model"], label, str(row["minutes"]), f"{row['f1']:.3f}", *shares])
    return grid


def _span(low: float, high: float) -> str:
    return f"{low:g} to {high:g}" if high > low else f"{low:g}"


def _severities(steps: pd.DataFrame, chosen: pd.Series) -> str:
    """List the ranges of severity in which the steps are chosen."""
    severity = steps["severity"].to_numpy()
    return ", ".join(_span(severity[a], severity[b - 1]) for a, b in runs(chosen.to_numpy(bool)))


def _where_it_holds(steps: pd.DataFrame) -> str:
    holds = steps["holds"]
    if holds.isna().all():
        return "withheld"
    held, withheld = _severities(steps, holds.fillna(False)), _severities(steps, holds.isna())
    if not withheld:
        return held or "nowhere"
    return f"{held}; withheld at {withheld}" if held else f"withheld at {withheld}; else nowhere"


def _minutes(steps: pd.DataFrame) -> str:
    """Say how many minutes each verdict rests on. All detectors meet the same minutes."""
    minutes = dict(zip(steps["severity"], steps["minutes"], strict=True))
    if len(set(minutes.values())) == 1:
        return str(steps["minutes"].iloc[0])
    return ", ".join(f"{count} at {severity:g}" for severity, count in minutes.items())


def _failing(tables: StressTables) -> dict[str, str]:
    """Say why, for each detector that does not hold even on the undisturbed recordings."""
    clean = tables.curves[tables.curves["kind"] == UNDISTURBED]
    sentences = {}
    for row in clean[~clean["holds"].fillna(True)].to_dict("records"):
        reasons = []
        if not row["f1"] >= rules.HOLDS_F1:
            reasons.append(f"F1 is {row['f1']:.3f}")
        if row["wrong_share"] > rules.HOLDS_WRONG_SHARE:
            reasons.append(f"it is wrong in {row['wrong']} of {row['minutes']} minutes")
        sentences[row["model"]] = (
            f"'{row['model']}' already fails on the undisturbed recordings: "
            f"{' and '.join(reasons)}. So no range is given for it."
        )
    return sentences


def _ranges(tables: StressTables) -> Grid:
    """Tabulate the severities of each kind at which each detector holds."""
    failing = _failing(tables)
    grid = [["Disturbance", "Tried", "Minutes", *tables.totals["model"] + " holds"]]
    disturbed = tables.curves[tables.curves["kind"] != UNDISTURBED]
    for kind, steps in disturbed.groupby("kind", sort=False):
        tried = _span(steps["severity"].min(), steps["severity"].max())
        cells = [
            "fails undisturbed" if model in failing else _where_it_holds(curve)
            for model, curve in steps.groupby("model", sort=False)
        ]
        unit = PERTURBATIONS[str(kind)].unit
        grid.append([str(kind), f"{tried} ({unit})", _minutes(steps), *cells])
    return grid


def as_text(tables: StressTables, summary: Row) -> str:
    """Lay out the two tables and their notes for a terminal."""
    overview, ranges = _overview(tables), _ranges(tables)
    return plain_text(
        *_scope(summary),
        *summary["cautions"],
        "",
        text_table(overview[0], overview[1:]),
        "",
        text_table(ranges[0], ranges[1:]),
        "",
        *_failing(tables).values(),
        *DEFINITIONS,
        width=100,
    ).rstrip()


def _curves(curves: pd.DataFrame, kind: str) -> Figure:
    """Draw a panel for each measure. The undisturbed recordings stand apart, at the left."""
    figure = Figure(figsize=(11, 2.7))
    steps = curves[curves["kind"].isin([UNDISTURBED, kind])]
    labels = [UNDISTURBED, *(f"{each:g}" for each in steps["severity"].dropna().unique())]
    models = list(steps["model"].unique())
    palette = colours(models) | {BASELINE: "0.45"}
    for axes, (name, title) in zip(figure.subplots(1, 4), MEASURES.items(), strict=True):
        for model, curve in steps.groupby("model", sort=False):
            values, is_baseline = curve[name].to_numpy(), model == BASELINE
            look: dict[str, Any] = {"color": palette[str(model)], "clip_on": False, "markersize": 4}
            look |= {"marker": "s" if is_baseline else "o", "zorder": 3 if is_baseline else 4}
            axes.plot(0, values[0], **look)
            axes.plot(range(1, len(values)), values[1:], ls="--" if is_baseline else "-", **look)
        axes.set_title(title, loc="left")
        axes.set_xticks(range(len(labels)), labels, fontsize=8.5 if len(labels) < 8 else 7)
        axes.set(xlim=(-0.4, len(labels) - 0.6), ylim=(0, 1), xlabel=PERTURBATIONS[kind].unit)
        axes.grid(axis="y", color="0.92")
        if name != "f1":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(axes.lines[1::2], models, loc="outside right center")
    figure.suptitle(f"{kind}, simulated", x=0.003, ha="left", fontsize=10.5, fontweight="bold")
    return figure


def as_html(tables: StressTables, summary: Row, *, whole_page: bool) -> str:
    """Render the whole page, or only its content for a notebook."""
    figures = []
    with style():
        for kind in summary["severities"]:
            svg = as_svg(_curves(tables.curves, kind), simulated=False)  # Its title says so.
            figures.append((kind, PERTURBATIONS[kind].caption, as_data_url(svg)))
    template = template_environment("vdnet.tools.stress").get_template("stress.html")
    return template.render(
        whole_page=whole_page,
        summary=summary,
        scope=_scope(summary),
        overview=_overview(tables),
        ranges=_ranges(tables),
        failing=_failing(tables).values(),
        definitions=DEFINITIONS,
        figures=figures,
    )
