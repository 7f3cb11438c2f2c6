"""`vdnet review` on files: one, a folder of them, or those of a manifest."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from vdnet.data.datasets.manifest import CAPNOGRAM
from vdnet.data.datasets.opening import MANIFEST_NAMES
from vdnet.data.io import read
from vdnet.data.io.folder import output_names, relative_paths, require_recordings
from vdnet.data.references.capnogram import annotate
from vdnet.detector.compressions.detectors import compression_detector
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import Reference
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.progress import track
from vdnet.runtime.storage import write_csv
from vdnet.runtime.workers import Failure, run_tasks
from vdnet.tools.review.manifest import Entry, manifest_columns, read_entries
from vdnet.tools.review.page import FILES
from vdnet.tools.review.review_recording import check_options, review

CASES_FILE = "cases.csv"


@dataclass(frozen=True)
class ReviewOptions:
    """The keywords of `review` that are the same for every file."""

    model: Path | None
    pause_model: Path | None
    compressions: str
    hyperventilation_above_per_min: float


def _review(options: ReviewOptions, task: tuple[Entry, Path]) -> dict[str, Any]:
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
        **asdict(options),
    ).summary()


def review_file(entry: Entry, out: Path, options: ReviewOptions, overwrite: bool) -> dict[str, Any]:
    """Review one file into the folder `out`, and return its summary."""
    inputs = [entry.path, entry.reference, options.model, options.pause_model]
    with claim_folder(out, overwrite, inputs, FILES):
        return _review(options, (entry, out))


def _manifest(data: Path) -> Path | None:
    """Find the manifest to follow, if any.

    One that merely lies in the folder may be a benchmark's, so it counts only with `exclude`.
    """
    if not data.is_dir():
        return data
    for path in (data / name for name in MANIFEST_NAMES):
        columns = manifest_columns(path)
        if "exclude" in columns:
            return path
        if columns:
            warn(f"{path} is not used. To review its intervals with its references, name it.")
    return None


def _entries(manifest: Path, given: Entry) -> list[Entry]:
    """Read a manifest. Its cells override the options, but what either excludes is left out."""
    names = ("start_s", "end_s", "airway_s", "reference")
    return [
        replace(
            row,
            exclude=(*row.exclude, *given.exclude),
            **{name: getattr(given, name) for name in names if getattr(row, name) is None},
        )
        for row in read_entries(manifest, given.reading)
    ]


def _check(given: Entry, options: ReviewOptions) -> None:
    """Raise now on a bad option or model, so that it is one error and not one a recording."""
    times = given.start_s, given.end_s, given.exclude, given.airway_s
    check_options(*times, options.hyperventilation_above_per_min)
    compression_detector(options.compressions, options.pause_model)
    as_detector(options.model)
    if given.reference not in (None, CAPNOGRAM):
        raise VdnetError(
            f"{given.reference} can be the reference of one recording only. For several, review "
            "a manifest with a `reference` column."
        )


def _case_row(
    entry: Entry, file: PurePosixPath, folder_name: str, result: dict[str, Any] | Failure
) -> dict[str, Any]:
    row = {"recording": str(file), "patient": entry.patient}
    if isinstance(result, Failure):
        return row | {"error": result.message}
    return result | row | {"report": f"{folder_name}/report.html"}


def review_many(
    given: Entry,
    out: Path,
    options: ReviewOptions,
    *,
    recursive: bool,
    overwrite: bool,
    jobs: int | None,
) -> list[tuple[PurePosixPath, dict[str, Any] | Failure]]:
    """Review each recording of the folder or manifest `given.path` into a subfolder of `out`.

    `cases.csv` gets a row for each, failed or not. Return each file with its summary or failure.
    """
    _check(given, options)
    if manifest := _manifest(given.path):
        entries = _entries(manifest, given)
    else:
        entries = [replace(given, path=path) for path in require_recordings(given.path, recursive)]
    files = relative_paths(
        [entry.path for entry in entries], manifest.parent if manifest else given.path
    )
    names = output_names(files, CASES_FILE)
    inputs = [manifest, options.model, options.pause_model]
    inputs += [Path(p) for entry in entries for p in (entry.path, entry.reference) if p]
    writes = [CASES_FILE, *(f"*/{file}" for file in FILES)]
    with claim_folder(out, overwrite, inputs, writes):
        tasks = [(entry, out / name) for entry, name in zip(entries, names, strict=True)]
        done = dict(track(run_tasks(_review, options, tasks, jobs=jobs), "Reviewing", len(tasks)))
        results = [done[index] for index in range(len(tasks))]
        _write_cases(out / CASES_FILE, list(map(_case_row, entries, files, names, results)))
    return list(zip(files, results, strict=True))


def _write_cases(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write `cases.csv`. `report` and `error` follow `notes`, so a new figure moves no column."""
    header = [key for key in max(rows, key=len) if key not in ("format", "report", "error")]
    if not any(row["patient"] for row in rows):
        header.remove("patient")
    if "notes" in header:
        after_notes = header.index("notes") + 1
        header[after_notes:after_notes] = ["report", "error"]
    else:  # Every recording failed.
        header.append("error")
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))
