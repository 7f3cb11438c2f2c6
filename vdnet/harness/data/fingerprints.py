"""Recognising a recording by what it holds, under any name, clock, gain, rate or file format.

A mark is a hash of the pattern in about a minute: which swings are larger or longer than the one
before. It holds no sample, time or name, and can be matched only by someone who has the recording.
The spacing of the reference's breaths gives marks too, which outlast added compressions.
"""

from __future__ import annotations

import base64
import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from vdnet.frontend.fluctuations import interpolate_peaks
from vdnet.recording import Floats, Ints, Recording, Reference

FINGERPRINTS_KEY = "training_marks"
"""Where a detector's provenance has the marks of the recordings that it learnt from."""
_INCOMPLETE_KEY = "training_marks_incomplete"
"""True in a provenance if training went on from a file that did not say what it had seen."""

_FS_HZ = 20
_SMOOTHING_S = 0.35
_SWINGS = 32
_DURATION_STEP_S = 0.3719
_INTERVALS = 16
_INTERVAL_STEP_S = 0.01713
"""Neither step divides a round number, so round times do not fall on an edge."""
_LEAST_VARIETY = 7
"""Different spacings among the intervals. A ventilator's even breaths could be anybody's."""
_LEAST_MARGIN = 1e-5
_MARK_BYTES = 6
_LEAST_SHARED = 6
_PATTERNS_PER_MARK = 6
"""A record keeps one of this many successive patterns, which is one for about every 10 s."""
_MARKS_PER_TRAINING = 23_500
"""One training thins its marks to about this many, which are 188 kB as text."""
_LEAST_KEPT = 4
"""Marks of each recording, however short it is and however many others there are."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """Hashes in order of time, and how much the source could change before each would."""

    hashes: Ints
    margins: Floats

    @classmethod
    def of(cls, codes: Ints, margins: Floats) -> Patterns:
        firm = margins > _LEAST_MARGIN
        return cls(np.array([_hash(row) for row in codes[firm].astype("<i4")], int), margins[firm])

    def firmest(self, count: int) -> list[int]:
        """The firmest of each of `count` parts, so that an excerpt is likely to hold one."""
        parts = np.array_split(np.arange(len(self.hashes)), count) if count else []
        return [int(self.hashes[part[self.margins[part].argmax()]]) for part in parts if len(part)]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The hashes by which one recording is known.

    `whole` matches an exact copy, also of a recording too short or too even to have patterns.
    """

    whole: int
    signal: Patterns
    breaths: Patterns

    def every(self) -> Ints:
        """All of the recording's hashes."""
        return np.r_[self.whole, self.signal.hashes, self.breaths.hashes]

    def firmest(self, count: int) -> list[int]:
        """At most `count` marks: the whole, and patterns from all along the recording."""
        breaths = self.breaths.firmest(count // 3)
        return [self.whole, *breaths, *self.signal.firmest(count - 1 - len(breaths))]


_NONE = Patterns(np.empty(0, int), np.empty(0))


def _hash(values: Ints) -> int:
    return int.from_bytes(hashlib.blake2b(values.tobytes(), digest_size=_MARK_BYTES).digest())


def _steps(values: Floats, step: float) -> tuple[Ints, Floats]:
    """Values in whole steps, and their distance from the next step's edge."""
    whole, part = np.divmod(values / step, 1)
    return whole.astype(int), np.minimum(part, 1 - part)


def _signal_patterns(samples: Floats, fs: float) -> Patterns:
    edges = np.arange(0, len(samples), fs / _FS_HZ)
    area = np.interp(edges, np.arange(len(samples) + 1), np.r_[0, np.cumsum(samples)])
    smooth = gaussian_filter1d(np.diff(area), _SMOOTHING_S * _FS_HZ)
    turns = np.flatnonzero(np.diff(np.diff(smooth) > 0)) + 1
    if len(turns) < _SWINGS + 3:
        return _NONE
    tops, at = smooth[turns] > smooth[turns - 1], np.empty(len(turns))
    at[tops] = interpolate_peaks(smooth, turns[tops])
    at[~tops] = interpolate_peaks(-smooth, turns[~tops])
    slope = (smooth[turns + 1] - smooth[turns - 1]) / 2
    size = np.abs(np.diff(smooth[turns] + slope * (at - turns) / 2))
    duration_s = np.diff(at) / _FS_HZ
    steps, clearance = _steps(duration_s[2:], _DURATION_STEP_S)
    larger, longer = (size[2:] - size[:-2]) / (smooth.std() or 1), duration_s[2:] - duration_s[:-2]
    margins = np.min([np.abs(larger), np.abs(longer), clearance * _DURATION_STEP_S], axis=0)
    codes = sliding_window_view(4 * steps + 2 * (larger > 0) + (longer > 0), _SWINGS)
    # A pattern that repeats itself, as two steady rhythms make, is common to many recordings.
    repeats = [(codes[:, lag:] == codes[:, :-lag]).mean(axis=1) for lag in range(1, _SWINGS // 2)]
    varied = np.max(repeats, axis=0) < 0.7
    return Patterns.of(codes, sliding_window_view(margins, _SWINGS).min(axis=1) * varied)


def _breath_patterns(peak_s: Floats) -> Patterns:
    if len(peak_s) <= _INTERVALS:
        return _NONE
    steps, clearance = _steps(np.diff(peak_s), _INTERVAL_STEP_S)
    codes = sliding_window_view(steps, _INTERVALS)
    varied = (np.diff(np.sort(codes)) > 0).sum(axis=1) + 1 >= _LEAST_VARIETY
    return Patterns.of(codes, sliding_window_view(clearance, _INTERVALS).min(axis=1) * varied)


def fingerprint_of(recording: Recording, reference: Reference) -> Fingerprint:
    """The marks of a whole recording, whatever interval of it is scored."""
    samples = recording.impedance[np.isfinite(recording.impedance)]
    turns = np.sign(np.diff(samples)).astype(np.int8)
    turns *= turns[np.abs(turns).argmax()] if len(turns) else 1  # The same upside down.
    signal = _signal_patterns(samples - samples.mean(), recording.fs) if turns.any() else _NONE
    return Fingerprint(_hash(turns), signal, _breath_patterns(reference.peak_s))


def same_recordings(marks: Sequence[Fingerprint]) -> list[tuple[int, int]]:
    """Pairs of positions whose recordings are the same, in whole or in part."""
    each = [np.unique(one.every()) for one in marks]
    hashes = np.concatenate(each)
    owners = np.repeat(range(len(each)), list(map(len, each)))
    _, kind, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    holders: dict[int, list[int]] = {}
    for at in np.flatnonzero(counts[kind] > 1):
        holders.setdefault(int(hashes[at]), []).append(int(owners[at]))
    shared: Counter[tuple[int, int]] = Counter()
    for group, count in Counter(map(tuple, holders.values())).items():
        shared.update(dict.fromkeys(combinations(group, 2), count))
    return [
        (first, second)
        for (first, second), count in sorted(shared.items())
        if count >= _LEAST_SHARED or marks[first].whole == marks[second].whole
    ]


def to_record(marks: Iterable[Fingerprint], earlier: str = "") -> str:
    """Some marks of each recording as text, sorted so that nothing says which belong together.

    A recording gets marks in proportion to its length, so that an excerpt of it holds one.
    `earlier` is the record of a detector whose training this one continues. It is kept whole, and
    takes no room from the new recordings.
    """
    distinct = {(one.whole, one.breaths.hashes.tobytes()): one for one in marks}.values()
    wanted = np.array([len(one.every()) for one in distinct]) / _PATTERNS_PER_MARK
    extra = np.maximum(wanted - _LEAST_KEPT, 0)
    room = max(_MARKS_PER_TRAINING - _LEAST_KEPT * len(distinct), 0)
    if extra.sum() > room:
        extra *= room / extra.sum()
    kept = set(_unpack(earlier).tolist())
    for one, count in zip(distinct, _LEAST_KEPT + extra.astype(int), strict=True):
        kept.update(one.firmest(count))
    packed = b"".join(value.to_bytes(_MARK_BYTES) for value in sorted(kept))
    return base64.urlsafe_b64encode(packed).decode()


def _unpack(record: str) -> Ints:
    digits = np.frombuffer(base64.urlsafe_b64decode(record), np.uint8).reshape(-1, _MARK_BYTES)
    return digits @ 256 ** np.arange(_MARK_BYTES)[::-1]


def in_record(record: str, marks: Iterable[Fingerprint]) -> list[bool]:
    """Which recordings the record holds."""
    known = set(_unpack(record).tolist())
    return [not known.isdisjoint(one.every().tolist()) for one in marks]


def _record_of(provenance: Mapping[str, Any]) -> str | None:
    """A detector's record of its training data, or None if it has none that can be read."""
    try:
        _unpack(provenance[FINGERPRINTS_KEY])
    except (KeyError, TypeError, ValueError):
        return None
    return provenance[FINGERPRINTS_KEY]


def remember(
    marks: Iterable[Fingerprint], start: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The entries of a detector's provenance by which `recognise` knows its training data.

    Args:
        marks: Those of the recordings that it was trained on.
        start: The provenance of the detector whose weights it started from, if there was one.
    """
    earlier = _record_of(start) if start else ""
    entries: dict[str, Any] = {FINGERPRINTS_KEY: to_record(marks, earlier or "")}
    if start and (earlier is None or start.get(_INCOMPLETE_KEY)):
        entries[_INCOMPLETE_KEY] = True
    return entries


def recognise(provenance: Mapping[str, Any], marks: Iterable[Fingerprint]) -> list[bool] | None:
    """Which recordings a detector, or any that it was fine-tuned from, was trained on.

    None means that its file cannot tell: it has no record, or an incomplete one with no match.
    """
    record = _record_of(provenance)
    if record is None:
        return None
    seen = in_record(record, marks)
    if provenance.get(_INCOMPLETE_KEY) and not any(seen):
        return None
    return seen


def may_have_seen(provenance: Mapping[str, Any], data: Mapping[str, Any]) -> bool:
    """Whether a detector, or any that it was fine-tuned from, describes data like `data`.

    This is the guess for when `recognise` cannot tell: the same credit, or the same size.
    """
    trained_on = provenance.get("data", {})
    if data["credit"] and data["credit"] in trained_on.get("credit", ""):
        return True
    if all(
        key in data and trained_on.get(key) == data[key] for key in ("patients", "ventilations")
    ):
        return True
    return "started_from" in provenance and may_have_seen(provenance["started_from"], data)
