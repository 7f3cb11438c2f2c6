"""A manifest as the review reads it: which recordings, and which of their time."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.datasets.manifest import CAPNOGRAM, FileFinder
from vdnet.data.io.files import Unreadable, reading
from vdnet.data.io.identify import table_starts
from vdnet.data.io.names import Label
from vdnet.data.io.reader import Reading
from vdnet.data.references.text_table import TextTable, read_table
from vdnet.errors import VdnetError
from vdnet.recording import merge_spans, subtract_spans
from vdnet.runtime.storage import unprotect_text
from vdnet.tools.timeline.clock import parse_span, parse_time

_TIME_COLUMNS = {
    "start": ("start", "starttime"),
    "end": ("end", "endtime", "stop"),
    "airway": ("airway",),
}
_OTHER_COLUMNS = {"patient", "patientid", "reference", "exclude", "start", "end", "airway"}
"""A header is a manifest's if it has `recording` and any of these."""


@dataclass(frozen=True)
class Entry:
    """One recording to review. The times and `reference` are as in `vdnet.review`.

    Attributes:
        patient: None where no manifest names patients.
        delay_s: The CO2's delay, for a reference from the capnogram. None estimates it.
    """

    path: Path
    reading: Reading
    patient: str | None = None
    start_s: float | None = None
    end_s: float | None = None
    exclude: tuple[tuple[float, float], ...] = ()
    airway_s: float | None = None
    reference: Path | str | None = None
    delay_s: float | None = None


def manifest_columns(path: Path) -> set[str]:
    """Return the names in a manifest's header, or an empty set for any other file."""
    try:
        with reading(path):
            lines = [line for text in table_starts(path) for line in text[:4096].split("\n")]
    except VdnetError:
        return set()
    headers = [
        [Label.of(cell) for cell in re.split(r"[,;\t|]", line)]
        for line in lines
        if not re.search(r"\b\d|\.[A-Za-z]", line)  # A header has no number and no file name.
    ]
    # A recording may speak of a patient and a recording too, above or beside its signals.
    if any(label.impedance_rank or label.key == "time" for row in headers for label in row):
        return set()
    for row in headers:
        names = {label.key for label in row}
        if "recording" in names and names & _OTHER_COLUMNS:
            return names
    return set()


def _times(table: TextTable, name: str) -> list[float | None]:
    """Read a column of times, which are seconds, or minutes and seconds as on the page."""
    place = table.find(*_TIME_COLUMNS[name])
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


def _find_reference(cell: str, files: FileFinder, line: int) -> Path | str | None:
    if not cell:
        return None
    return CAPNOGRAM if cell.lower() == CAPNOGRAM else files.find(cell, line)


def _rows(table: TextTable, files: FileFinder, options: Reading) -> list[Entry]:
    """Make an entry of each row. Where a cell on how to read the file is empty, `options` hold."""

    def texts(*keys: str) -> list[str]:
        return [unprotect_text(cell) for cell in table.texts(table.find(*keys))]

    start_s, end_s, airway_s = (_times(table, name) for name in _TIME_COLUMNS)
    recording, reference, exclude = texts("recording"), texts("reference"), texts("exclude")
    patient, channel, co2 = texts("patient", "patientid"), texts("channel"), texts("co2channel")
    fs = np.nan_to_num(table.numbers(table.find("fs", "samplingrate", "samplerate"))).tolist()
    delay_s = table.seconds(table.find("delay")).tolist()
    rows = []
    for at, line in enumerate(table.lines):
        if not recording[at]:
            raise Unreadable(f"line {line} has no recording. Fill in the cell, or delete the row.")
        excluded_s = _parse_exclude(exclude[at], line)
        for from_s, to_s in (*excluded_s, (start_s[at], end_s[at])):
            if from_s is not None and to_s is not None and to_s <= from_s:
                raise Unreadable(f"line {line} has a stretch that does not end after its start.")
        rows.append(
            Entry(
                reference=_find_reference(reference[at], files, line),
                path=files.find(recording[at], line),
                reading=Reading(
                    fs[at] or options.fs,
                    channel[at] or options.channel,
                    co2[at] or options.co2_channel,
                    options.invert,
                ),
                patient=patient[at] or None,
                start_s=start_s[at],
                end_s=end_s[at],
                exclude=excluded_s,
                airway_s=airway_s[at],
                delay_s=None if math.isnan(delay_s[at]) else delay_s[at],
            )
        )
    return rows


def _join_intervals(rows: list[Entry]) -> Entry:
    """Make one review of all intervals of a recording, with the time between them excluded."""
    shared: dict[str, Any] = {}
    for name in ("reference", "airway_s", "delay_s"):
        values = {getattr(row, name) for row in rows} - {None}
        if len(values) > 1:
            raise Unreadable(f"the rows of {rows[0].path.name} differ in {name}. Give one.")
        shared[name] = next(iter(values), None)
    ends_s = np.array([(row.start_s, row.end_s) for row in rows], float)
    kept_s = merge_spans(np.where(np.isnan(ends_s), [-np.inf, np.inf], ends_s))
    first_s, last_s = kept_s[0, 0].item(), kept_s[-1, 1].item()
    between_s = subtract_spans(np.array([[first_s, last_s]]), kept_s).tolist()
    return replace(
        rows[0],
        **shared,
        start_s=first_s if math.isfinite(first_s) else None,
        end_s=last_s if math.isfinite(last_s) else None,
        exclude=(*map(tuple, between_s), *(span for row in rows for span in row.exclude)),
    )


def read_entries(path: Path, options: Reading) -> list[Entry]:
    """Read a manifest. Only `recording` is required, so that of a benchmark will do."""
    with reading(path, "it as a manifest"):
        table = read_table(path, lambda keys: "recording" in keys, "the column recording")
        if not table.rows:
            raise Unreadable("it lists no recordings. Add a row for each.")
        files = FileFinder(path)
        by_recording: dict[object, list[Entry]] = {}
        for row in _rows(table, files, options):
            by_recording.setdefault((row.path.resolve(), row.reading, row.patient), []).append(row)
        files.report_problems()
        return [_join_intervals(rows) for rows in by_recording.values()]
