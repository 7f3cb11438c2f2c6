"""What a reader must know before trusting a review's figures."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from vdnet.cpr.rates import breathless
from vdnet.cpr.review import Review
from vdnet.errors import warn
from vdnet.frontend.polarity import looks_inverted
from vdnet.recording import Floats, covered_s, inside, merge_spans, no_spans
from vdnet.timeline.clock import format_time

_LEAST_FS_HZ = 20.0
_CIRCULATION_S = 60.0
"""A rhythm check, a shock or an intubation seldom stops compressions for longer."""
_UNLABELLED_S, _UNLABELLED_BREATHS = 60.0, 6
"""A gap in the reference this long, with this many detected breaths, may be unlabelled."""
_MOST_LISTED = 3


def _listed(spans_s: Floats) -> str:
    more = len(spans_s) - _MOST_LISTED
    text = ", ".join(f"{format_time(a)} to {format_time(b)}" for a, b in spans_s[:_MOST_LISTED])
    return f"{text} and {more} more" if more > 0 else text


def _warnings(review: Review) -> Iterator[str]:
    """Yield the notes that are also given as warnings."""
    recording = review.detection.recording
    if recording.fs < _LEAST_FS_HZ:
        yield (
            f"At {recording.fs:g} samples a second, compressions may be missed. "
            f"Export it at {_LEAST_FS_HZ:g} Hz or more."
        )
    if len(review.uncertain_s):
        yield (
            f"Cannot tell a pulse from compressions at {_listed(review.uncertain_s)}; near 60 a "
            "minute, it may be breathing too. That time counts neither as CPR nor as a pause."
        )
    gaps_s = _unlabelled_spans(review)
    if len(gaps_s):
        yield (
            f"The reference has no breath at {_listed(gaps_s)}, where the detector finds many. "
            "That time counts as apnoea: if it was never labelled, mark it as unscored."
        )


def _unlabelled_spans(review: Review) -> Floats:
    """Find long gaps in a given reference in which the detector finds many breaths."""
    if review.reference is None:
        return no_spans()
    unknown_s = merge_spans(np.r_[review.unusable_s, review.cannot_tell_s, review.excluded_s])
    span_s = review.start_s, review.end_s
    gaps_s = breathless(review.ventilations.peak_s, span_s, unknown_s)
    detected = np.diff(np.searchsorted(review.detection.peak_s, gaps_s))[:, 0]
    return gaps_s[(detected >= _UNLABELLED_BREATHS) & (np.diff(gaps_s)[:, 0] >= _UNLABELLED_S)]


def _circulation(review: Review) -> Iterator[str]:
    """Point out pauses so long that they may be a return of circulation."""
    times_s = review.compressions_s
    gaps_s = np.c_[times_s[:-1], times_s[1:]][np.diff(times_s) > _CIRCULATION_S]
    paused_s = np.c_[review.pauses.start_s, review.pauses.end_s]
    long_s = [(a, b) for a, b in gaps_s if covered_s(paused_s, a, b) > _CIRCULATION_S]
    if long_s:
        flags = (
            f"--exclude {format_time(math.ceil(a))}-{format_time(math.floor(b))}" for a, b in long_s
        )
        yield (
            f"There are no compressions at {_listed(np.array(long_s))}. That may be a return of "
            f"circulation, which the figures count as a pause. If so, add {' '.join(flags)}."
        )


def notes_on(review: Review, presumed_s: Floats) -> tuple[str, ...]:
    """Collect the notes of a review. `presumed_s` is that of the detector's `Compressions`."""
    recording = review.detection.recording
    notes = list(_warnings(review))
    for note in notes:
        warn(f"{recording.name}: {note}")
    if looks_inverted(recording):  # The detector warns of this itself.
        notes.append("The signal looks upside down. If breaths go downward, use --invert.")
    presumed = int(inside(review.compressions_s, presumed_s).sum())
    if presumed:
        notes.append(
            f"{presumed} compressions have no pause nearby, and the file has no scale in ohms. "
            "They are large and even, but a very strong pulse could look the same."
        )
    return (*notes, *_circulation(review))
