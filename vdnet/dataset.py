"""Labelled recordings, loaded one at a time so that a cohort never sits in memory whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field

from vdnet.recording import Floats, Recording, Reference

CREDIT_FILE = "CREDIT.txt"
"""Beside a manifest: whom to credit for the data, in reports and on model cards."""
ORIGIN_COLUMN = "origin"
"""The manifest column in which simulated data says that it is simulated."""


@dataclass(frozen=True, eq=False)
class Case:
    """One analysis interval: a row of a manifest.

    `recording` is the whole file; only `start_s` to `end_s` is scored (None: its start or end).
    `groups` holds the subgroup columns, and `compressions_s` the true compressions where known.
    """

    patient: str
    recording: Recording
    reference: Reference
    _: KW_ONLY
    start_s: float | None = None
    end_s: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)
    compressions_s: Floats | None = None


@dataclass(frozen=True)
class Source:
    """The cases of one recording. `load` can be pickled, so that any process can call it."""

    patients: tuple[str, ...]
    load: Callable[[], list[Case]]


@dataclass(frozen=True)
class Agreement:
    """How well two annotators agree, over the recordings that both have labelled.

    `f1` scores one's breaths against the other's. `timing_error_s` is the mean distance between
    the peaks that both marked, or NaN if there are none. `unsettled` counts the disagreements that
    are still open, and so are not scored.
    """

    recordings: int
    f1: float
    timing_error_s: float
    unsettled: int


@dataclass(frozen=True)
class Dataset:
    """A cohort. `description` and `credit` name no patient and no path: they go on model cards."""

    description: str
    sources: tuple[Source, ...]
    _: KW_ONLY
    simulated: bool = False
    credit: str = ""
    agreement: Agreement | None = None

    @property
    def patients(self) -> list[str]:
        return sorted({patient for source in self.sources for patient in source.patients})

    def cases(self) -> Iterator[Case]:
        for source in self.sources:
            yield from source.load()
