"""`report.html`: one file that works offline."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from vdnet.frontend.settings import FrontEnd
from vdnet.harness.config import Config
from vdnet.harness.report import breakdown, figures, wording
from vdnet.harness.report.drawing import as_data_url, as_svg, style
from vdnet.harness.report.methods import describe_model, methods, trained_models
from vdnet.harness.report.rendering import template_environment
from vdnet.harness.report.worst import Excerpt
from vdnet.harness.summary import Summary
from vdnet.harness.tables import Tables
from vdnet.runtime.storage import write_frame, write_text

FIGURES = {
    "patients": figures.patients,
    "differences": figures.differences,
    "precision-recall": figures.precision_recall,
    "calibration": figures.calibration,
    "bland-altman": figures.bland_altman,
    "learning-curves": figures.learning_curves,
    "training-patients": figures.training_patients,
}


def _render(template: str, **values: object) -> str:
    environment = template_environment("vdnet.harness.report")
    environment.filters["number"] = wording.number
    environment.globals.update(breakdown=breakdown, wording=wording)
    return environment.get_template(template).render(values)


def as_html(summary: Summary) -> str:
    """Render the verdict and the tables, for a notebook."""
    return _render("notebook.html", summary=summary)


def write_report(
    folder: Path,
    tables: Tables,
    summary: Summary,
    config: Config | None,
    frontend: FrontEnd,
    excerpts: list[Excerpt],
) -> None:
    """Write the page, its figures under `figures/`, and its table for a paper under `tables/`.

    `config` is None for the evaluation of a fixed detector, whose front end is `frontend`.
    """

    def save(name: str, figure: Figure | None) -> str | None:
        """Write a figure's file, and return the figure for embedding in the page."""
        if figure is None:
            return None
        svg = as_svg(figure, summary["simulated"])
        write_text(folder / "figures" / f"{name}.svg", svg)
        return as_data_url(svg)

    header, rows = breakdown.paper_table(summary)
    write_frame(folder / "tables" / "paper.csv", pd.DataFrame(rows, columns=header))
    with style():
        images = {name: save(name, draw(tables, summary)) for name, draw in FIGURES.items()}
        errors = [
            (excerpt, save(f"errors-{number}", excerpt.figure))
            for number, excerpt in enumerate(excerpts, 1)
        ]
    entries = {name: config.models[name] for name in summary["models"]} if config else {}
    page = _render(
        "benchmark.html",
        summary=summary,
        images=images,
        errors=errors,
        models={name: describe_model(name, entry, brief=True) for name, entry in entries.items()},
        trained=trained_models(summary, config),
        methods=methods(summary, config, frontend),
    )
    write_text(folder / "report.html", page)
