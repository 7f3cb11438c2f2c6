"""The result of a stress test, as an object and as a folder of files."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from vdnet.errors import VdnetError
from vdnet.simulate.library import ArtefactLibrary
from vdnet.simulate.noise import FS_HZ
from vdnet.storage import (
    atomic_folder,
    write_csv,
    write_frame,
    write_json,
    write_text,
)
from vdnet.stress_test.page import as_html, as_text
from vdnet.stress_test.tables import StressTables

_TABLES = {
    "stress.csv": "curves",
    "totals.csv": "totals",
    "patients.csv": "patients",
    "minutes.csv": "minutes",
}
"""The field of `StressTables` that each file holds."""
FILES = (*_TABLES, "artefacts.csv", "summary.json", "report.html")


@dataclass(frozen=True, eq=False, repr=False)
class StressResult:
    """The result of `stress`. It prints as two tables, and a notebook also shows its curves.

    Attributes:
        summary: What `summary.json` holds: the data, the detectors, the severities and the totals.
        out: The folder that was written, if any.
    """

    summary: dict[str, Any]
    out: Path | None
    _tables: StressTables

    @property
    def totals(self) -> pd.DataFrame:
        """The scores of each model over all disturbances together."""
        return self._tables.totals

    @property
    def patients(self) -> pd.DataFrame:
        """Counts and scores of each model, kind, severity and patient."""
        return self._tables.patients

    @property
    def minutes(self) -> pd.DataFrame:
        """Every scored minute: its true rate, the detected rate, and whether that is wrong."""
        return self._tables.minutes

    def to_frame(self) -> pd.DataFrame:
        """Return the curves: a row for each model, kind and severity."""
        return self._tables.curves

    def __repr__(self) -> str:
        return as_text(self._tables, self.summary)

    def _repr_html_(self) -> str:
        return as_html(self._tables, self.summary, whole_page=False)


def refuse_other_results(out: Path | None) -> None:
    """Raise if `out` is no stress test but has one of `FILES`, such as a benchmark's report."""
    if out and not (out / "stress.csv").exists():
        for name in FILES:
            if (out / name).exists():
                raise VdnetError(f"{out / name} is not from a stress test. Choose another --out.")


def write_stress(
    out: Path, tables: StressTables, summary: dict[str, Any], library: ArtefactLibrary | None
) -> None:
    """Write each of `FILES` into the folder `out`."""
    library = library or ArtefactLibrary()
    by_kind = {"movement": library.movements, "compressions": library.compressions}
    artefacts = [
        (kind, piece.recording, round(piece.start_s, 2), len(piece.samples) / FS_HZ)
        for kind, pieces in by_kind.items()
        for piece in pieces
    ]
    with atomic_folder(out) as folder:
        for name, table in _TABLES.items():
            write_frame(folder / name, getattr(tables, table).round(6))
        header = ("kind", "recording", "start_s", "duration_s")
        write_csv(folder / "artefacts.csv", header, artefacts)
        write_json(folder / "summary.json", summary)
    write_text(out / "report.html", as_html(tables, summary, whole_page=True))
