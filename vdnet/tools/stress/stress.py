"""`vdnet stress`: open the data and the detectors, run the sweep, and give its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from vdnet.data.io.reader import Reading
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError
from vdnet.harness.study import Data, DataRef, StrPath
from vdnet.runtime import storage
from vdnet.runtime.claims import claim_folder
from vdnet.tools.stress.overlay import Paths, artefact_files, first_patients, open_library
from vdnet.tools.stress.page import as_html, as_text
from vdnet.tools.stress.perturbations import PERTURBATIONS, parse_severities
from vdnet.tools.stress.sweep import Models, Row, Sweep, name_models, run_sweep
from vdnet.tools.stress.tables import StressTables, summarise_stress, tabulate_stress

_TABLES = ("stress.csv", "totals.csv", "patients.csv", "minutes.csv")
"""The files of the `StressTables`, in their order."""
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


def _refuse_other_results(out: Path | None) -> None:
    """Raise if `out` is no stress test but has one of `FILES`, such as a benchmark's report."""
    if out and not (out / "stress.csv").exists():
        for name in FILES:
            if (out / name).exists():
                raise VdnetError(f"{out / name} is not from a stress test. Choose another --out.")


def _write_files(out: Path, tables: StressTables, summary: Row, library: ArtefactLibrary) -> None:
    """Write each of `FILES` into the folder `out`."""
    by_kind = {"movement": library.movements, "compressions": library.compressions}
    artefacts = [
        (kind, piece.recording, round(piece.start_s, 2), len(piece.samples) / FS_HZ)
        for kind, pieces in by_kind.items()
        for piece in pieces
    ]
    with storage.atomic_folder(out) as folder:
        for name, table in zip(_TABLES, tables, strict=True):
            storage.write_frame(folder / name, table.round(6))
        header = ("kind", "recording", "start_s", "duration_s")
        storage.write_csv(folder / "artefacts.csv", header, artefacts)
        storage.write_json(folder / "summary.json", summary)
    storage.write_text(out / "report.html", as_html(tables, summary, whole_page=True))


def stress(
    data: Data,
    models: Models = None,
    *,
    out: StrPath | None = None,
    artefacts: Paths | None = None,
    perturb: str | Sequence[str] | None = None,
    patients: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    recursive: bool = False,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    offset_s: float | str | None = None,
) -> StressResult:
    """Score fixed detectors beside `lowpass` on labelled recordings disturbed at rising severity.

    Args:
        data: A manifest, a folder of labelled recordings, or a list of `Case`.
        models: A detector, its file, "shipped-unet" (the default) or "shipped"; a list of those;
            or a dict of them by name.
        out: The folder for the tables and the page. Default: write nothing.
        artefacts: Unlabelled recordings, or folders of them, to take movements and compressions
            from. Default: simulated ones.
        perturb: The kinds of disturbance and their severities, as in `["noise", "movement=5,20"]`.
            Default: all.
        patients: Use only the first so many patients, by name.
        seed: The seed of the disturbances.
        overwrite: Replace an earlier stress test in `out`.
        jobs: The number of cores. Default: all. A detector that is already open runs on one.
        progress: Show a progress bar.
        recursive: Search subfolders too.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        offset_s: Seconds to add to the references' times, or "auto".

    Returns:
        The scores of each detector at each kind and severity of disturbance.
    """
    if seed < 0:
        raise VdnetError(f"seed must be 0 or more, not {seed}.")
    folder = Path(out) if out else None
    named = name_models(models)
    severities = parse_severities(perturb or list(PERTURBATIONS))
    reading = Reading(fs=fs, channel=channel, co2_channel=co2_channel, invert=invert)
    if data is None:
        raise VdnetError("stress needs labelled data: a path, or a list of vdnet.Case.")
    source = DataRef(data, reading, recursive, offset_s)
    artefact_paths = artefact_files(artefacts, recursive)
    model_paths = [model for model in named.values() if not isinstance(model, Detector)]

    with claim_folder(folder, overwrite, [source.path, *model_paths, *artefact_paths], FILES):
        _refuse_other_results(folder)
        detectors = {name: as_detector(model) for name, model in named.items()}
        dataset = first_patients(source.open(), patients)
        sweep = Sweep(severities, open_library(artefact_paths, reading), seed)
        cases = run_sweep(dataset, named, sweep, jobs, progress)
        tables = tabulate_stress(
            [row for case in cases for row in case.counts],
            [row for case in cases for row in case.minutes],
        )
        summary = summarise_stress(dataset, detectors, sweep, cases, tables)
        if folder:
            _write_files(folder, tables, summary, sweep.library or ArtefactLibrary())
    return StressResult(storage.as_json_types(summary), folder, tables)
