"""Opening DATA: a manifest, a folder with one, the BIDMC folder, or a folder of exports."""

from __future__ import annotations

from collections import Counter
from os import PathLike
from pathlib import Path

from vdnet.dataset import CREDIT_FILE, ORIGIN_COLUMN, Dataset, Source
from vdnet.datasets import bidmc
from vdnet.datasets.agreement import read_agreement
from vdnet.datasets.intervals import Interval, sources
from vdnet.datasets.manifest import read_manifest
from vdnet.errors import VdnetError, warn
from vdnet.io import find_recordings
from vdnet.io.files import plain_name, reading
from vdnet.io.folder import recursive_hint
from vdnet.io.formats.wfdb_record import Header
from vdnet.io.reader import Reading, SignalFile
from vdnet.progress import track
from vdnet.recording import Recording, Reference

MANIFEST_NAMES = ("dataset.csv", "dataset.tsv", "dataset.xlsx")


def open_dataset(
    path: str | PathLike[str],
    options: Reading = Reading(),  # noqa: B008
    recursive: bool = False,
    offset_s: float | str | None = None,
) -> Dataset:
    """Check that every file of a dataset is there; the recordings load later, one at a time.

    With `recursive`, each subfolder of a folder of exports is one patient.
    """
    path = Path(path)
    if not path.exists():
        raise VdnetError(f"{path} does not exist. Give a manifest, or a folder of recordings.")
    if manifest := _manifest(path):
        return _listed(read_manifest(manifest, options), manifest.parent)
    if intervals := bidmc.bidmc_intervals(path.absolute(), options):
        return Dataset(bidmc.DESCRIPTION, _sources(intervals), credit=bidmc.CREDIT)
    intervals = _exports(path, options, recursive)
    return Dataset("Exports with the reference from their capnograms", _sources(intervals))


def _manifest(path: Path) -> Path | None:
    if not path.is_dir():
        return path
    with reading(path):
        files = {file.name.lower(): file for file in path.iterdir()}
    return next((files[name] for name in MANIFEST_NAMES if name in files), None)


def _sources(intervals: list[Interval]) -> tuple[Source, ...]:
    for path in dict.fromkeys(interval.recording for interval in intervals):
        if plain_name(path).suffix.lower() == ".hea":
            with reading(path, "it as WFDB"):
                for part in Header.read(path).parts():
                    part.stat()
    return sources(intervals, _from_capnogram)


def _from_capnogram(recording: Recording, delay_s: float | None) -> Reference:
    from vdnet.capnogram import annotate

    return annotate(recording, delay_s="auto" if delay_s is None else delay_s)


def _listed(intervals: list[Interval], folder: Path) -> Dataset:
    credit_path = folder / CREDIT_FILE
    origins = sorted({row.groups.get(ORIGIN_COLUMN, "") for row in intervals})
    simulated = any("simulated" in origin.lower() for origin in origins)
    description = "Recordings listed in a manifest"
    if simulated:
        description = "; ".join(origin or "recordings of unstated origin" for origin in origins)
    credit = credit_path.read_text("utf-8", "replace").strip() if credit_path.is_file() else ""
    return Dataset(
        description,
        _sources(intervals),
        simulated=simulated,
        credit=credit,
        agreement=read_agreement(folder, [row.reference for row in intervals]),
    )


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
    return [
        stem
        if len(place.parts) == 1 and stems[stem := plain_name(place).stem] == 1
        else place.parts[0]
        for place in places
    ]
