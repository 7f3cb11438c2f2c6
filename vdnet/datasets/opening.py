"""Opening DATA: a manifest, a folder with one, a public dataset, or a folder of exports."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from os import PathLike
from pathlib import Path

from vdnet.dataset import CREDIT_FILE, ORIGIN_COLUMN, Dataset
from vdnet.datasets import bidmc, paris
from vdnet.datasets.agreement import read_agreement
from vdnet.datasets.intervals import Interval, sources
from vdnet.datasets.manifest import read_manifest
from vdnet.errors import VdnetError, warn
from vdnet.io import find_recordings
from vdnet.io.archives import unpacked
from vdnet.io.files import plain_name, reading
from vdnet.io.folder import recursive_hint
from vdnet.io.formats.wfdb_record import Header
from vdnet.io.reader import Reading, SignalFile
from vdnet.progress import track
from vdnet.references.files import AUTO, Offset, checked_offset

MANIFEST_NAMES = ("dataset.csv", "dataset.tsv", "dataset.xlsx")


def open_dataset(
    path: str | PathLike[str],
    options: Reading = Reading(),  # noqa: B008
    recursive: bool = False,
    offset_s: Offset = None,
) -> Dataset:
    """Check that every file of a dataset is there; the recordings load later, one at a time.

    Args:
        path: A manifest, a folder, or an archive of a folder.
        options: How to read the recordings.
        recursive: Whether each subfolder of a folder of exports is one patient.
        offset_s: Seconds to add to the times in reference files, or "auto" to find them. A
            manifest's `offset_s` comes first.
    """
    offset_s = checked_offset(offset_s)
    intervals, dataset = _open(Path(path), options, recursive)
    if offset_s not in (None, AUTO) and not any(row.reference for row in intervals):
        raise VdnetError(
            f"The references of {path} come from capnograms, and --offset is for reference files. "
            "Give a capnogram's delay as delay_s in a manifest."
        )
    _check_wfdb_parts(intervals)
    rows = [replace(row, offset_s=offset_s) if row.offset_s is None else row for row in intervals]
    return replace(dataset, sources=sources(rows))


def list_intervals(path: Path, options: Reading, recursive: bool = False) -> list[Interval]:
    """The rows that `open_dataset` would load."""
    return _open(path, options, recursive)[0]


def find_manifest(folder: Path) -> Path | None:
    """The manifest of a folder, if it has one."""
    with reading(folder):
        files = {file.name.lower(): file for file in folder.iterdir()}
    return next((files[name] for name in MANIFEST_NAMES if name in files), None)


def _open(path: Path, options: Reading, recursive: bool) -> tuple[list[Interval], Dataset]:
    """The rows of a dataset, and the dataset itself but for its sources."""
    if not path.exists():
        raise VdnetError(f"{path} does not exist. Give a manifest, or a folder of recordings.")
    path = unpacked(path)
    if manifest := find_manifest(path) if path.is_dir() else path:
        intervals = read_manifest(manifest, options)
        return intervals, _described(intervals, manifest.parent)
    if intervals := bidmc.bidmc_intervals(path.absolute(), options):
        return intervals, Dataset(bidmc.DESCRIPTION, (), credit=bidmc.CREDIT)
    if intervals := paris.paris_intervals(path.absolute(), options):
        return intervals, paris.described(intervals)
    exports = Dataset("Exports with the reference from their capnograms", ())
    return _exports(path, options, recursive), exports


def _check_wfdb_parts(intervals: list[Interval]) -> None:
    for path in dict.fromkeys(interval.recording for interval in intervals):
        if plain_name(path).suffix.lower() == ".hea" and path.is_file():
            with reading(path, "it as WFDB"):
                for part in Header.read(path).parts():
                    part.stat()


def _described(intervals: list[Interval], folder: Path) -> Dataset:
    """What a manifest's rows, and the files beside it, say about the dataset."""
    origins = sorted({row.groups.get(ORIGIN_COLUMN, "") for row in intervals})
    simulated = any("simulated" in origin.lower() for origin in origins)
    description = "Recordings listed in a manifest"
    if simulated:
        description = "; ".join(origin or "recordings of unstated origin" for origin in origins)
    credit_path = folder / CREDIT_FILE
    credit = credit_path.read_text("utf-8", "replace").strip() if credit_path.is_file() else ""
    agreement = read_agreement(folder, [row.reference for row in intervals])
    return Dataset(description, (), simulated=simulated, credit=credit, agreement=agreement)


def _exports(folder: Path, options: Reading, recursive: bool) -> list[Interval]:
    """An interval for each file that has both signals."""
    paths = find_recordings(folder, recursive)
    usable, faults = [], []
    for path in track(paths, "Checking recordings", len(paths)):
        try:
            file = SignalFile.open(path, options.fs)
            file.capnogram(options.co2_channel)
            file.recording(options.channel, options.co2_channel)
            usable.append(path.absolute())
        except VdnetError as error:
            faults.append(str(error))
    if not usable:
        raise VdnetError(
            f"{folder} has no dataset.csv, and no recording with CO2 to take a reference from."
            f"{recursive_hint(folder, recursive)} List the recordings in a dataset.csv with the "
            f"columns patient,recording,reference. {' '.join(faults[:1])}".strip()
        )
    for fault in faults:
        warn(f"Left out: {fault}")
    places = [path.relative_to(folder.absolute()) for path in usable]
    depths = {len(place.parts) > 1 for place in places}
    units = [unit for unit, deep in (("subfolder", True), ("recording", False)) if deep in depths]
    warn(
        f"{folder} has no dataset.csv, so each {' and each loose '.join(units)} in it counts as "
        "one patient, with the reference from the capnogram. If a patient has several, "
        "write a manifest."
    )
    return [
        Interval(patient, path, None, options)
        for patient, path in zip(_patients(places), usable, strict=True)
    ]


def _patients(places: list[Path]) -> list[str]:
    """The top subfolder that each file lies in, however deep, or else the file's own name."""
    stems = Counter(plain_name(place).stem for place in places if len(place.parts) == 1)
    patients = []
    for place in places:
        stem = plain_name(place).stem
        patients.append(stem if len(place.parts) == 1 and stems[stem] == 1 else place.parts[0])
    return patients
