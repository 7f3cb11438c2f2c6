"""`vdnet stress`: open the data and the detectors, run the sweep, and write its results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from vdnet.dataset import Dataset, Source
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError
from vdnet.harness.data.data_warnings import data_warnings
from vdnet.harness.data.fingerprints import fingerprint_of, may_have_seen, recognise
from vdnet.harness.data.screening import describe_references
from vdnet.io.reader import Reading
from vdnet.progress import track
from vdnet.simulate.library import ArtefactLibrary
from vdnet.simulate.noise import FS_HZ
from vdnet.storage import (
    as_json_types,
    atomic_folder,
    claim_folder,
    write_csv,
    write_frame,
    write_json,
    write_text,
)
from vdnet.stress_test.overlay import first_patients
from vdnet.stress_test.page import as_html, as_text
from vdnet.stress_test.perturbations import PERTURBATIONS, parse_severities
from vdnet.stress_test.sweep import BASELINE, UNDISTURBED, StressedCase, Sweep, stress_source
from vdnet.stress_test.tables import StressTables, tabulate_stress
from vdnet.version import __version__
from vdnet.words import counted
from vdnet.workers import Failure, run_tasks
from vdnet.workflows.artefacts import Places, artefact_files, open_library
from vdnet.workflows.study import Data, DataRef, StrPath

Model = Detector | StrPath | None
"""None is the shipped detector."""

_TABLES = {
    "stress.csv": "curves",
    "totals.csv": "totals",
    "patients.csv": "patients",
    "minutes.csv": "minutes",
}
_FILES = (*_TABLES, "artefacts.csv", "summary.json", "report.html")
_SERIAL_SOURCES = 3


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
        """Each model over all disturbances."""
        return self._tables.totals

    @property
    def patients(self) -> pd.DataFrame:
        """Counts and scores of each model, kind, severity and patient."""
        return self._tables.patients

    @property
    def minutes(self) -> pd.DataFrame:
        """Every scored minute: the truth, the reading and the verdicts."""
        return self._tables.minutes

    def to_frame(self) -> pd.DataFrame:
        """The curves: a row for each model, kind and severity."""
        return self._tables.curves

    def __repr__(self) -> str:
        return as_text(self._tables, self.summary)

    def _repr_html_(self) -> str:
        return as_html(self._tables, self.summary, whole_page=False)


def _default_name(model: Model, listed: Sequence[Model]) -> str:
    """A file's stem, with its folder if another listed file has that stem too."""
    if model is None:
        return "shipped"
    if isinstance(model, Detector):
        return str(model.provenance.get("model", "detector"))
    path = Path(model)
    stems = [Path(each).stem for each in listed if isinstance(each, str | PathLike)]
    return f"{path.resolve().parent.name}/{path.stem}" if stems.count(path.stem) > 1 else path.stem


def _named(models: Model | Sequence[Model] | Mapping[str, Model]) -> dict[str, Model]:
    """Each model under a name that neither the baseline nor another model has."""
    pairs: list[tuple[str, Model]]
    if isinstance(models, Mapping):
        pairs = [(str(name), model) for name, model in models.items()]
    elif models is None or isinstance(models, Detector | str | PathLike):
        pairs = [(_default_name(models, []), models)]
    else:
        listed = list(models)
        pairs = [(_default_name(model, listed), model) for model in listed]
    named: dict[str, Model] = {}
    for wanted, model in pairs or [("shipped", None)]:
        name, number = wanted, 1
        while name in named or name == BASELINE:
            number += 1
            name = f"{wanted} ({number})"
        named[name] = model
    return named


def _stress_task(
    shared: tuple[Mapping[str, Model], Sweep], task: tuple[int, Source]
) -> list[StressedCase]:
    models, sweep = shared
    return stress_source({name: as_detector(m) for name, m in models.items()}, sweep, *task)


def _measure(
    dataset: Dataset, models: Mapping[str, Model], sweep: Sweep, jobs: int | None, progress: bool
) -> list[StressedCase]:
    tasks = list(enumerate(dataset.sources))
    opened = any(isinstance(model, Detector) for model in models.values())
    if opened or (jobs is None and len(tasks) <= _SERIAL_SOURCES):
        jobs = 1  # An opened detector cannot be sent to a worker.
    results = {}
    done = run_tasks(_stress_task, (models, sweep), tasks, jobs=jobs)
    for index, result in track(done, "Stressing", len(tasks), show=progress):
        if isinstance(result, Failure):
            raise result.error()
        results[index] = result
    return [case for index in sorted(results) for case in results[index]]


def _tabulate(dataset: Dataset, cases: list[StressedCase]) -> StressTables:
    counts = [row for case in cases for row in case.counts]
    if not any(row["tp"] + row["fn"] for row in counts if row["kind"] == UNDISTURBED):
        raise VdnetError(
            f"No reference breath of {dataset.description} lies in usable signal. Check that the "
            "references are in seconds on their recording's clock; `vdnet info` shows both."
        )
    return tabulate_stress(counts, [row for case in cases for row in case.minutes])


def _has_seen(provenance: Mapping[str, Any], dataset: Dataset) -> bool:
    seen = recognise(
        provenance, (fingerprint_of(case.recording, case.reference) for case in dataset.cases())
    )
    return may_have_seen(provenance, {"credit": dataset.credit}) if seen is None else any(seen)


def _cautions(
    dataset: Dataset, detectors: Mapping[str, Detector], cases: list[StressedCase]
) -> Iterator[str]:
    for name, detector in detectors.items():
        if _has_seen(detector.provenance, dataset):
            yield f"'{name}' was trained on this dataset, so these scores flatter it."
    left_out = [case for case in cases if not case.counts]
    if unaligned := sum(bool(case.reference.unaligned_because) for case in left_out):
        yield (
            "Left out, because the flow log's clock could not be set against the impedance: "
            f"{counted(unaligned, 'interval')}. These may be the hard ones."
        )
    if others := len(left_out) - unaligned:
        yield f"Left out, with no usable signal or reference: {counted(others, 'interval')}."
    if not any(case.minutes for case in cases):
        yield "No whole minute has both signal and reference, so no rate was scored."


def _summarise(
    dataset: Dataset,
    detectors: Mapping[str, Detector],
    sweep: Sweep,
    cases: list[StressedCase],
    tables: StressTables,
) -> dict[str, Any]:
    scored = [(case.patient, case.reference) for case in cases if case.counts]
    data = {
        "description": dataset.description,
        "simulated": dataset.simulated,
        "credit": dataset.credit,
        "patients": len({patient for patient, _ in scored}),
        "detector_labelled_patients": len({name for name, each in scored if each.from_detector}),
    }
    references = describe_references(dataset, scored)
    return {
        "version": __version__,
        "seed": sweep.seed,
        "data": data,
        "references": references,
        "detectors": {name: detector._label for name, detector in detectors.items()},
        "artefacts": str(sweep.library) if sweep.library else None,
        "severities": sweep.severities,
        "cautions": [
            *_cautions(dataset, detectors, cases),
            *data_warnings({"references": references}, data),
        ],
        "models": tables.totals.set_index("model").to_dict("index"),
    }


def _refuse_foreign(out: Path | None) -> None:
    """Only a stress test is replaced: a `patients.csv` elsewhere may be a run's, or the user's."""
    if out and not (out / "stress.csv").exists():
        for name in _FILES:
            if (out / name).exists():
                raise VdnetError(f"{out / name} is not from a stress test. Choose another --out.")


def _write(
    out: Path, tables: StressTables, summary: dict[str, Any], library: ArtefactLibrary | None
) -> None:
    library = library or ArtefactLibrary()
    by_kind = {"movement": library.movements, "compressions": library.compressions}
    rows = [
        (kind, piece.recording, round(piece.start_s, 2), len(piece.samples) / FS_HZ)
        for kind, pieces in by_kind.items()
        for piece in pieces
    ]
    with atomic_folder(out) as folder:
        for name, table in _TABLES.items():
            write_frame(folder / name, getattr(tables, table).round(6))
        write_csv(folder / "artefacts.csv", ("kind", "recording", "start_s", "duration_s"), rows)
        write_json(folder / "summary.json", summary)
    write_text(out / "report.html", as_html(tables, summary, whole_page=True))


def stress(
    data: Data,
    models: Model | Sequence[Model] | Mapping[str, Model] = None,
    *,
    out: StrPath | None = None,
    artefacts: Places | None = None,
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
        models: A detector, its file or a shipped detector's name; a list of those; or a dict of
            them by name. Default: the shipped detector.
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
    """
    if seed < 0:
        raise VdnetError(f"seed must be 0 or more, not {seed}.")
    folder, named = Path(out) if out else None, _named(models)
    severities = parse_severities(perturb or list(PERTURBATIONS))
    how = Reading(fs=fs, channel=channel, co2_channel=co2_channel, invert=invert)
    if data is None:
        raise VdnetError("stress needs labelled data: a path, or a list of vdnet.Case.")
    source, donors = DataRef(data, how, recursive, offset_s), artefact_files(artefacts, recursive)
    model_files = [model for model in named.values() if not isinstance(model, Detector)]
    with claim_folder(folder, overwrite, [source.path, *model_files, *donors], _FILES):
        _refuse_foreign(folder)
        detectors = {name: as_detector(model) for name, model in named.items()}
        dataset = first_patients(source.open(), patients)
        sweep = Sweep(severities, open_library(donors, how), seed)
        cases = _measure(dataset, named, sweep, jobs, progress)
        tables = _tabulate(dataset, cases)
        summary = _summarise(dataset, detectors, sweep, cases, tables)
        if folder:
            _write(folder, tables, summary, sweep.library)
    return StressResult(as_json_types(summary), folder, tables)
