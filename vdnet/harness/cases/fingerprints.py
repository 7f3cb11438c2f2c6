"""Recognising a recording by its content, under any name, clock, gain, rate or file format.

A fingerprint is a list of hashes. Each is of a pattern in about a minute of signal: which swings
are larger or longer than the one before. A hash holds no sample, time or name, and can be matched
only by someone who has the recording. The intervals between the reference's breaths give patterns
too, which stay the same when compressions are added to the signal.

A detector file keeps a *record*: some hashes of each recording that it was trained on.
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

from vdnet.frontend.emd import interpolate_peaks
from vdnet.recording import Floats, Ints, Recording, Reference

FINGERPRINTS_KEY = "training_marks"
"""Where a detector's provenance has the record of the recordings that it learnt from."""
_INCOMPLETE_KEY = "training_marks_incomplete"
"""True in a provenance if training went on from a file that did not say what it had seen."""

_FS_HZ = 20
_SMOOTHING_S = 0.35
_SWINGS = 32
"""The length of a pattern in the signal."""
_INTERVALS = 16
"""The length of a pattern in the intervals between breaths."""
# Neither step divides a round number, so round times do not fall on the edge of a step.
_DURATION_STEP_S = 0.3719
_INTERVAL_STEP_S = 0.01713
_MAX_REPETITION = 0.7
"""A pattern that repeats itself more, as steady rhythms do, is common to many recordings."""
_MIN_DIFFERENT_INTERVALS = 7
"""A pattern with fewer, such as a ventilator's even breaths, could be anybody's."""
_MIN_MARGIN = 1e-5
_HASH_BYTES = 6
_MIN_SHARED_HASHES = 6
"""Two recordings that share this many hashes are taken to be the same."""
_PATTERNS_PER_KEPT_HASH = 6
"""A record keeps one of this many successive patterns, which is one for about every 10 s."""
_HASHES_PER_TRAINING = 23_500
"""One training's record is thinned to about this many hashes, which are 188 kB as text."""
_MIN_HASHES_PER_RECORDING = 4
"""A record keeps these, however short the recording is and however many others there are."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """The hashes of a recording's patterns, in order of time.

    Attributes:
        hashes: One hash for each pattern.
        margins: How much the recording could change before each hash would.
    """

    hashes: Ints
    margins: Floats

    @classmethod
    def from_codes(cls, codes: Ints, margins: Floats) -> Patterns:
        """Hash each row of `codes`, unless rounding errors could change it."""
        stable = margins > _MIN_MARGIN
        return cls(
            np.array([_hash(row) for row in codes[stable].astype("<i4")], int), margins[stable]
        )

    def most_stable(self, count: int) -> list[int]:
        """Pick the most stable hash in each of `count` parts, so that any excerpt may hold one."""
        if not count:
            return []
        parts = np.array_split(np.arange(len(self.hashes)), count)
        best = [part[self.margins[part].argmax()] for part in parts if len(part)]
        return [int(self.hashes[index]) for index in best]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The hashes by which one recording is known.

    Attributes:
        exact: A hash that matches an exact copy, even of a recording too short to have patterns.
        signal: The patterns in the impedance.
        breaths: The patterns in the intervals between the reference's breaths.
    """

    exact: int
    signal: Patterns
    breaths: Patterns

    def all_hashes(self) -> Ints:
        """Return all of the recording's hashes."""
        return np.r_[self.exact, self.signal.hashes, self.breaths.hashes]

    def most_stable(self, count: int) -> list[int]:
        """Pick at most `count` hashes: the exact one, and others from all along the recording."""
        breaths = self.breaths.most_stable(count // 3)
        return [self.exact, *breaths, *self.signal.most_stable(count - 1 - len(breaths))]


_NO_PATTERNS = Patterns(np.empty(0, int), np.empty(0))


def _hash(values: Ints) -> int:
    return int.from_bytes(hashlib.blake2b(values.tobytes(), digest_size=_HASH_BYTES).digest())


def _quantise(values: Floats, step: float) -> tuple[Ints, Floats]:
    """Return values in whole steps, and their distances in steps from the nearest edge."""
    whole, part = np.divmod(values / step, 1)
    return whole.astype(int), np.minimum(part, 1 - part)


def _swings(samples: Floats, fs: float) -> tuple[Floats, Floats, float] | None:
    """Measure the swings of the smoothed signal, each from one turning point to the next.

    Returns:
        Their sizes, their durations in seconds, and the standard deviation of the smoothed signal.
        None if there are too few for a pattern.
    """
    edges = np.arange(0, len(samples), fs / _FS_HZ)
    area = np.interp(edges, np.arange(len(samples) + 1), np.r_[0, np.cumsum(samples)])
    smooth = gaussian_filter1d(np.diff(area), _SMOOTHING_S * _FS_HZ)
    turns = np.flatnonzero(np.diff(np.diff(smooth) > 0)) + 1
    if len(turns) < _SWINGS + 3:
        return None
    is_top, exact_turns = smooth[turns] > smooth[turns - 1], np.empty(len(turns))
    exact_turns[is_top] = interpolate_peaks(smooth, turns[is_top])
    exact_turns[~is_top] = interpolate_peaks(-smooth, turns[~is_top])
    slope = (smooth[turns + 1] - smooth[turns - 1]) / 2
    heights = smooth[turns] + slope * (exact_turns - turns) / 2
    return np.abs(np.diff(heights)), np.diff(exact_turns) / _FS_HZ, smooth.std()


def _signal_patterns(samples: Floats, fs: float) -> Patterns:
    """Code each swing by its duration, and by how it compares with the last in its direction."""
    swings = _swings(samples, fs)
    if swings is None:
        return _NO_PATTERNS
    size, duration_s, deviation = swings
    steps, clearance = _quantise(duration_s[2:], _DURATION_STEP_S)
    larger_by = (size[2:] - size[:-2]) / (deviation or 1)
    longer_by = duration_s[2:] - duration_s[:-2]
    margins = np.min([np.abs(larger_by), np.abs(longer_by), clearance * _DURATION_STEP_S], axis=0)
    codes = sliding_window_view(4 * steps + 2 * (larger_by > 0) + (longer_by > 0), _SWINGS)
    repeats = [(codes[:, lag:] == codes[:, :-lag]).mean(axis=1) for lag in range(1, _SWINGS // 2)]
    varied = np.max(repeats, axis=0) < _MAX_REPETITION
    least_margins = sliding_window_view(margins, _SWINGS).min(axis=1)
    return Patterns.from_codes(codes[varied], least_margins[varied])


def _breath_patterns(peak_s: Floats) -> Patterns:
    """Code each interval between breaths by its duration."""
    if len(peak_s) <= _INTERVALS:
        return _NO_PATTERNS
    steps, clearance = _quantise(np.diff(peak_s), _INTERVAL_STEP_S)
    codes = sliding_window_view(steps, _INTERVALS)
    different_intervals = (np.diff(np.sort(codes)) > 0).sum(axis=1) + 1
    varied = different_intervals >= _MIN_DIFFERENT_INTERVALS
    least_margins = sliding_window_view(clearance, _INTERVALS).min(axis=1)
    return Patterns.from_codes(codes[varied], least_margins[varied])


def fingerprint_of(recording: Recording, reference: Reference) -> Fingerprint:
    """Take the fingerprint of a whole recording, whatever interval of it is scored."""
    samples = recording.impedance[np.isfinite(recording.impedance)]
    directions = np.sign(np.diff(samples)).astype(np.int8)
    signal = _NO_PATTERNS
    if directions.any():
        # Make the first change a rise, so that an inverted copy has the same hash.
        directions *= directions[np.abs(directions).argmax()]
        signal = _signal_patterns(samples - samples.mean(), recording.fs)
    return Fingerprint(_hash(directions), signal, _breath_patterns(reference.peak_s))


def same_recordings(fingerprints: Sequence[Fingerprint]) -> list[tuple[int, int]]:
    """Return the pairs of positions whose recordings are the same, in whole or in part."""
    by_recording = [np.unique(each.all_hashes()) for each in fingerprints]
    hashes = np.concatenate(by_recording)
    positions = np.repeat(range(len(by_recording)), list(map(len, by_recording)))
    _, inverse, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    positions_by_hash: dict[int, list[int]] = {}
    for index in np.flatnonzero(counts[inverse] > 1):
        positions_by_hash.setdefault(int(hashes[index]), []).append(int(positions[index]))
    shared_by_pair: Counter[tuple[int, int]] = Counter()
    for group, count in Counter(map(tuple, positions_by_hash.values())).items():
        shared_by_pair.update(dict.fromkeys(combinations(group, 2), count))
    return [
        (first, second)
        for (first, second), count in sorted(shared_by_pair.items())
        if count >= _MIN_SHARED_HASHES or fingerprints[first].exact == fingerprints[second].exact
    ]


def to_record(fingerprints: Iterable[Fingerprint], earlier: str = "") -> str:
    """Pack some hashes of each recording as text, sorted to hide which belong together.

    Args:
        fingerprints: The recordings. Each gets hashes in proportion to its length.
        earlier: The record of a detector whose training this one continues. It is kept whole, and
            takes no room from the new recordings.
    """
    distinct = {(each.exact, each.breaths.hashes.tobytes()): each for each in fingerprints}.values()
    wanted = np.array([len(each.all_hashes()) for each in distinct]) / _PATTERNS_PER_KEPT_HASH
    extra = np.maximum(wanted - _MIN_HASHES_PER_RECORDING, 0)
    room = max(_HASHES_PER_TRAINING - _MIN_HASHES_PER_RECORDING * len(distinct), 0)
    if extra.sum() > room:
        extra *= room / extra.sum()
    kept = set(_unpack(earlier).tolist())
    for each, count in zip(distinct, _MIN_HASHES_PER_RECORDING + extra.astype(int), strict=True):
        kept.update(each.most_stable(count))
    packed = b"".join(value.to_bytes(_HASH_BYTES) for value in sorted(kept))
    return base64.urlsafe_b64encode(packed).decode()


def _unpack(record: str) -> Ints:
    digits = np.frombuffer(base64.urlsafe_b64decode(record), np.uint8).reshape(-1, _HASH_BYTES)
    return digits @ 256 ** np.arange(_HASH_BYTES)[::-1]


def in_record(record: str, fingerprints: Iterable[Fingerprint]) -> list[bool]:
    """Tell which recordings a record holds."""
    known = set(_unpack(record).tolist())
    return [not known.isdisjoint(each.all_hashes().tolist()) for each in fingerprints]


def _record_of(provenance: Mapping[str, Any]) -> str | None:
    """Return a detector's record, or None if it has none that can be read."""
    try:
        _unpack(provenance[FINGERPRINTS_KEY])
    except (KeyError, TypeError, ValueError):
        return None
    return provenance[FINGERPRINTS_KEY]


def fingerprint_entries(
    fingerprints: Iterable[Fingerprint], start: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the entries of a provenance by which `recognise` knows a detector's training data.

    Args:
        fingerprints: The recordings that it was trained on.
        start: The provenance of the detector whose weights it started from, if there was one.
    """
    earlier = _record_of(start) if start else ""
    entries: dict[str, Any] = {FINGERPRINTS_KEY: to_record(fingerprints, earlier or "")}
    if start and (earlier is None or start.get(_INCOMPLETE_KEY)):
        entries[_INCOMPLETE_KEY] = True
    return entries


def recognise(
    provenance: Mapping[str, Any], fingerprints: Iterable[Fingerprint]
) -> list[bool] | None:
    """Tell which recordings a detector, or any that it was fine-tuned from, was trained on.

    None means that its file cannot tell: it has no record, or an incomplete one with no match.
    """
    record = _record_of(provenance)
    if record is None:
        return None
    seen = in_record(record, fingerprints)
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
    sizes = ("patients", "ventilations")
    if all(key in data and trained_on.get(key) == data[key] for key in sizes):
        return True
    return "started_from" in provenance and may_have_seen(provenance["started_from"], data)
