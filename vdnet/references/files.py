"""Reading a file of reference breaths onto its recording's clock, and writing one as a CSV."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vdnet.errors import VdnetError, warn
from vdnet.io.files import reading
from vdnet.recording import FLOW_LOG, Floats, Recording, Reference, merge_spans
from vdnet.references.annotations import is_annotation_file, read_annotations
from vdnet.references.breath_tables import FileBreaths, parse_breaths, read_breath_table
from vdnet.references.checks import check_breathing, check_inside
from vdnet.references.groups import MarkFilter
from vdnet.references.notes import (
    Notes,
    header_notes,
    read_notes,
    resolve_unscored,
    unscored_path,
)
from vdnet.references.text_table import read_table
from vdnet.storage import write_csv

if TYPE_CHECKING:
    from vdnet.references.offset import OffsetFit

AUTO = "auto"
Offset = float | str | None
"""Seconds to add to a reference's times, or "auto". None is "auto" for a log that is known to have
its own clock, and otherwise 0."""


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
    with reading(path, "it as a reference"):
        in_file = _read_breaths(path, recording, source, mark_filter or MarkFilter())
        breaths = in_file.reference
        if offset_s is None and in_file.separate_clock:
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
        placed = _crop_to_recording(placed, recording)
    count = f"{len(placed)} of its {len(breaths)}" if len(placed) < len(breaths) else len(placed)
    return placed, f"{path.name}: {count} breaths lie in {recording.name}{offset_text}."


def write_reference(path: Path | None, reference: Reference, *, list_unscored: bool = True) -> None:
    """Write a reference as a CSV.

    Args:
        path: The file, or None for standard output.
        reference: The breaths.
        list_unscored: Whether to list the unscored stretches in a second file beside it. If that
            file exists already, it is always brought up to date.
    """
    columns = reference.columns()
    header = list(columns)
    if reference.inspiration_s is not None:
        header[header.index("peak_s")] = "expiration_s"
    if path is not None:
        header += header_notes(reference)
        if (list_unscored and len(reference.unscored_s)) or unscored_path(path).exists():
            write_csv(unscored_path(path), ["start_s", "end_s"], reference.unscored_s.round(3))
    write_csv(path, header, np.column_stack(list(columns.values())).round(3))


def read_origin(path: Path) -> str:
    """Return the origin that a reference's header states, or ""."""
    with reading(path, "it as a reference"):
        return read_notes(path).origin


def read_compressions(path: Path) -> Floats:
    """Read the times in a list of compressions, sorted."""
    with reading(path):
        table = read_table(path, lambda keys: "time" in keys, "time_s")
        time_s = table.seconds(table.find("time"))
    return np.unique(time_s[~np.isnan(time_s)])


def _read_breaths(
    path: Path, recording: Recording, source: Path | None, mark_filter: MarkFilter
) -> FileBreaths:
    """Read and check a file's breaths and notes, in order of time and on the file's clock."""
    if is_annotation_file(path):
        peak_s = read_annotations(path, recording, source, mark_filter)
        in_file, notes = FileBreaths(Reference(peak_s)), Notes()
    else:
        in_file = parse_breaths(read_breath_table(path), recording, mark_filter)
        notes = read_notes(path)
    found = in_file.reference
    reference = replace(
        found.select(np.unique(found.peak_s, return_index=True)[1]),
        origin=notes.origin or found.origin,
        annotator=notes.annotator,
    )
    if repeats := len(found) - len(reference):
        warn(f"{path}: {repeats} breaths are listed twice, and count once.")
    unscored_s = resolve_unscored(path, reference, notes.unscored_s)
    if unscored_s is not None:
        # A file that vdnet wrote states all its unscored time. A monitor's log states none.
        if found.origin == FLOW_LOG and notes.unscored_s is None:
            unscored_s = merge_spans(np.r_[unscored_s, found.unscored_s])
        reference = replace(reference, unscored_s=unscored_s)
    check_breathing(reference, path, mark_filter.all_are_breaths)
    return replace(in_file, reference=reference)


def _fit_and_plot(
    path: Path,
    recording: Recording,
    breaths: Reference,
    plot: Path | None,
    given_s: float | None = None,
) -> OffsetFit:
    """Fit the offset and draw the fit. An unclear fit is an error unless an offset is given."""
    from vdnet.references.offset import fit_offset

    fit = fit_offset(recording, breaths)
    if plot is not None:
        from vdnet.references.offset_plot import plot_offset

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


def _crop_to_recording(reference: Reference, recording: Recording) -> Reference:
    """Keep the breaths and unscored stretches that lie in the recording."""
    start_s, end_s = recording.start_s, recording.end_s
    kept = reference.select((reference.peak_s >= start_s) & (reference.peak_s <= end_s))
    return replace(kept, unscored_s=merge_spans(np.clip(kept.unscored_s, start_s, end_s)))
