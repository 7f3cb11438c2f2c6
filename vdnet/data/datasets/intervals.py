"""Analysis intervals, which are the rows of a manifest, and loading them as cases."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from vdnet.data.io.archives import unpacked_member
from vdnet.data.io.reader import Reading, SignalFile
from vdnet.data.references.files import (
    AUTO,
    Offset,
    UnknownOffset,
    read_compressions,
    read_reference,
    unscored_path,
)
from vdnet.data.references.groups import MarkFilter
from vdnet.dataset import ORIGIN_COLUMN, Case, Source
from vdnet.errors import VdnetError, warn
from vdnet.recording import Recording, Reference


@dataclass(frozen=True)
class Interval:
    """A stretch of one recording to score, and where its reference comes from.

    Args:
        patient: Whose recording it is.
        recording: The recording's file.
        reference: The file of its breaths, or None to take them from its capnogram.
        reading: How to read the recording.
        start_s: Where scoring starts. By default, at the recording's start.
        end_s: Where scoring ends. By default, at the recording's end.
        delay_s: How late the capnogram is. By default it is estimated.
        compressions: The file of its true compressions, if there is one.
        groups: Its subgroups, by the names of their columns.
        offset_s: The seconds to add to the reference file's times, or "auto".
        reference_group: Which marks to read, if the reference file has several groups.
        is_published_log: Whether the reference is a flow log of a public dataset. Its offset is
            then "auto" by default. A fault in it leaves out this case, and does not stop the run.
    """

    patient: str
    recording: Path
    reference: Path | None
    reading: Reading
    start_s: float | None = None
    end_s: float | None = None
    delay_s: float | None = None
    compressions: Path | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    offset_s: Offset = None
    reference_group: str = ""
    is_published_log: bool = False

    def read_reference(self, recording: Recording, source: Path | None = None) -> Reference:
        """Read this row's breaths. `source` is the file that `recording` was read from.

        Raises:
            UnknownOffset: If a log's clock cannot be set against the recording's.
        """
        if self.reference is None:
            from vdnet.data.references.capnogram import annotate

            return annotate(recording, delay_s="auto" if self.delay_s is None else self.delay_s)
        cells = {**self.groups, "patient": self.patient, "recording": self.recording.name}
        mark_filter = MarkFilter(self.reference_group, cells)
        offset_s = AUTO if self.offset_s is None and self.is_published_log else self.offset_s
        return read_reference(self.reference, recording, source, offset_s, mark_filter)


def group_into_sources(intervals: Sequence[Interval]) -> tuple[Source, ...]:
    """Return one source for each recording, which loads all the intervals of that recording."""
    by_file: dict[Path, list[Interval]] = {}
    for interval in intervals:
        by_file.setdefault(interval.recording, []).append(interval)
    return tuple(map(_source, by_file.values()))


def _source(rows: list[Interval]) -> Source:
    files = [file for row in rows for file in (row.recording, row.reference, row.compressions)]
    files += [unscored_path(row.reference) for row in rows if row.reference]
    patients = tuple(dict.fromkeys(row.patient for row in rows))
    # With the real places of files in an archive, no worker needs to unpack it again.
    rows = list(map(_with_unpacked_files, rows))
    return Source(patients, partial(_load, rows), tuple(filter(None, files)))


def _with_unpacked_files(row: Interval) -> Interval:
    return replace(
        row,
        recording=unpacked_member(row.recording),
        reference=row.reference and unpacked_member(row.reference),
        compressions=row.compressions and unpacked_member(row.compressions),
    )


def describe_simulated(groups: Iterable[Mapping[str, str]]) -> str:
    """Describe a dataset by its cases' `origin` columns if any is simulated, or else return ""."""
    origins = sorted({columns.get(ORIGIN_COLUMN, "") for columns in groups})
    if not any("simulated" in origin.lower() for origin in origins):
        return ""
    return "; ".join(origin or "recordings of unstated origin" for origin in origins)


def _load(intervals: list[Interval]) -> list[Case]:
    """Load the rows of one recording. Rows that share a signal or a reference read it once."""
    opened: dict[Reading, tuple[SignalFile, Recording]] = {}
    references: dict[object, Reference] = {}
    cases = []
    for row in intervals:
        options = row.reading
        if options not in opened:
            file = SignalFile.open(row.recording, options.fs)
            recording = file.recording(options.channel, options.co2_channel, options.invert)
            opened[options] = file, recording
        file, recording = opened[options]
        _check_interval(row, recording)
        # Subgroups can choose among a file's marks, but not among a capnogram's.
        groups = tuple(row.groups.values()) if row.reference else ()
        marks = row.reference, row.reference_group, row.patient, groups
        key = options, marks, row.delay_s, row.offset_s
        if key not in references:
            references[key] = _reference_or_unscored(row, file, recording)
        cases.append(
            Case(
                row.patient,
                recording,
                references[key],
                start_s=row.start_s,
                end_s=row.end_s,
                groups=row.groups,
                compressions_s=read_compressions(row.compressions) if row.compressions else None,
            )
        )
    return cases


def _reference_or_unscored(row: Interval, file: SignalFile, recording: Recording) -> Reference:
    """Read a row's breaths. If its log cannot be used, all its time is unscored."""
    if row.reference is None and recording.capnogram is None:
        file.capnogram(row.reading.co2_channel)  # Raises, and says why there is none.
    try:
        return row.read_reference(recording, file.path)
    except UnknownOffset as error:
        reason = error.reason
    except VdnetError as error:
        if not row.is_published_log:
            raise
        warn(f"Left out: {error}")
        reason = "its log cannot be read"
    everything_s = np.array([[recording.start_s, recording.end_s]])
    return Reference(np.empty(0), unscored_s=everything_s, unaligned_because=reason)


def _check_interval(row: Interval, recording: Recording) -> None:
    late = row.start_s is not None and row.start_s >= recording.end_s
    early = row.end_s is not None and row.end_s <= recording.start_s
    if late or early:
        raise VdnetError(
            f"{row.recording} runs from {recording.start_s:.10g} to {recording.end_s:.10g} s, and "
            f"an interval of patient {row.patient} lies outside it. Give start_s and end_s in "
            "seconds on the recording's own clock."
        )
