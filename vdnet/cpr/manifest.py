"""A manifest as the review reads it: which recordings, and which of their time."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.datasets.manifest import CAPNOGRAM, FileFinder
from vdnet.errors import VdnetError
from vdnet.io.files import Unreadable, reading
from vdnet.io.names import Label
from vdnet.io.reader import Reading
from vdnet.io.table_files import table_starts
from vdnet.recording import merge_spans, subtract_spans
from vdnet.references.text_table import TextTable, read_table
from vdnet.storage import unprotect_text
from vdnet.timeline.clock import parse_span, parse_time

_TIMES = {"start": ("start", "starttime"), "end": ("end", "endtime", "stop"), "airway": ("airway",)}
_BESIDE_RECORDING = {"patient", "patientid", "reference", "exclude", "start", "end", "airway"}


@dataclass(frozen=True)
class Entry:
    """One recording to review. `patient` is None where no manifest names patients."""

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
    """The names in a manifest's header; none if the file is something else."""
    try:
        with reading(path):
            lines = [line for text in table_starts(path) for line in text[:4096].split("\n")]
    except VdnetError:
        return set()
    headers = [
        [Label.of(cell) for cell in re.split(r"[,;\t|]", line)]
        for line in lines
        if not re.search(r"\b\d|\.[A-Za-z]", line)
    ]
    # A recording may speak of a patient and a recording too, above or beside its signals.
    if any(label.impedance_rank or label.key == "time" for row in headers for label in row):
        return set()
    names = ({label.key for label in row} for row in headers)
    return next((keys for keys in names if "recording" in keys and keys & _BESIDE_RECORDING), set())


def _times(table: TextTable, name: str) -> list[float | None]:
    """Seconds, or minutes and seconds as the page shows them."""
    place = table.find(*_TIMES[name])
    cells = table.texts(place)
    if name == "airway" and not any(re.match(r"-?\d", cell) for cell in cells):
        return [None] * len(cells)  # Words, such as a kind of tube, are a subgroup.
    if any(":" in cell for cell in cells):
        return [parse_time(cell) if cell else None for cell in cells]
    return [None if math.isnan(value) else value for value in table.seconds(place).tolist()]


def _rows(table: TextTable, files: FileFinder, options: Reading) -> list[Entry]:
    def texts(*keys: str) -> list[str]:
        return [unprotect_text(cell) for cell in table.texts(table.find(*keys))]

    start_s, end_s, airway_s = (_times(table, name) for name in _TIMES)
    recording, reference, exclude = texts("recording"), texts("reference"), texts("exclude")
    patient, channel, co2 = texts("patient", "patientid"), texts("channel"), texts("co2channel")
    fs = np.nan_to_num(table.numbers(table.find("fs", "samplingrate", "samplerate"))).tolist()
    delay_s = table.seconds(table.find("delay")).tolist()
    rows = []
    for at, line in enumerate(table.lines):
        if not recording[at]:
            raise Unreadable(f"line {line} has no recording. Fill in the cell, or delete the row.")
        parts = re.split(r"[;\s]+|,\s+", re.sub(r"\s*([-–])\s+", r"\1", exclude[at]))
        try:
            spans = tuple(parse_span(part) for part in parts if part)
        except VdnetError as error:
            raise Unreadable(f"line {line}: {error}") from None
        if any(
            a is not None and b is not None and b <= a
            for a, b in (*spans, (start_s[at], end_s[at]))
        ):
            raise Unreadable(f"line {line} has a stretch that does not end after its start.")
        breaths: Path | str | None = reference[at].lower() or None
        if breaths not in (None, CAPNOGRAM):
            breaths = files.find(reference[at], line)
        how = Reading(
            fs[at] or options.fs,
            channel[at] or options.channel,
            co2[at] or options.co2_channel,
            options.invert,
        )
        times = start_s[at], end_s[at], spans, airway_s[at]
        delay = None if math.isnan(delay_s[at]) else delay_s[at]
        path = files.find(recording[at], line)
        rows.append(Entry(path, how, patient[at] or None, *times, breaths, delay))
    return rows


def _joined(rows: list[Entry]) -> Entry:
    """The intervals of one recording as one review, without the time between them."""
    shared: dict[str, Any] = {}
    for name in ("reference", "airway_s", "delay_s"):
        if len(values := {getattr(row, name) for row in rows} - {None}) > 1:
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
    """Only `recording` is required, so the manifest of a benchmark will do."""
    with reading(path, "it as a manifest"):
        table = read_table(path, lambda keys: "recording" in keys, "the column recording")
        if not table.rows:
            raise Unreadable("it lists no recordings. Add a row for each.")
        files = FileFinder(path)
        same: dict[object, list[Entry]] = {}
        for row in _rows(table, files, options):
            same.setdefault((row.path.resolve(), row.reading, row.patient), []).append(row)
        files.report_problems()
        return [_joined(rows) for rows in same.values()]
