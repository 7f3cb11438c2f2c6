"""Labelled recordings, loaded one at a time so that a cohort never sits in memory whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from vdnet.recording import Floats, Recording, Reference

CREDIT_FILE = "CREDIT.txt"
"""Beside a manifest: whom to credit for the data, in reports and on model cards."""
ORIGIN_COLUMN = "origin"
"""The manifest column in which simulated data says that it is simulated."""


@dataclass(frozen=True, eq=False)
class Case:
    """A labelled interval of one patient's recording. Each row of a manifest gives one.

    Args:
        patient: The patient's name or number. All cases of a patient stay in one fold.
        recording: The whole recording, of which only `start_s` to `end_s` is scored.
        reference: The recording's true breaths.
        start_s: Where scoring starts. None is the start of the recording.
        end_s: Where scoring ends. None is the end of the recording.
        groups: The subgroups that the case is in, as in `{"airway": "tube"}`.
        compressions_s: The times of the true chest compressions, if they are known.
    """

    patient: str
    recording: Recording
    reference: Reference
    _: KW_ONLY
    start_s: float | None = None
    end_s: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    compressions_s: Floats | None = None


def scored_span(case: Case) -> tuple[float, float]:
    """Return the part of a case's interval that its recording covers."""
    start_s, end_s = case.recording.start_s, case.recording.end_s
    return (
        start_s if case.start_s is None else max(start_s, case.start_s),
        end_s if case.end_s is None else min(end_s, case.end_s),
    )


@dataclass(frozen=True)
class Source:
    """The cases of one recording, not yet loaded.

    Attributes:
        patients: The patients of those cases.
        load: Reads the cases. It can be pickled, so that any process can call it.
        files: The files that `load` reads, which no output may replace.
    """

    patients: tuple[str, ...]
    load: Callable[[], list[Case]]
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Agreement:
    """How well two annotators agree, over the recordings that both have labelled.

    Attributes:
        recordings: The number of those recordings.
        f1: One annotator's breaths scored against the other's.
        timing_error_s: The mean distance between the peaks that both marked, or NaN if none.
        unsettled: The number of disagreements that are still open, and so are not scored.
    """

    recordings: int
    f1: float
    timing_error_s: float
    unsettled: int


@dataclass(frozen=True)
class Dataset:
    """A cohort of labelled recordings.

    Attributes:
        description: What the data is. It goes on model cards, so it names no patient or path.
        sources: One source for each recording.
        simulated: Whether the data is simulated, in whole or in part.
        credit: Whom to credit for the data. It goes on model cards too.
        agreement: How well the annotators agree, if there were two.
    """

    description: str
    sources: tuple[Source, ...]
    _: KW_ONLY
    simulated: bool = False
    credit: str = ""
    agreement: Agreement | None = None

    @property
    def patients(self) -> list[str]:
        """The patients' names, sorted."""
        return sorted({patient for source in self.sources for patient in source.patients})

    def cases(self) -> Iterator[Case]:
        """Yield every case, loading one recording at a time."""
        for source in self.sources:
            yield from source.load()
