"""Checks that a reference of any format holds breaths, and those of its recording."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vdnet.errors import warn
from vdnet.io.files import Unreadable
from vdnet.recording import Floats, Recording, Reference, unbroken
from vdnet.references.groups import ALL
from vdnet.references.wall_clock import share_inside

_FASTEST_PER_MIN = 90.0
"""Above a newborn's breathing, and below compressions."""
_SLOWEST_PER_MIN = 0.5
_TWIN_S = (0.5, 1.0)
"""Two marks are one breath if they are a quarter of a usual interval apart, within these limits."""
_TWIN_SHARE = 0.2
_LEAST_MARKS = 4
_LEAST_SLOW_MARKS = 10


def check_breathing(reference: Reference, path: Path, vouched_for: bool) -> None:
    """Refuse marks that come in near-duplicate pairs, or at a rate that no one breathes at.

    If the user has `vouched_for` the marks, as for a rat's or for stacked breaths, it only warns.
    """
    if not (fault := why_not_breaths(reference)):
        return
    if not vouched_for:
        raise Unreadable(
            f"{fault} If each mark is a breath after all, give the manifest a reference_group of "
            f"'{ALL}'."
        )
    warn(f"{path}: {fault}")


def why_not_breaths(reference: Reference) -> str:
    is_known = unbroken(reference.peak_s, reference.unscored_s)
    intervals_s = np.diff(reference.peak_s)[is_known]
    if len(intervals_s) + 1 < _LEAST_MARKS:
        return ""
    # Even if each breath is marked three times, this is still the time between two breaths.
    usual_s = float(np.percentile(intervals_s, 80))
    too_slow = len(intervals_s) >= _LEAST_SLOW_MARKS and intervals_s.min() > 60 / _SLOWEST_PER_MIN
    if 60 / usual_s > _FASTEST_PER_MIN or too_slow:
        return (
            f"its marks come at about {round(60 / usual_s, 1):g} a minute, and no one breathes at "
            "that rate. Check that they are the times of breaths, and the unit of those times."
        )
    is_twin = intervals_s < np.clip(usual_s / 4, *_TWIN_S)
    if reference.inspiration_s is not None:
        # Of two quick breaths, the second starts only after the first has peaked.
        overlap = (reference.inspiration_s[1:] < reference.peak_s[:-1])[is_known]
        is_twin &= overlap | (intervals_s < _TWIN_S[0])
    if is_twin.sum() >= max(2, _TWIN_SHARE * len(intervals_s)):
        return (
            f"its marks come in near-duplicate pairs: {is_twin.sum()} of {len(reference)} follow "
            f"another by about {np.median(intervals_s[is_twin]):.2g} s. Keep one mark for each "
            "breath, from one annotator."
        )
    return ""


def check_inside(peak_s: Floats, recording: Recording, path: Path, excerpt: bool) -> None:
    """Catch marks in another unit or on another clock.

    With `excerpt`, the recording may well be a small part of the time that the marks cover.
    """
    share = share_inside(peak_s, recording)
    if share >= 0.9 or (excerpt and share > 0):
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
