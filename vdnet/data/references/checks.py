"""Checks that a reference of any format holds breaths, and those of its recording."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vdnet.data.io.files import Unreadable
from vdnet.data.references.groups import ALL
from vdnet.data.references.wall_clock import share_in_recording
from vdnet.errors import warn
from vdnet.recording import Floats, Recording, Reference, unbroken

_FASTEST_PER_MIN = 90.0
"""Above a newborn's breathing, and below compressions."""
_SLOWEST_PER_MIN = 0.5
_DUPLICATE_S = (0.5, 1.0)
"""Two marks are one breath if they are a quarter of a usual interval apart, within these limits."""
_DUPLICATE_SHARE = 0.2
_MIN_MARKS = 4
_MIN_SLOW_INTERVALS = 10


def check_breathing(reference: Reference, path: Path, only_warn: bool) -> None:
    """Refuse marks that come in near-duplicate pairs, or at a rate that no one breathes at.

    `only_warn` is for a user who has said that each mark is a breath, as a rat's may be.
    """
    if not (fault := why_not_breaths(reference)):
        return
    if not only_warn:
        raise Unreadable(
            f"{fault} If each mark is a breath after all, give the manifest a reference_group of "
            f"'{ALL}'."
        )
    warn(f"{path}: {fault}")


def why_not_breaths(reference: Reference) -> str:
    """Return why the marks cannot be one patient's breaths, or "" if they can."""
    is_known = unbroken(reference.peak_s, reference.unscored_s)
    intervals_s = np.diff(reference.peak_s)[is_known]
    if len(intervals_s) + 1 < _MIN_MARKS:
        return ""
    # Even if each breath is marked three times, this is still the time between two breaths.
    usual_s = float(np.percentile(intervals_s, 80))
    too_slow = len(intervals_s) >= _MIN_SLOW_INTERVALS and intervals_s.min() > 60 / _SLOWEST_PER_MIN
    if 60 / usual_s > _FASTEST_PER_MIN or too_slow:
        return (
            f"its marks come at about {round(60 / usual_s, 1):g} a minute, and no one breathes at "
            "that rate. Check that they are the times of breaths, and the unit of those times."
        )
    is_duplicate = intervals_s < np.clip(usual_s / 4, *_DUPLICATE_S)
    if reference.inspiration_s is not None:
        # Of two quick breaths, the second starts only after the first has peaked.
        overlap = (reference.inspiration_s[1:] < reference.peak_s[:-1])[is_known]
        is_duplicate &= overlap | (intervals_s < _DUPLICATE_S[0])
    if is_duplicate.sum() >= max(2, _DUPLICATE_SHARE * len(intervals_s)):
        return (
            f"its marks come in near-duplicate pairs: {is_duplicate.sum()} of {len(reference)} "
            f"follow another by about {np.median(intervals_s[is_duplicate]):.2g} s. Keep one mark "
            "for each breath, from one annotator."
        )
    return ""


def check_inside(peak_s: Floats, recording: Recording, path: Path, allow_excerpt: bool) -> None:
    """Refuse or warn of marks that lie outside the recording, as in another unit or clock.

    With `allow_excerpt`, the recording may be a small part of the time that the marks cover.
    """
    share = share_in_recording(peak_s, recording)
    if share >= 0.9 or (allow_excerpt and share > 0):
        return
    fact = (
        f"{round((1 - share) * len(peak_s))} of its {len(peak_s)} breaths ({peak_s.min():.10g} to "
        f"{peak_s.max():.10g} s) lie outside {recording.name} "
        f"({recording.start_s:.10g} to {recording.end_s:.10g} s)"
    )
    if share < 0.1:
        raise Unreadable(
            f"{fact}. Give its times in seconds on the recording's own clock, or set the clocks "
            "against each other with --offset auto."
        )
    warn(f"{path}: {fact}. Check that both are in seconds on one clock.")
