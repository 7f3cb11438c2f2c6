"""Placing marks that are timed by a date and a time of day in a recording with the same clock."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vdnet.io.files import Unreadable
from vdnet.io.tables.cells import CLOCK, BadCell
from vdnet.io.tables.clock import Clock
from vdnet.recording import Floats, Recording

DAY_S = 86400.0


def is_time_of_day(text: str) -> bool:
    """Whether a cell can be a time of day, which `1:30.5` and `0 days 00:01:30` cannot."""
    found = CLOCK.fullmatch(text)
    return bool(found and not found["days"] and (found["h"] or found["half"] or has_date(text)))


def has_date(text: str) -> bool:
    """Whether a cell is a date with a time."""
    found = CLOCK.fullmatch(text)
    return bool(found and (found["date"] or found["date_after"]))


def place_by_clock(after_s: Floats, start: str, recording: Recording) -> Floats:
    """Times that count from the clock time `start`, as seconds of a recording with a `zero_time`.

    The dates count where both have one. Otherwise the day is the one that the recording covers.
    """
    if has_date(start) and has_date(recording.zero_time):
        with suppress(BadCell):  # Dates that are written in two ways cannot be compared.
            zero_s, start_s = Clock(from_first=False).parse([recording.zero_time, start])
            placed_s: Floats = np.round(after_s + (start_s - zero_s), 6)
            return placed_s
    zero_s, start_s = (Clock(from_first=False).parse([t])[0] for t in (recording.zero_time, start))
    days = np.arange(-2, 3) * DAY_S
    return best_reading(
        [np.round(after_s + (start_s - zero_s) + day_s, 6) for day_s in sorted(days, key=abs)],
        recording,
        "its times of day fit more than one day of the recording. Give them dates.",
    )


def best_reading(readings: Sequence[Floats], recording: Recording, if_unclear: str) -> Floats:
    """Of several readings of the same times, the only one that lies mostly in the recording.

    If none does, it is the first, which a later check refuses. If several do, `if_unclear` is the
    error.
    """
    fitting = [each for each in readings if share_inside(each, recording) > 0.5]
    if any(not np.allclose(each, fitting[0], rtol=0, equal_nan=True) for each in fitting[1:]):
        raise Unreadable(if_unclear)
    return fitting[0] if fitting else readings[0]


def share_inside(times_s: Floats, recording: Recording) -> float:
    """The share of the known times that lie in the recording, or within a second of it."""
    known_s = times_s[~np.isnan(times_s)]
    within = (known_s >= recording.start_s - 1) & (known_s <= recording.end_s + 1)
    return float(within.mean()) if len(known_s) else 1.0
