"""`vdnet review` on files: one, a folder of them, or those of a manifest."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from vdnet.cpr.cases import check_options, review
from vdnet.cpr.compressions.detectors import compression_detector
from vdnet.cpr.manifest import Entry, manifest_columns, read_entries
from vdnet.cpr.page.review_folder import FILES
from vdnet.datasets.folders import output_names, relative_paths, require_recordings
from vdnet.datasets.manifest import CAPNOGRAM
from vdnet.datasets.opening import MANIFEST_NAMES
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.io import read
from vdnet.progress import track
from vdnet.recording import Reference
from vdnet.references.capnogram import annotate
from vdnet.storage import claim_folder, write_csv
from vdnet.workers import Failure, run_tasks

CASES_FILE = "cases.csv"


@dataclass(frozen=True)
class Request:
    """The keywords of `review` that are the same for every file."""

    model: Path | None
    pause_model: Path | None
    compressions: str
    hyperventilation_above_per_min: float


def _review(request: Request, task: tuple[Entry, Path]) -> dict[str, Any]:
    entry, out = task
    recording = read(entry.path, **asdict(entry.reading))
    breaths: Reference | Path | str | None = entry.reference
    if breaths == CAPNOGRAM and entry.delay_s is not None:
        breaths = annotate(recording, delay_s=entry.delay_s)
    return review(
        recording,
        out,
        start_s=entry.start_s,
        end_s=entry.end_s,
        exclude=entry.exclude,
        airway_s=entry.airway_s,
        reference=breaths,
        overwrite=True,
        **asdict(request),
    ).summary()


def review_file(entry: Entry, out: Path, request: Request, overwrite: bool) -> dict[str, Any]:
    """Review a file into a folder, and give the summary."""
    inputs = [entry.path, entry.reference, request.model, request.pause_model]
    with claim_folder(out, overwrite, inputs, FILES):
        return _review(request, (entry, out))


def _manifest(data: Path) -> Path | None:
    """The manifest to follow. One in a folder may be a benchmark's, so it needs `exclude`."""
    if not data.is_dir():
        return data
    for path in (data / name for name in MANIFEST_NAMES):
        if "exclude" in (columns := manifest_columns(path)):
            return path
        if columns:
            warn(f"{path} is not used. To review its intervals with its references, name it.")
    return None


def _entries(manifest: Path, given: Entry) -> list[Entry]:
    """A manifest's rows. They override the options, but what either excludes is left out."""
    names = ("start_s", "end_s", "airway_s", "reference")
    return [
        replace(
            row,
            exclude=(*row.exclude, *given.exclude),
            **{name: getattr(given, name) for name in names if getattr(row, name) is None},
        )
        for row in read_entries(manifest, given.reading)
    ]


def review_many(
    given: Entry, out: Path, request: Request, *, recursive: bool, overwrite: bool, jobs: int | None
) -> list[tuple[PurePosixPath, dict[str, Any] | Failure]]:
    """Review each recording of the folder or manifest `given.path` into a folder of its own, and
    write one row for each, failed or not."""
    # A bad option or model is one error, not one for each recording.
    times = given.start_s, given.end_s, given.exclude, given.airway_s
    check_options(*times, request.hyperventilation_above_per_min)
    compression_detector(request.compressions, request.pause_model)
    as_detector(request.model)
    if given.reference not in (None, CAPNOGRAM):
        raise VdnetError(
            f"{given.reference} can be the reference of one recording only. For several, review "
            "a manifest with a `reference` column."
        )
    if manifest := _manifest(given.path):
        entries = _entries(manifest, given)
    else:
        entries = [replace(given, path=path) for path in require_recordings(given.path, recursive)]
    files = relative_paths(
        [entry.path for entry in entries], manifest.parent if manifest else given.path
    )
    names = output_names(files, CASES_FILE)
    inputs = [manifest, request.model, request.pause_model]
    inputs += [Path(p) for entry in entries for p in (entry.path, entry.reference) if p]
    writes = [CASES_FILE, *(f"*/{file}" for file in FILES)]
    with claim_folder(out, overwrite, inputs, writes):
        tasks = [(entry, out / name) for entry, name in zip(entries, names, strict=True)]
        done = dict(track(run_tasks(_review, request, tasks, jobs=jobs), "Reviewing", len(tasks)))
        rows = []
        for index, (entry, file, name) in enumerate(zip(entries, files, names, strict=True)):
            row: dict[str, Any] = {"recording": str(file), "patient": entry.patient}
            if isinstance(result := done[index], Failure):
                rows.append(row | {"error": result.message})
            else:
                rows.append(result | row | {"report": f"{name}/report.html"})
        _write_cases(out / CASES_FILE, rows)
    return [(file, done[index]) for index, file in enumerate(files)]


def _write_cases(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write `cases.csv`. `report` and `error` follow `notes`, so a new figure moves no column."""
    header = [key for key in max(rows, key=len) if key not in ("format", "report", "error")]
    if not any(row["patient"] for row in rows):
        header.remove("patient")
    at = header.index("notes") + 1 if "notes" in header else len(header)
    header[at:at] = ["report", "error"] if "notes" in header else ["error"]
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))
