"""The result of a benchmark or an evaluation, and a finished run as `export` needs it."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import pandas as pd

from vdnet.dataset import Dataset
from vdnet.errors import VdnetError
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.config import Config
from vdnet.harness.dependencies.model_code import Dependencies
from vdnet.harness.report.terminal import as_text
from vdnet.harness.store import run_folder
from vdnet.harness.store.run_folder import write_results
from vdnet.harness.study import DataRef, StrPath
from vdnet.harness.summary import Summary
from vdnet.harness.tables import Tables
from vdnet.settings import unknown_name_message

# The result of a benchmark or an evaluation.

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
    _tables: Tables = field(repr=False)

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
            raise VdnetError(unknown_name_message("figure", figure, list(FIGURES)))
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


# A finished benchmark, as `export` needs it: from its run folder, or from its result.


@dataclass(frozen=True)
class FinishedRun:
    """What `export` needs of a benchmark.

    Attributes:
        run: What it was asked to do.
        summary: Its results.
        code: Each model's dependencies.
        source: Its data, or None if that was in the memory of another process.
        folder: Its run folder, if it has one.
    """

    run: run_folder.Run
    summary: Summary
    code: dict[str, Dependencies]
    source: DataRef | None
    folder: Path | None


_runs: WeakKeyDictionary[Result, FinishedRun] = WeakKeyDictionary()
_latest: deque[FinishedRun] = deque(maxlen=3)
"""The last runs on cases in memory, kept in case the caller has only the run folder's name."""


def keep_for_export(result: Result, finished: FinishedRun) -> None:
    """Keep what exporting needs, for as long as the result lives."""
    _runs[result] = finished
    if finished.folder and finished.source and finished.source.in_memory:
        _latest.append(finished)


def open_finished(given: Result | StrPath) -> FinishedRun:
    """Open the run that gave a result in this process, or the one in a run folder."""
    if isinstance(given, Result):
        if given not in _runs:
            raise VdnetError("Give export the result of vdnet.benchmark, or its run folder.")
        return _runs[given]
    folder = Path(given)
    run = run_folder.read_run(folder)
    source: DataRef | None = DataRef.from_record(run.data)
    if run.data.get("in_memory"):
        known = (*_latest, *_runs.values())
        source = next((each.source for each in known if each.run.data == run.data), None)
    return FinishedRun(
        run, run_folder.read_summary(folder), run_folder.read_code(folder), source, folder
    )
