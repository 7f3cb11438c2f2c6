"""From analysis intervals to sources that load one recording each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from vdnet.dataset import Case, Source
from vdnet.errors import VdnetError, warn
from vdnet.io.reader import Reading, SignalFile
from vdnet.recording import Recording, Reference
from vdnet.references.files import AUTO, Offset, UnknownOffset, read_compressions, read_reference
from vdnet.references.groups import Wanted


@dataclass(frozen=True)
class Interval:
    """A row of a manifest. A `reference` of None stands for the capnogram.

    `is_published_log` marks a flow monitor's log in a public dataset. It has its own clock, and
    since the user cannot mend it, a fault in it costs only its own case.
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
        """This row's breaths. `source` is the file that `recording` was read from.

        Raises:
            UnknownOffset: If a log's clock cannot be set against the recording's.
        """
        if self.reference is None:
            from vdnet.references.capnogram import annotate

            return annotate(recording, delay_s="auto" if self.delay_s is None else self.delay_s)
        cells = {**self.groups, "patient": self.patient, "recording": self.recording.name}
        wanted = Wanted(self.reference_group, cells)
        offset_s = AUTO if self.offset_s is None and self.is_published_log else self.offset_s
        return read_reference(self.reference, recording, source, offset_s, wanted)


def sources(intervals: Sequence[Interval]) -> tuple[Source, ...]:
    """A source for each recording, which loads all its intervals."""
    by_file: dict[Path, list[Interval]] = {}
    for interval in intervals:
        by_file.setdefault(interval.recording, []).append(interval)
    return tuple(
        Source(tuple(dict.fromkeys(row.patient for row in rows)), partial(_load, rows))
        for rows in by_file.values()
    )


def _load(intervals: list[Interval]) -> list[Case]:
    opened: dict[Reading, tuple[SignalFile, Recording]] = {}
    references: dict[object, Reference] = {}
    cases = []
    for row in intervals:
        how = row.reading
        if how not in opened:
            file = SignalFile.open(row.recording, how.fs)
            opened[how] = file, file.recording(how.channel, how.co2_channel, how.invert)
        file, recording = opened[how]
        _check_interval(row, recording)
        # Subgroups can choose among a file's marks, but not among a capnogram's.
        groups = tuple(row.groups.values()) if row.reference else ()
        key = (
            how,
            row.patient,
            row.reference,
            row.delay_s,
            row.offset_s,
            row.reference_group,
            groups,
        )
        if key not in references:
            references[key] = _reference(row, file, recording)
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


def _reference(row: Interval, file: SignalFile, recording: Recording) -> Reference:
    """A row's breaths. If a log's clock cannot be set there are none, and nothing is scored."""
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
