"""Reading a manifest: the table that lists a dataset, with a row for each analysis interval."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PureWindowsPath

import numpy as np

from vdnet.data.datasets.intervals import Interval
from vdnet.data.io.archives import path_in_archive, unpacked_member
from vdnet.data.io.files import Unreadable, reading
from vdnet.data.io.identify import locate, names_manifest, table_starts
from vdnet.data.io.names import Label
from vdnet.data.io.reader import Reading
from vdnet.data.references.files import AUTO, Offset
from vdnet.data.references.text_table import TextTable, read_table
from vdnet.dataset import ORIGIN_COLUMN
from vdnet.errors import VdnetError, warn
from vdnet.recording import MAX_FS_HZ, MIN_FS_HZ, Floats
from vdnet.runtime.storage import unprotect_text
from vdnet.words import join_first_few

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
_TIMES = ("start", "end", "delay", "offset", "airway", "exclude")
_REQUIRED = ("patient", "recording", "reference")
_FILE_NAME = re.compile(r"\.[A-Za-z]\w{1,3}$|[/\\].*\.")


def is_manifest(path: Path) -> bool:
    """Whether a file is a table whose header names patients and recordings."""
    try:
        with reading(path):
            return any(map(names_manifest, table_starts(unpacked_member(path))))
    except VdnetError:
        return False


def read_manifest(path: Path, options: Reading, *, check_references: bool = True) -> list[Interval]:
    """Read and check the rows of a manifest.

    A row's `fs` and channels come before those in `options`. With `check_references`, a reference
    file that does not exist is an error.
    """
    with reading(path, "it as a manifest"):
        table = read_table(
            path,
            lambda keys: all(keys.intersection(COLUMNS[name]) for name in _REQUIRED),
            "the columns patient,recording,reference",
        )
        if not table.rows:
            raise Unreadable("it lists no recordings. Add a row for each.")
        intervals = _parse_rows(table, FileFinder(path), options, check_references)
        _check_overlaps(intervals, table.lines)
    _warn_of_similar_names(intervals, path)
    return intervals


def _parse_rows(
    table: TextTable, files: FileFinder, options: Reading, check_references: bool
) -> list[Interval]:
    refuse_misspelt_columns(table)
    columns = _find_columns(table)
    text = {name: list(map(unprotect_text, table.texts(index))) for name, index in columns.items()}
    _check_format(text["format"])
    offsets = read_offsets(table, columns["offset"])
    start_s, end_s, delay_s = (
        _nan_to_none(table.seconds(columns[n])) for n in ("start", "end", "delay")
    )
    rates = _nan_to_none(table.numbers(columns["fs"]))
    groups = {
        _subgroup_name(name): table.texts(index)
        for index, name in enumerate(table.names)
        if name and index not in columns.values()
    }
    intervals = []
    for index, line in enumerate(table.lines):
        cell = {name: column[index] for name, column in text.items()}
        _check_row(line, cell, start_s[index], end_s[index], rates[index])
        from_co2 = cell["reference"].lower() == CAPNOGRAM
        if from_co2 and offsets[index] not in (None, 0, AUTO):
            raise Unreadable(f"line {line} has an offset_s for the capnogram. Use delay_s for it.")
        recording = files.find(cell["recording"], line)
        reference = None if from_co2 else files.find(cell["reference"], line, check_references)
        compressions = files.find(cell["compressions"], line) if cell["compressions"] else None
        row_options = replace(
            options,
            fs=rates[index] or options.fs,
            channel=cell["channel"] or options.channel,
            co2_channel=cell["co2_channel"] or options.co2_channel,
        )
        intervals.append(
            Interval(
                patient=unicodedata.normalize("NFC", cell["patient"]),
                recording=recording,
                reference=reference,
                reading=row_options,
                start_s=start_s[index],
                end_s=end_s[index],
                delay_s=delay_s[index],
                compressions=compressions,
                groups={name: unprotect_text(cells[index]) for name, cells in groups.items()},
                offset_s=offsets[index],
                reference_group=cell["reference_group"],
            )
        )
    files.report_problems()
    return intervals


def refuse_misspelt_columns(table: TextTable) -> None:
    """Refuse a column that is nearly a known one, by its name and by what its cells hold.

    It would be taken for a subgroup, and so have no effect.
    """
    for index, name in enumerate(table.names):
        column, cells = _nearly_named(name), {row[index] for row in table.rows} - {""}
        if column in _TIMES:  # Words, or only 0 and 1, are no times.
            is_meant = any(re.match(r"-?\d|auto$", cell) for cell in cells - {"0", "1"})
        elif column == "compressions":
            is_meant = any(map(_FILE_NAME.search, cells))
        else:
            is_meant = bool(column and cells and table.find(*COLUMNS[column]) is None)
        if is_meant:
            meant = f"{column}_s" if column in _TIMES and column != "exclude" else column
            raise Unreadable(
                f"its column '{name}' is nearly called '{meant}', and would have no effect. "
                f"Call it '{meant}', or if it means something else, give it a clearer name."
            )


def _nearly_named(name: str) -> str:
    """Return the column that a name just misses, or "". One manifest can serve every command."""
    label, known = Label.of(name), COLUMNS | {"exclude": ("exclude",), "airway": ("airway",)}
    if any(label.key in keys for keys in known.values()):
        return ""
    near = (column for column, keys in known.items() if any(_is_nearly(label, k) for k in keys))
    return next(near, "")


def _is_nearly(label: Label, key: str) -> bool:
    """Whether a name is another form of `key`, or one slip of the keyboard away from it."""
    if label.key in (f"{key}s", f"{key}ed"):
        return True
    same_stem = len(label.words) == 1 and label.key[:5] == key[:5]
    if key in _TIMES and (same_stem or label.key == f"{key}time"):
        return True
    typed, meant = label.key, key
    while typed and typed[:1] == meant[:1]:
        typed, meant = typed[1:], meant[1:]
    while typed and typed[-1:] == meant[-1:]:
        typed, meant = typed[:-1], meant[:-1]
    one_slip = max(len(typed), len(meant)) == 1 or (len(typed) == 2 and typed == meant[::-1])
    # Too many words are one slip from `end` or `fs`.
    return one_slip and (len(key) > 4 or (key in _TIMES and bool(label.unit.seconds)))


def _find_columns(table: TextTable) -> dict[str, int | None]:
    """Find each of `COLUMNS`. A `compressions` or `offset` column may be a subgroup instead."""
    columns = {name: table.find(*keys) for name, keys in COLUMNS.items()}
    # A `compressions` column of words, such as manual and piston, names no files.
    if not any(map(_FILE_NAME.search, table.texts(columns["compressions"]))):
        columns["compressions"] = None
    index = columns["offset"]
    if index is not None and not Label.of(table.names[index]).unit.seconds:
        name = table.names[index]
        warn(f"The column '{name}' is a subgroup. To move references, call it offset_s.")
        columns["offset"] = None
    return columns


def _check_format(cells: list[str]) -> None:
    for version in set(cells) - {""}:
        if not re.fullmatch(rf"0*{FORMAT}([.,]0*)?", version):
            raise Unreadable(
                f"its format is '{version}', and this vdnet reads format {FORMAT}. "
                "Update vdnet, or rename the column if it means something else."
            )


def read_offsets(table: TextTable, column: int | None) -> list[Offset]:
    """Return each row's offset: seconds, "auto", or None where the cell is empty."""
    is_auto = np.array([cell.lower() == AUTO for cell in table.texts(column)])
    numbers = iter(_nan_to_none(table.select(~is_auto).seconds(column)))
    return [AUTO if auto else next(numbers) for auto in is_auto]


def _subgroup_name(column: str) -> str:
    return ORIGIN_COLUMN if Label.of(column).key == ORIGIN_COLUMN else unprotect_text(column)


def _nan_to_none(values: Floats) -> list[float | None]:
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
        """Return the path that a cell stands for.

        If the file is missing and `required`, `report_problems` will raise, and name its `line`.
        """
        folder = self._manifest.absolute().parent
        path = locate(folder / written.replace("\\", "/"))
        if path.is_file():
            return path
        real = unpacked_member(path)
        found = locate(_resolve_ignoring_case(Path(real.anchor), real.parts[1:]))
        if found.is_file():
            return found if real == path else path_in_archive(found)
        windows = PureWindowsPath(written)
        if windows.anchor:  # A full path from another machine. Try its tail beside the manifest.
            for first in range(1, len(windows.parts)):
                found = locate(_resolve_ignoring_case(folder, windows.parts[first:]))
                if found.is_file():
                    self._moved.append((written, found))
                    return found
        if required:
            self._missing.setdefault(written, line)
        return path

    def report_problems(self) -> None:
        """Raise for the files that were not found, and warn of those found somewhere else."""
        if self._missing:
            names = join_first_few(f"'{name}' (line {at})" for name, at in self._missing.items())
            is_ascii = "".join(self._missing).isascii()
            hint = "" if is_ascii else "; if letters look wrong, save it as UTF-8"
            raise Unreadable(
                f"cannot find {names}. Paths are relative to the manifest's folder{hint}."
            )
        if self._moved:
            (written, found), *others = self._moved
            more = f" So are {len(others)} more." if others else ""
            warn(f"{self._manifest}: '{written}' is not there, and is read from {found}.{more}")


def _resolve_ignoring_case(folder: Path, parts: tuple[str, ...]) -> Path:
    def fold(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    if (exact := folder.joinpath(*parts)).exists():
        return exact
    for part in parts:
        entries = folder.iterdir() if folder.is_dir() and not (folder / part).exists() else ()
        same = [entry for entry in entries if fold(entry.name) == fold(part)]
        folder = same[0] if len(same) == 1 else folder / part
    return folder


def _check_overlaps(intervals: list[Interval], lines: list[int]) -> None:
    """Refuse rows that overlap. They would count twice, or be in both training and test data."""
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


def _warn_of_similar_names(intervals: list[Interval], path: Path) -> None:
    """Warn of names that differ only in case or spaces, or for patients in leading zeros."""
    columns = {"patients": {interval.patient for interval in intervals}}
    for column in intervals[0].groups:
        columns[f"subgroups of '{column}'"] = {interval.groups[column] for interval in intervals}
    for what, names in columns.items():
        seen: dict[str, str] = {}
        for name in sorted(names):
            key = "".join(unicodedata.normalize("NFKC", name).casefold().split())
            similar = seen.setdefault(key.lstrip("0") if what == "patients" else key, name)
            if similar != name:
                warn(
                    f"{path}: '{similar}' and '{name}' count as two {what}. If one, spell it alike."
                )
