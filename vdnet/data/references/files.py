"""Reading a file of reference breaths onto its recording's clock, and writing one as a CSV.

A CSV keeps a reference's notes (its origin, annotator and unscored stretches) as extra cells of its
header, with no column under them: `origin (capnogram),unscored (32 to 49 and 60 to 70)`. There they
survive renaming the file, saving it from a spreadsheet and deleting any row. The unscored stretches
can also be listed in a second file, `NAME.unscored.csv`.
"""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

import numpy as np

from vdnet.data.io.archives import unpacked_member
from vdnet.data.io.files import Unreadable, plain_name, reading
from vdnet.data.io.identify import table_starts
from vdnet.data.references.annotations import is_annotation_file, read_annotations
from vdnet.data.references.breath_tables import (
    check_order,
    has_own_clock,
    parse_breaths,
    peak_column,
    read_breath_table,
)
from vdnet.data.references.checks import check_breathing, check_inside
from vdnet.data.references.groups import MarkFilter
from vdnet.data.references.text_table import read_table
from vdnet.errors import VdnetError, warn
from vdnet.recording import (
    FLOW_LOG,
    LABELLING_STEPS,
    MARK_SOURCES,
    Floats,
    Recording,
    Reference,
    crop,
    merge_spans,
)
from vdnet.runtime.storage import write_csv

if TYPE_CHECKING:
    from vdnet.data.references.offset import OffsetFit

AUTO = "auto"
Offset = float | str | None
"""Seconds to add to a reference's times, or "auto". None is "auto" for a log that is known to have
its own clock, and otherwise 0."""

_LIST_SUFFIX = ".unscored.csv"
_STEP = "|".join((*MARK_SOURCES, *LABELLING_STEPS))
_ORIGIN = re.compile(rf"origin \(((?:{_STEP})(?: \+ (?:{_STEP}))*)\)")
_ANNOTATOR = re.compile(r"labelled by \(([^)\n]*)\)")
_UNSCORED = re.compile(r'[,;\t|] *"?unscored \(([^)\n]*)(\)?)')
_STRETCH = re.compile(r"(-?\d+(?:\.\d+)?) to (-?\d+(?:\.\d+)?)")
_DETECTED = re.compile(r"amplitude\W+probability\W*\n[^\n]*\d\"?\r?$", re.M)
"""What `detect` and `review` write: a first row that ends in a probability."""
_MIN_SHARED_BREATHS = 5


@dataclass(frozen=True, eq=False)
class _Notes:
    """The notes in a table's header. `unscored_s` is None if the header does not mention any."""

    origin: str = ""
    annotator: str = ""
    unscored_s: Floats | None = None


class UnknownOffset(VdnetError):
    """A reference's clock could not be set against its recording's. `reason` names no file."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


def checked_offset(offset_s: Offset) -> Offset:
    """Turn what a user typed for an offset into a number, "auto" or None."""
    if offset_s is None:
        return None
    if str(offset_s).strip().lower() == AUTO:
        return AUTO
    try:
        seconds = float(offset_s)
    except (TypeError, ValueError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise VdnetError(f"The offset must be 'auto' or a number of seconds, not '{offset_s}'.")
    return seconds


def read_reference(
    path: Path,
    recording: Recording,
    source: Path | None = None,
    offset_s: Offset = None,
    mark_filter: MarkFilter | None = None,
) -> Reference:
    """Read the breaths that a file marks, and put them on the clock of `recording`.

    Args:
        path: A table of breaths, a flow monitor's log, or a WFDB or EDF+ annotation file.
        recording: The recording that the breaths belong to.
        source: The recording's file, whose header some annotation files count their times by.
        offset_s: The seconds to add to the file's times, or "auto". See `Offset`.
        mark_filter: Which marks are meant, if the file holds several groups.

    Raises:
        UnknownOffset: If the offset is to be found from the impedance, and is not clear.
    """
    return align_reference(path, recording, source, offset_s=offset_s, mark_filter=mark_filter)[0]


def align_reference(
    path: Path,
    recording: Recording,
    source: Path | None = None,
    *,
    offset_s: Offset = None,
    mark_filter: MarkFilter | None = None,
    plot: Path | None = None,
) -> tuple[Reference, str]:
    """Read a reference as `read_reference` does, and say in a sentence how its clock was set.

    `plot` names a picture of the fit. It is written even if the offset is not clear, so that the
    user can choose one from it.
    """
    offset_s = checked_offset(offset_s)
    with reading(path):
        path = unpacked_member(path)
    with reading(path, "it as a reference"):
        breaths, own_clock = _read_breaths(path, recording, source, mark_filter or MarkFilter())
        if offset_s is None and own_clock:
            offset_s = AUTO
        if offset_s == AUTO:
            fit = _fit_and_plot(path, recording, breaths, plot)
            placed, offset_text = fit.place(breaths), f"; {fit}"
        else:
            given_s = float(offset_s or 0.0)
            placed, offset_text = breaths.shifted(given_s), f"; offset {given_s:g} s"
            if plot is not None:
                _fit_and_plot(path, recording, breaths, plot, given_s)
            check_inside(placed.peak_s, recording, path, allow_excerpt=offset_s is not None)
    if offset_s is not None or not np.isfinite(placed.unscored_s).all():
        placed = crop(placed, recording.start_s, recording.end_s)
    count = f"{len(placed)} of its {len(breaths)}" if len(placed) < len(breaths) else len(placed)
    return placed, f"{path.name}: {count} breaths lie in {recording.name}{offset_text}."


def write_reference(path: Path | None, reference: Reference, *, list_unscored: bool = True) -> None:
    """Write a reference as a CSV, to standard output if `path` is None.

    With `list_unscored`, a second file beside it lists the unscored stretches. If that file exists
    already, it is always brought up to date.
    """
    columns = reference.columns()
    header = list(columns)
    if reference.inspiration_s is not None:
        header[header.index("peak_s")] = "expiration_s"
    if path is not None:
        header += _header_notes(reference)
        if (list_unscored and len(reference.unscored_s)) or unscored_path(path).exists():
            write_csv(unscored_path(path), ["start_s", "end_s"], reference.unscored_s.round(3))
    write_csv(path, header, np.column_stack(list(columns.values())).round(3))


def read_origin(path: Path) -> str:
    """Return the origin that a reference's header states, or ""."""
    with reading(path, "it as a reference"):
        return _read_notes(path).origin


def read_compressions(path: Path) -> Floats:
    """Read the times in a list of compressions, sorted."""
    with reading(path):
        table = read_table(path, lambda keys: "time" in keys, "time_s")
        time_s = table.seconds(table.find("time"))
    return np.unique(time_s[~np.isnan(time_s)])


def _read_breaths(
    path: Path, recording: Recording, source: Path | None, mark_filter: MarkFilter
) -> tuple[Reference, bool]:
    """Read and check a file's breaths and notes, and say whether it has a clock of its own."""
    if is_annotation_file(path):
        found = Reference(read_annotations(path, recording, source, mark_filter))
        notes, own_clock = _Notes(), False
    else:
        table = read_breath_table(path)
        found = parse_breaths(table, recording, mark_filter)
        notes, own_clock = _read_notes(path), has_own_clock(table)
    reference = replace(
        found.select(np.unique(found.peak_s, return_index=True)[1]),
        origin=notes.origin or found.origin,
        annotator=notes.annotator,
    )
    if repeats := len(found) - len(reference):
        warn(f"{path}: {repeats} breaths are listed twice, and count once.")
    unscored_s = _resolve_unscored(path, reference, notes.unscored_s)
    if unscored_s is not None:
        # A file that vdnet wrote states all its unscored time. A monitor's log states none.
        if found.origin == FLOW_LOG and notes.unscored_s is None:
            unscored_s = merge_spans(np.r_[unscored_s, found.unscored_s])
        reference = replace(reference, unscored_s=unscored_s)
    check_breathing(reference, path, mark_filter.all_are_breaths)
    return reference, own_clock


def _fit_and_plot(
    path: Path,
    recording: Recording,
    breaths: Reference,
    plot: Path | None,
    given_s: float | None = None,
) -> OffsetFit:
    """Fit the offset and draw the fit. An unclear fit is an error unless an offset is given."""
    from vdnet.data.references.offset import fit_offset

    fit = fit_offset(recording, breaths)
    if plot is not None:
        from vdnet.data.references.plots import plot_offset

        plot_offset(plot, recording, breaths, fit, given_s, f"{path.name} on {recording.name}")
    if fit.unclear_because and given_s is None:
        raise UnknownOffset(
            f"{path}: its clock cannot be set against {recording.name}, since "
            f"{fit.unclear_because}. Check that both are of one patient, and give the seconds to "
            "add to its times with --offset, or as offset_s in a manifest. `vdnet annotate` with "
            "--plot shows the fit.",
            fit.unclear_because,
        )
    return fit


def unscored_path(path: Path) -> Path:
    """Return the path of the file beside a reference that lists its unscored stretches."""
    return path.parent / f"{plain_name(path).stem}{_LIST_SUFFIX}"


def _header_notes(reference: Reference) -> list[str]:
    """Return a reference's notes as cells for its header."""
    cells = []
    if reference.origin:
        spans = (f"{start:.13g} to {end:.13g}" for start, end in reference.unscored_s.round(3))
        cells += [f"origin ({reference.origin})", f"unscored ({' and '.join(spans) or 'none'})"]
    if reference.annotator:
        name = re.sub(r"[^\w .@+-]", lambda found: quote(found[0], safe=""), reference.annotator)
        cells.append(f"labelled by ({name})")
    return cells


def _read_notes(path: Path) -> _Notes:
    """Read the notes in the header of a table."""
    text = "\n".join(table_starts(path))
    origin, annotator, unscored_s = "", "", None
    if found := _ORIGIN.search(text):
        origin = found[1]
    elif _DETECTED.search(text):
        origin = "detector"
    if found := _ANNOTATOR.search(text):
        annotator = unquote(found[1])
    if found := _UNSCORED.search(text):
        unscored_s = _parse_stretches(found)
    return _Notes(origin, annotator, unscored_s)


def _resolve_unscored(path: Path, reference: Reference, header_s: Floats | None) -> Floats | None:
    """Choose between the unscored stretches in a reference's header and those in its list.

    The list is used if there is one, since users edit it. The exception is a reference that the
    editor saved: the editor writes no list, so any list is left over from before. `header_s` is
    None if the header mentions no stretches.
    """
    beside = unscored_path(path)
    source = beside if beside.is_file() else None
    if source is None and not reference.edited:
        source = _list_of_original(path, reference.peak_s)
    if source is None:
        return header_s
    listed_s = _read_unscored_list(source)
    if header_s is not None and np.array_equal(header_s, listed_s):
        return header_s
    if reference.edited and header_s is not None:
        warn(
            f"{path} was saved by the editor with its own unscored stretches, so the other ones "
            f"in {source.name} are not used. Delete that file."
        )
        return header_s
    if source != beside:
        warn(
            f"{path} is a copy of the reference that {source.name} belongs to, so those stretches "
            f"are not scored. To choose others, list them in {beside.name}."
        )
    return listed_s


def _parse_stretches(cell: re.Match[str]) -> Floats:
    content, closing_bracket = cell.groups()
    parts = [] if content.strip() in ("", "none") else content.split("and")
    matches = [_STRETCH.fullmatch(part.strip()) for part in parts]
    spans_s = np.array([found.groups() for found in matches if found], float).reshape(-1, 2)
    if not closing_bracket or not all(matches) or (spans_s[:, 0] > spans_s[:, 1]).any():
        raise Unreadable(
            "the unscored stretches in its header are damaged. Write them in seconds, "
            "as in `unscored (32 to 49.5 and 60 to 70)`."
        )
    return merge_spans(spans_s)


def _list_of_original(path: Path, peak_s: Floats) -> Path | None:
    """If a reference is a copy of another in its folder, return the other's unscored list.

    A copy shares most of its breaths with the original, to the millisecond.
    """
    # This runs for each reference of a folder, so it makes no Path of the other files.
    names = [name for name in os.listdir(path.parent) if name.endswith(_LIST_SUFFIX)]  # noqa: PTH208
    for name in sorted(names):
        original = path.parent / f"{name.removesuffix(_LIST_SUFFIX)}.csv"
        with suppress(VdnetError, OSError):
            shared_s = np.intersect1d(_cached_peaks(original, original.stat().st_mtime_ns), peak_s)
            # Marks on round times can agree between patients by chance, so they prove nothing.
            distinctive = len(np.unique((shared_s % 1).round(3))) >= _MIN_SHARED_BREATHS
            if distinctive and len(shared_s) > len(peak_s) / 2:
                return path.parent / name
    return None


@lru_cache(4096)
def _cached_peaks(path: Path, _modified_ns: int) -> Floats:
    with reading(path):
        table = read_breath_table(path)
        return table.seconds(peak_column(table))


def _read_unscored_list(path: Path) -> Floats:
    with reading(path):
        table = read_table(path, lambda keys: {"start", "end"} <= keys, "start_s,end_s")
        start_s, end_s = (table.seconds(table.find(key)) for key in ("start", "end"))
        check_order(table, start_s, end_s, "start", "end")
    return merge_spans(np.column_stack([start_s, end_s]))
