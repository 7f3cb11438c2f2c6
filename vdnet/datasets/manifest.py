"""Manifests: a row for each analysis interval."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PureWindowsPath

import numpy as np

from vdnet.dataset import ORIGIN_COLUMN
from vdnet.datasets.intervals import Interval
from vdnet.errors import VdnetError, warn
from vdnet.io.archives import enclosing_archive
from vdnet.io.files import Unreadable, reading
from vdnet.io.identify import locate
from vdnet.io.names import Label
from vdnet.io.reader import Reading
from vdnet.io.table_files import names_manifest, table_starts
from vdnet.recording import MAX_FS_HZ, MIN_FS_HZ, Floats
from vdnet.references.files import AUTO, Offset
from vdnet.references.text_table import TextTable, read_table
from vdnet.storage import unprotect_text

FORMAT = 1
CAPNOGRAM = "capnogram"

COLUMNS = {
    "patient": ("patient", "patientid"),
    "recording": ("recording",),
    "reference": ("reference",),
    "start": ("start", "starttime"),
    "end": ("end", "endtime", "stop"),
    "fs": ("fs", "samplingrate", "samplerate"),
    "channel": ("channel",),
    "co2_channel": ("co2channel",),
    "delay": ("delay",),
    "offset": ("offset",),
    "reference_group": ("referencegroup",),
    "compressions": ("compressions",),
    "format": ("format",),
}
"""The keys (see `Label.key`) that each column can have. Any other column is a subgroup."""
_REQUIRED = ("patient", "recording", "reference")
_FILE_NAME = re.compile(r"\.[A-Za-z]\w{1,3}$|[/\\].*\.")
_MOST_LISTED = 5


def is_manifest(path: Path) -> bool:
    """Whether a file is a table whose header speaks of patients and recordings."""
    try:
        with reading(path):
            return any(map(names_manifest, table_starts(path)))
    except VdnetError:
        return False


def read_manifest(path: Path, options: Reading, *, check_references: bool = True) -> list[Interval]:
    """The rows of a manifest, checked.

    Args:
        path: The manifest.
        options: How to read the recordings. A row's `fs` and channels come before these.
        check_references: Whether a reference file that does not exist is an error.
    """
    with reading(path, "it as a manifest"):
        table = read_table(
            path,
            lambda keys: all(keys.intersection(COLUMNS[name]) for name in _REQUIRED),
            "the columns patient,recording,reference",
        )
        if not table.rows:
            raise Unreadable("it lists no recordings. Add a row for each.")
        intervals = _intervals(table, FileFinder(path), options, check_references)
        _check_overlaps(intervals, table.lines)
    _warn_of_twins(intervals, path)
    return intervals


def _intervals(
    table: TextTable, files: FileFinder, options: Reading, check_references: bool
) -> list[Interval]:
    places = _places(table)
    text = {name: list(map(unprotect_text, table.texts(at))) for name, at in places.items()}
    _check_format(text["format"])
    offsets = _offsets(table, places["offset"])
    start_s, end_s, delay_s = (
        _optional(table.seconds(places[n])) for n in ("start", "end", "delay")
    )
    rates = _optional(table.numbers(places["fs"]))
    groups = {
        _subgroup_name(name): table.texts(at)
        for at, name in enumerate(table.names)
        if name and at not in places.values()
    }
    intervals = []
    for at, line in enumerate(table.lines):
        cell = {name: column[at] for name, column in text.items()}
        _check_row(line, cell, start_s[at], end_s[at], rates[at])
        from_co2 = cell["reference"].lower() == CAPNOGRAM
        if from_co2 and offsets[at] not in (None, 0, AUTO):
            raise Unreadable(f"line {line} has an offset_s for the capnogram. Use delay_s for it.")
        intervals.append(
            Interval(
                unicodedata.normalize("NFC", cell["patient"]),
                files.find(cell["recording"], line),
                None if from_co2 else files.find(cell["reference"], line, check_references),
                replace(
                    options,
                    fs=rates[at] or options.fs,
                    channel=cell["channel"] or options.channel,
                    co2_channel=cell["co2_channel"] or options.co2_channel,
                ),
                start_s[at],
                end_s[at],
                delay_s[at],
                files.find(cell["compressions"], line) if cell["compressions"] else None,
                {name: unprotect_text(cells[at]) for name, cells in groups.items()},
                offsets[at],
                cell["reference_group"],
            )
        )
    files.report_problems()
    return intervals


def _places(table: TextTable) -> dict[str, int | None]:
    """Where each of `COLUMNS` is. Two of their names can also be those of subgroups."""
    places = {name: table.find(*keys) for name, keys in COLUMNS.items()}
    # A `compressions` column of words, such as manual and piston, names no files.
    if not any(map(_FILE_NAME.search, table.texts(places["compressions"]))):
        places["compressions"] = None
    if (at := places["offset"]) is not None and not Label.of(table.names[at]).unit.seconds:
        warn(f"The column '{table.names[at]}' is a subgroup. To move references, call it offset_s.")
        places["offset"] = None
    return places


def _check_format(cells: list[str]) -> None:
    for version in set(cells) - {""}:
        if not re.fullmatch(rf"0*{FORMAT}([.,]0*)?", version):
            raise Unreadable(
                f"its format is '{version}', and this vdnet reads format {FORMAT}. "
                "Update vdnet, or rename the column if it means something else."
            )


def _offsets(table: TextTable, place: int | None) -> list[Offset]:
    """Each row's offset: seconds, "auto", or None where the cell is empty."""
    is_auto = np.array([cell.lower() == AUTO for cell in table.texts(place)])
    numbers = iter(_optional(table.select(~is_auto).seconds(place)))
    return [AUTO if auto else next(numbers) for auto in is_auto]


def _subgroup_name(column: str) -> str:
    return ORIGIN_COLUMN if Label.of(column).key == ORIGIN_COLUMN else unprotect_text(column)


def _optional(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _check_row(
    line: int, cell: dict[str, str], start_s: float | None, end_s: float | None, fs: float | None
) -> None:
    for name in _REQUIRED:
        if not cell[name]:
            raise Unreadable(f"line {line} has no {name}. Fill in the cell, or delete the row.")
    if start_s is not None and end_s is not None and end_s <= start_s:
        raise Unreadable(f"line {line} ends at {end_s:g} s, not after its start. Correct it.")
    if fs is not None and not MIN_FS_HZ <= fs <= MAX_FS_HZ:
        raise Unreadable(f"line {line} has an fs of {fs:g}. Give it in samples a second.")


class FileFinder:
    """Finds the files that a manifest names, even if it was written on another system."""

    def __init__(self, manifest: Path) -> None:
        self._manifest = manifest
        self._missing: dict[str, int] = {}
        self._moved: list[tuple[str, Path]] = []

    def find(self, written: str, line: int, required: bool = True) -> Path:
        """The path that a cell stands for. `report` raises if a `required` file is missing."""
        folder = self._manifest.absolute().parent
        path = locate(folder / written.replace("\\", "/"))
        if path.is_file() or enclosing_archive(path):
            return path
        if (found := locate(_in_any_case(Path(path.anchor), path.parts[1:]))).is_file():
            return found
        windows = PureWindowsPath(written)
        # Of a full path from another machine, the end may still hold beside the manifest.
        for first in range(1, len(windows.parts)) if windows.anchor else ():
            if (found := locate(_in_any_case(folder, windows.parts[first:]))).is_file():
                self._moved.append((written, found))
                return found
        if required:
            self._missing.setdefault(written, line)
        return path

    def report_problems(self) -> None:
        """Raise for the files that were not found, and warn of those found somewhere else."""
        if self._missing:
            names = [f"'{name}' (line {line})" for name, line in self._missing.items()]
            more = f" and {len(names) - _MOST_LISTED} more" if names[_MOST_LISTED:] else ""
            is_ascii = "".join(self._missing).isascii()
            hint = "" if is_ascii else "; if letters look wrong, save it as UTF-8"
            raise Unreadable(
                f"cannot find {', '.join(names[:_MOST_LISTED])}{more}. Paths are relative to the "
                f"manifest's folder{hint}."
            )
        if self._moved:
            (written, found), *others = self._moved
            more = f" So are {len(others)} more." if others else ""
            warn(f"{self._manifest}: '{written}' is not there, and is read from {found}.{more}")


def _in_any_case(folder: Path, parts: tuple[str, ...]) -> Path:
    def fold(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    for part in parts:
        entries = folder.iterdir() if folder.is_dir() and not (folder / part).exists() else ()
        same = [entry for entry in entries if fold(entry.name) == fold(part)]
        folder = same[0] if len(same) == 1 else folder / part
    return folder


def _check_overlaps(intervals: list[Interval], lines: list[int]) -> None:
    """The same stretch twice would count twice, or sit on both sides of a fold."""
    spans = sorted(
        (
            (str(row.recording.resolve()), row.reading.channel or ""),
            -math.inf if row.start_s is None else row.start_s,
            math.inf if row.end_s is None else row.end_s,
            line,
        )
        for row, line in zip(intervals, lines, strict=True)
    )
    for (signal, _, end_s, line), (other, start_s, _, later) in pairwise(spans):
        if signal == other and start_s < end_s:
            raise Unreadable(
                f"lines {line} and {later} cover the same time of {Path(signal[0]).name}. "
                "Delete one, or give them start_s and end_s that do not overlap."
            )


def _warn_of_twins(intervals: list[Interval], path: Path) -> None:
    """Names that differ only in case or spaces, or for patients in leading zeros."""
    columns = {"patients": {interval.patient for interval in intervals}}
    for column in intervals[0].groups:
        columns[f"subgroups of '{column}'"] = {interval.groups[column] for interval in intervals}
    for what, names in columns.items():
        seen: dict[str, str] = {}
        for name in sorted(names):
            key = "".join(unicodedata.normalize("NFKC", name).casefold().split())
            twin = seen.setdefault(key.lstrip("0") if what == "patients" else key, name)
            if twin != name:
                warn(f"{path}: '{twin}' and '{name}' count as two {what}. If one, spell it alike.")
