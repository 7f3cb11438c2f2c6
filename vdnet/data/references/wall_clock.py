"""Placing marks that have dates or times of day on a recording that has them too."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vdnet.data.io.files import Unreadable
from vdnet.data.io.tables.cells import CLOCK, BadCell
from vdnet.data.io.tables.clock import Clock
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
    """Put seconds after the time of day `start` on the clock of a recording with a `zero_time`.

    If both have a date, the dates are used. Otherwise the day is the one that the recording covers.
    """
    if has_date(start) and has_date(recording.zero_time):
        with suppress(BadCell):  # Dates that are written in two ways cannot be compared.
            zero_s, start_s = Clock(from_first=False).parse([recording.zero_time, start])
            placed_s: Floats = np.round(after_s + (start_s - zero_s), 6)
            return placed_s
    zero_s, start_s = (Clock(from_first=False).parse([t])[0] for t in (recording.zero_time, start))
    days = np.arange(-2, 3) * DAY_S
    return pick_interpretation(
        [np.round(after_s + (start_s - zero_s) + day_s, 6) for day_s in sorted(days, key=abs)],
        recording,
        "its times of day fit more than one day of the recording. Give them dates.",
    )


def pick_interpretation(
    interpretations: Sequence[Floats], recording: Recording, error_message: str
) -> Floats:
    """Return the one interpretation of some times that lies mostly in the recording.

    If none does, this returns the first, which a later check refuses. If several do, it raises
    `error_message`.
    """
    fitting = [each for each in interpretations if share_in_recording(each, recording) > 0.5]
    if any(not np.allclose(each, fitting[0], rtol=0, equal_nan=True) for each in fitting[1:]):
        raise Unreadable(error_message)
    return fitting[0] if fitting else interpretations[0]


def share_in_recording(times_s: Floats, recording: Recording) -> float:
    """Return the share of the known times that lie in the recording or within 1 s of it."""
    known_s = times_s[~np.isnan(times_s)]
    within = (known_s >= recording.start_s - 1) & (known_s <= recording.end_s + 1)
    return float(within.mean()) if len(known_s) else 1.0
