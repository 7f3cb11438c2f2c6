"""The result of a benchmark or an evaluation."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from vdnet.dataset import Dataset
from vdnet.errors import VdnetError
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.config import Config
from vdnet.harness.report.terminal import as_text
from vdnet.harness.run_folder import write_results
from vdnet.harness.summary import Summary
from vdnet.harness.tables import Tables
from vdnet.settings import unknown_name_message

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The result of a benchmark or an evaluation, which prints as its tables.

    Attributes:
        summary: The content of `summary.json`.
        out: The folder that holds the report, or None if nothing was written.
    """

    summary: Summary
    out: Path | None
    _tables: Tables

    @property
    def best(self) -> str | None:
        """The model with the highest F1. None if every model was trained on the data before."""
        return self.summary["best"]

    @property
    def patients(self) -> pd.DataFrame:
        """Each patient's counts, in the columns `model, repeat, patient, tp, fp, fn`."""
        return self._tables.patients

    @property
    def predictions(self) -> pd.DataFrame:
        """Every out-of-fold prediction."""
        return self._tables.predictions

    @property
    def by_phase(self) -> pd.DataFrame:
        """Scores during compressions and in pauses, each over all its breaths together.

        The columns are `model, phase, patients, breaths, se, ppv, f1`.
        """
        columns = ["model", "phase", "patients", "breaths", "se", "ppv", "f1"]
        return pd.DataFrame(self.summary["by_phase"], columns=columns)

    @property
    def by_volume(self) -> pd.DataFrame:
        """Sensitivity in each range of tidal volume; empty if no reference has volumes.

        The columns are `model, volume_ml, patients, breaths, se`.
        """
        columns = ["model", "volume_ml", "patients", "breaths", "se"]
        return pd.DataFrame(self.summary["by_volume"], columns=columns)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate Se, PPV and F1 of each model, best first."""
        table = pd.DataFrame.from_dict(self.summary["models"], orient="index")
        return table[["se", "ppv", "f1"]].rename_axis("model")

    def plot(self, figure: str = "patients") -> Figure:
        """Draw one of the report's figures.

        Args:
            figure: `patients`, `differences`, `precision-recall`, `calibration`, `bland-altman`,
                `learning-curves` or `training-patients`.
        """
        from vdnet.harness.report.drawing import note_if_simulated, style
        from vdnet.harness.report.page import FIGURES

        if figure not in FIGURES:
            raise VdnetError(unknown_name_message("figure", str(figure), list(FIGURES)))
        with style():
            drawn = FIGURES[figure](self._tables, self.summary)
            if drawn is None:
                raise VdnetError(f"This result has nothing to draw '{figure}' from.")
            return note_if_simulated(drawn, self.summary["simulated"])

    def __repr__(self) -> str:
        return as_text(self.summary)

    def _repr_html_(self) -> str:
        from vdnet.harness.report.page import as_html

        return as_html(self.summary)


def write_with_report(
    out: Path,
    tables: Tables,
    summary: Summary,
    config: Config | None,
    dataset: Dataset,
    cases: list[PreparedCase],
    frontend: FrontEnd,
) -> None:
    """Write the tables and the summary, and then the report. If that fails, the scores are safe.

    `config` is None for an evaluation, in which nothing was trained.
    """
    from vdnet.harness.report.page import write_report
    from vdnet.harness.report.worst import worst_errors

    write_results(out, tables, summary)
    first_model = next(iter(summary["models"]))
    errors = worst_errors(tables, first_model, dataset, cases)
    write_report(out, tables, summary, config, frontend, errors)
