"""`vdnet review` on files: a folder of them, or a manifest that gives each its own times."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.datasets.manifest import (
    CAPNOGRAM,
    COLUMNS,
    FileFinder,
    read_offsets,
    refuse_misspelt_columns,
)
from vdnet.data.datasets.opening import MANIFEST_NAMES
from vdnet.data.io import read
from vdnet.data.io.files import Unreadable, reading
from vdnet.data.io.folder import output_names, relative_paths, require_recordings
from vdnet.data.io.identify import table_starts
from vdnet.data.io.names import Label
from vdnet.data.io.reader import Reading
from vdnet.data.references.capnogram import annotate
from vdnet.data.references.files import AUTO, Offset, read_reference
from vdnet.data.references.groups import MarkFilter
from vdnet.data.references.text_table import TextTable, read_table
from vdnet.detector.compressions.detectors import compression_detector
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import Reference, merge_spans, subtract_spans
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.progress import track
from vdnet.runtime.storage import explain_write_errors, unprotect_text, write_csv
from vdnet.runtime.workers import Failure, run_tasks
from vdnet.tools.review.one_case import check_options, review
from vdnet.tools.review.page import FILES
from vdnet.tools.timeline.clock import parse_span, parse_time

CASES_FILE = "cases.csv"
_OTHER_COLUMNS = {"patient", "patientid", "reference", "exclude", "start", "end", "airway"}
"""A header is a manifest's if it has `recording`, and any of these or a file's name below it."""


@dataclass(frozen=True)
class Entry:
    """One recording to review. The times and `reference` are as in `vdnet.review`.

    Attributes:
        options: The keywords of `vdnet.review` that are the same for every recording.
        patient: None where no manifest names patients.
        delay_s: The CO2's delay, for a reference from the capnogram. None estimates it.
        offset_s: The seconds to add to the times of a reference file, or "auto".
        reference_group: Which of that file's marks to read, if it has several groups.
    """

    path: Path
    reading: Reading
    options: dict[str, Any]
    patient: str | None = None
    start_s: float | None = None
    end_s: float | None = None
    exclude: tuple[tuple[float, float], ...] = ()
    airway_s: float | None = None
    reference: Path | str | None = None
    delay_s: float | None = None
    offset_s: Offset = None
    reference_group: str | None = None

    def inputs(self) -> list[Path | str | None]:
        """List the files that its review reads."""
        return [self.path, self.reference, self.options["model"], self.options["pause_model"]]


def review_entry(overwrite: bool, task: tuple[Entry, Path]) -> dict[str, Any]:
    """Review one recording into a folder, and return its summary."""
    entry, out = task
    with claim_folder(out, overwrite, entry.inputs(), FILES):
        recording = read(entry.path, **asdict(entry.reading))
        breaths: Reference | Path | str | None = entry.reference
        if breaths == CAPNOGRAM and entry.delay_s is not None:
            breaths = annotate(recording, delay_s=entry.delay_s)
        elif isinstance(breaths, Path):
            cells = {"patient": entry.patient or "", "recording": entry.path.name}
            marks = MarkFilter(entry.reference_group or "", cells)
            breaths = read_reference(breaths, recording, entry.path, entry.offset_s, marks)
        times = {name: getattr(entry, name) for name in ("start_s", "end_s", "exclude", "airway_s")}
        return review(
            recording, out, **times, **entry.options, reference=breaths, overwrite=True
        ).summary()


def manifest_columns(path: Path) -> set[str]:
    """Return the names in a manifest's header, or an empty set for any other file."""
    try:
        with reading(path):
            lines = [line for text in table_starts(path) for line in text[:4096].split("\n")]
    except VdnetError:
        return set()
    headers = [
        ([Label.of(cell) for cell in re.split(r"[,;\t|]", line)], below)
        for line, below in pairwise([*lines, ""])
        if not re.search(r"\b\d|\.[A-Za-z]", line)  # A header has no number and no file name.
    ]
    # A recording may speak of a patient and a recording too, above or beside its signals.
    if any(label.impedance_rank or label.key == "time" for row, _ in headers for label in row):
        return set()
    for row, below in headers:
        names = {label.key for label in row}
        has_file_below = re.search(r"\w\.[A-Za-z]{3}", below)
        if "recording" in names and (names & _OTHER_COLUMNS or has_file_below):
            return names
    return set()


def _read_table(path: Path) -> TextTable:
    with reading(path, "it as a manifest"):
        table = read_table(path, lambda keys: "recording" in keys, "the column recording")
        refuse_misspelt_columns(table)
    return table


def _find(table: TextTable, name: str) -> int | None:
    """Find a column, by the same names as in a dataset's manifest."""
    return table.find(*COLUMNS.get(name, [name]))


def _times(table: TextTable, name: str) -> list[float | None]:
    """Read a column of times, which are seconds, or minutes and seconds as on the page."""
    place = _find(table, name)
    cells = table.texts(place)
    if name == "airway" and not any(re.match(r"-?\d", cell) for cell in cells):
        return [None] * len(cells)  # Words, such as a kind of tube, are a subgroup.
    if any(":" in cell for cell in cells):
        return [parse_time(cell) if cell else None for cell in cells]
    return [None if math.isnan(value) else value for value in table.seconds(place).tolist()]


def _parse_exclude(cell: str, line: int) -> tuple[tuple[float, float], ...]:
    """Parse a list of stretches, such as `805-2208; 40:00 - 41:30`."""
    without_spaces = re.sub(r"\s*([-–])\s+", r"\1", cell)
    try:
        return tuple(parse_span(part) for part in re.split(r"[;\s]+|,\s+", without_spaces) if part)
    except VdnetError as error:
        raise Unreadable(f"line {line}: {error}") from None


def _rows(table: TextTable, files: FileFinder, given: Entry) -> list[Entry]:
    """Make an entry of each row. Where a cell on how to read the file is empty, `given` holds."""

    def texts(name: str) -> list[str]:
        return [unprotect_text(cell) for cell in table.texts(_find(table, name))]

    start_s, end_s, airway_s = (_times(table, name) for name in ("start", "end", "airway"))
    recording, reference, exclude = texts("recording"), texts("reference"), texts("exclude")
    patient, channel, co2 = texts("patient"), texts("channel"), texts("co2_channel")
    fs = np.nan_to_num(table.numbers(_find(table, "fs"))).tolist()
    delay_s = table.seconds(table.find("delay")).tolist()
    offset_s, group = read_offsets(table, table.find("offset")), texts("reference_group")
    rows = []
    for at, line in enumerate(table.lines):
        if not recording[at]:
            raise Unreadable(f"line {line} has no recording. Fill in the cell, or delete the row.")
        excluded_s = _parse_exclude(exclude[at], line)
        for from_s, to_s in (*excluded_s, (start_s[at], end_s[at])):
            if from_s is not None and to_s is not None and to_s <= from_s:
                raise Unreadable(f"line {line} has a stretch that does not end after its start.")
        from_co2 = reference[at].lower() == CAPNOGRAM
        breaths = reference[at] and (CAPNOGRAM if from_co2 else files.find(reference[at], line))
        if offset_s[at] and not isinstance(breaths, Path) and offset_s[at] != AUTO:
            raise Unreadable(f"line {line} has an offset_s, but no reference file to move.")
        how = {"fs": fs[at], "channel": channel[at], "co2_channel": co2[at]}
        rows.append(
            Entry(
                files.find(recording[at], line),
                replace(given.reading, **{name: cell for name, cell in how.items() if cell}),
                given.options,
                patient=patient[at] or None,
                start_s=start_s[at],
                end_s=end_s[at],
                exclude=excluded_s,
                airway_s=airway_s[at],
                reference=breaths or None,
                delay_s=None if math.isnan(delay_s[at]) else delay_s[at],
                offset_s=offset_s[at],
                reference_group=group[at] or None,
            )
        )
    return rows


def _join_intervals(rows: list[Entry], given: Entry) -> Entry:
    """Make one review of all intervals of a recording, with the time between them excluded.

    Their cells override the command's options, `given`, but what either excludes is left out.
    """
    shared: dict[str, Any] = {}
    for name in ("reference", "airway_s", "delay_s", "offset_s", "reference_group"):
        values = {getattr(row, name) for row in rows} - {None}
        if len(values) > 1:
            raise Unreadable(f"the rows of {rows[0].path.name} differ in {name}. Give one.")
        shared[name] = next(iter(values), getattr(given, name))
    ends_s = np.array([(row.start_s, row.end_s) for row in rows], float)
    kept_s = merge_spans(np.where(np.isnan(ends_s), [-np.inf, np.inf], ends_s))
    first_s, last_s = kept_s[0, 0].item(), kept_s[-1, 1].item()
    between_s = subtract_spans(np.array([[first_s, last_s]]), kept_s).tolist()
    return replace(
        rows[0],
        **shared,
        start_s=first_s if math.isfinite(first_s) else given.start_s,
        end_s=last_s if math.isfinite(last_s) else given.end_s,
        exclude=(*map(tuple, between_s), *(span for row in (*rows, given) for span in row.exclude)),
    )


def _read_manifest(path: Path, given: Entry) -> list[Entry]:
    """Read a manifest. Only `recording` is required, so that of a benchmark will do."""
    table = _read_table(path)
    with reading(path, "it as a manifest"):
        if not table.rows:
            raise Unreadable("it lists no recordings. Add a row for each.")
        files = FileFinder(path)
        by_recording: dict[object, list[Entry]] = {}
        for row in _rows(table, files, given):
            by_recording.setdefault((row.path.resolve(), row.reading, row.patient), []).append(row)
        files.report_problems()
        return [_join_intervals(rows, given) for rows in by_recording.values()]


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
            _read_table(path)  # It refuses a misspelt `exclude`.
            warn(f"{path} is not used. To review its intervals with its references, name it.")
    return None


def _check(given: Entry) -> None:
    """Raise now on a bad option or model, so that it is one error and not one a recording."""
    times = given.start_s, given.end_s, given.exclude, given.airway_s
    check_options(*times, given.options["hyperventilation_above_per_min"])
    compression_detector(given.options["compressions"], given.options["pause_model"])
    as_detector(given.options["model"])
    if given.reference not in (None, CAPNOGRAM):
        raise VdnetError(
            f"{given.reference} can be the reference of one recording only. For several, review "
            "a manifest with a `reference` column."
        )


def review_many(
    given: Entry, out: Path, *, recursive: bool, overwrite: bool, jobs: int | None
) -> list[dict[str, Any]]:
    """Review each recording of the folder or manifest `given.path` into a subfolder of `out`.

    `cases.csv` gets a row for each, failed or not. Return those rows.
    """
    _check(given)
    if manifest := _manifest(given.path):
        entries = _read_manifest(manifest, given)
    else:
        entries = [replace(given, path=path) for path in require_recordings(given.path, recursive)]
    folder = manifest.parent if manifest else given.path
    files = relative_paths([entry.path for entry in entries], folder)
    names = output_names(files, CASES_FILE)
    inputs = [manifest, *(path for entry in entries for path in entry.inputs())]
    writes = [CASES_FILE, *(f"*/{file}" for file in FILES)]
    with claim_folder(out, overwrite, inputs, writes):
        tasks = [(entry, out / name) for entry, name in zip(entries, names, strict=True)]
        done = dict(track(run_tasks(review_entry, True, tasks, jobs=jobs), "Reviewing", len(tasks)))
        rows: list[dict[str, Any]] = []
        for index, (entry, file, name) in enumerate(zip(entries, files, names, strict=True)):
            result, row = done[index], {"recording": str(file), "patient": entry.patient}
            if isinstance(result, Failure):
                rows.append(row | {"error": result.message})
            else:
                rows.append(result | row | {"report": f"{name}/report.html"})
        _remove_gone_cases(out, {row.get("report") for row in rows})
        _write_cases(out / CASES_FILE, rows)
    return rows


def _remove_gone_cases(out: Path, reports: set[str | None]) -> None:
    """Remove the reviews that an earlier `cases.csv` lists, unless they are among `reports`.

    Only a review's own files go, and then the folders that this leaves empty.
    """
    try:
        with reading(out / CASES_FILE):
            table = read_table(out / CASES_FILE, lambda keys: "report" in keys, "the column report")
            earlier = map(unprotect_text, table.texts(table.find("report")))
    except VdnetError:  # This is the first run, or every recording of the last one failed.
        return
    root = out.resolve()
    kept = [root / report for report in reports if report]
    for page in (root / report for report in set(earlier) - reports):
        is_ours = page.resolve() == page and root in page.parent.parents and page.name in FILES
        # Where names ignore case, a renamed recording still has its old folder.
        if not is_ours or (page.exists() and any(map(page.samefile, kept))):
            continue
        with explain_write_errors(page.parent):
            for name in FILES:
                page.with_name(name).unlink(missing_ok=True)
        for folder in page.relative_to(root).parents[:-1]:
            with suppress(OSError):
                (root / folder).rmdir()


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
