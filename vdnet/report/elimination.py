"""The figures of a feature elimination."""

from pathlib import Path

from matplotlib.figure import Figure

from vdnet.harness.selection import FeatureSelection
from vdnet.report.drawing import COLOURS, as_svg, single_panel, style
from vdnet.storage import write_text


def _scores(selection: FeatureSelection) -> Figure:
    """Draw the scores against the number of features, with their 10th to 90th percentile."""
    scores = selection.scores
    figure, axes = single_panel()
    for key, label, colour in zip(("f1", "se", "ppv"), ("F1", "Se", "PPV"), COLOURS, strict=False):
        band = scores[f"{key}_p10"], scores[f"{key}_p90"]
        axes.fill_between(scores["features"], *band, color=colour, alpha=0.2, linewidth=0)
        axes.plot(scores["features"], scores[f"{key}_median"], ".-", color=colour, label=label)
    axes.set(xlabel="Number of features", ylabel="Score", xticks=scores["features"])
    axes.legend()
    return figure


def _probability(selection: FeatureSelection) -> Figure:
    """Draw how often each feature was still kept at each number of features."""
    table = selection.probability.set_index("features")
    table = table[table.sum().sort_values(ascending=False).index].T
    figure, axes = single_panel(4.2, 6.6)
    mesh = axes.pcolormesh(table.columns, table.index, table, vmin=0, vmax=1, cmap="Blues")
    axes.set(xlabel="Number of features", xticks=table.columns)
    axes.invert_yaxis()
    figure.colorbar(mesh, label="Selection probability")
    return figure


FIGURES = {"f1-by-features": _scores, "selection": _probability}


def write_figures(folder: Path, selection: FeatureSelection) -> None:
    """Write each of `FIGURES` into `folder` as SVG."""
    with style():
        for name, draw in FIGURES.items():
            svg = as_svg(draw(selection), bool(selection.data["simulated"]))
            write_text(folder / f"{name}.svg", svg)
