"""Opening a dataset: a manifest, a folder with one, a public dataset, or a folder of exports."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from os import PathLike
from pathlib import Path

from vdnet.data.datasets import bidmc, paris
from vdnet.data.datasets.agreement import read_agreement
from vdnet.data.datasets.intervals import Interval, describe_simulated, group_into_sources
from vdnet.data.datasets.manifest import read_manifest
from vdnet.data.io import find_recordings
from vdnet.data.io.archives import unpacked
from vdnet.data.io.files import plain_name, reading
from vdnet.data.io.folder import recursive_hint
from vdnet.data.io.formats.wfdb_record import Header
from vdnet.data.io.identify import is_wfdb_header
from vdnet.data.io.reader import Reading, SignalFile
from vdnet.data.references.files import AUTO, Offset, checked_offset
from vdnet.dataset import CREDIT_FILE, Dataset
from vdnet.errors import VdnetError, warn
from vdnet.runtime.progress import track
from vdnet.runtime.temporary import NoTemporaryRoom

MANIFEST_NAMES = ("dataset.csv", "dataset.tsv", "dataset.xlsx")


def open_dataset(
    path: str | PathLike[str],
    options: Reading = Reading(),  # noqa: B008
    recursive: bool = False,
    offset_s: Offset = None,
) -> Dataset:
    """Open a dataset and check that its files exist. Recordings load later, one at a time.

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
    return replace(dataset, sources=group_into_sources(rows))


def find_manifest(folder: Path) -> Path | None:
    """Return the manifest of a folder, if it has one."""
    with reading(folder):
        files = {file.name.lower(): file for file in folder.iterdir()}
    return next((files[name] for name in MANIFEST_NAMES if name in files), None)


def _open(path: Path, options: Reading, recursive: bool) -> tuple[list[Interval], Dataset]:
    """Return a dataset's rows, and the dataset with its `sources` still empty."""
    with reading(path):
        path = unpacked(path)
    if not path.exists():
        raise VdnetError(f"{path} does not exist. Give a manifest, or a folder of recordings.")
    manifest = find_manifest(path) if path.is_dir() else path
    if manifest is not None:
        intervals = read_manifest(manifest, options)
        return intervals, _describe_manifest(intervals, manifest.parent)
    if intervals := bidmc.bidmc_intervals(path.absolute(), options):
        return intervals, Dataset(bidmc.DESCRIPTION, (), credit=bidmc.CREDIT)
    if intervals := paris.paris_intervals(path.absolute(), options):
        return intervals, paris.describe(intervals)
    exports = Dataset("Exports with the reference from their capnograms", ())
    return _export_intervals(path, options, recursive), exports


def _check_wfdb_parts(intervals: list[Interval]) -> None:
    """Raise an error now if a WFDB header names a signal file that is missing."""
    for path in dict.fromkeys(interval.recording for interval in intervals):
        if is_wfdb_header(path):
            with reading(path, "it as WFDB"):
                for part in Header.read(path).parts():
                    part.stat()


def _describe_manifest(intervals: list[Interval], folder: Path) -> Dataset:
    """Describe a dataset from its manifest's rows and from the files beside the manifest."""
    simulated = describe_simulated(row.groups for row in intervals)
    description = simulated or "Recordings listed in a manifest"
    credit_path = folder / CREDIT_FILE
    credit = credit_path.read_text("utf-8", "replace").strip() if credit_path.is_file() else ""
    agreement = read_agreement(folder, [row.reference for row in intervals])
    return Dataset(description, (), simulated=bool(simulated), credit=credit, agreement=agreement)


def _export_intervals(folder: Path, options: Reading, recursive: bool) -> list[Interval]:
    """Return an interval for each file in a folder that has both impedance and CO2."""
    paths = find_recordings(folder, recursive)
    usable, faults = [], []
    for path in track(paths, "Checking recordings", len(paths)):
        try:
            file = SignalFile.open(path, options.fs)
            file.capnogram(options.co2_channel)
            file.recording(options.channel, options.co2_channel)
            usable.append(path.absolute())
        except NoTemporaryRoom:
            raise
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
    relative_paths = [path.relative_to(folder.absolute()) for path in usable]
    is_loose = {len(relative.parts) == 1 for relative in relative_paths}
    units = ["recording" if loose else "subfolder" for loose in sorted(is_loose)]
    warn(
        f"{folder} has no dataset.csv, so each {' and each loose '.join(units)} in it counts as "
        "one patient, with the reference from the capnogram. If a patient has several, "
        "write a manifest."
    )
    return [
        Interval(patient, path, None, options)
        for patient, path in zip(_name_patients(relative_paths), usable, strict=True)
    ]


def _name_patients(relative_paths: list[Path]) -> list[str]:
    """Name each file's patient after its top subfolder, or else after the file."""
    loose = [relative for relative in relative_paths if len(relative.parts) == 1]
    stems = Counter(plain_name(relative).stem for relative in loose)
    named = {file: stem for file in loose if stems[stem := plain_name(file).stem] == 1}
    return [named.get(relative, relative.parts[0]) for relative in relative_paths]
