"""Columns of dates and clock times as seconds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.tables.cells import CLOCK, BadCell, clean, duration_s, is_missing
from vdnet.recording import Floats

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_S = 86400.0
_HOUR_S = 3600.0
_NO_CYCLE = 0.0
"""A clock's cycle is the time after which it starts again. One with a date never does."""
_DURATION = -1.0
"""The cycle of a time that is a length, such as `0.008 sec`, and so keeps its value."""
_MAX_SHAPES = 40
_PLAIN_DURATION = re.compile(r" *(\d+(?:\.\d+)?) ?[a-z]+ *")
_ZERO = ord("0")


class Clock:
    """A reader of one column of clock times, which carries on through midnight and new dates.

    Args:
        from_first: Whether dates and times of day count from the first row. Times that start in
            the first hour and have no date are elapsed time, and always keep their value.

    Attributes:
        zero_time: The cell that times count from, or "" for elapsed time.
    """

    def __init__(self, *, from_first: bool) -> None:
        self._from_first = from_first
        self.zero_time = ""
        self._origin_s: float | None = None
        self._last_s = 0.0
        self._wrapped_s = 0.0
        self._days: dict[str, int] = {}

    def parse(self, cells: Sequence[str]) -> Floats:
        """The next cells of the column as seconds, NaN where missing."""
        read = [self._read(cell, row) for row, cell in enumerate(cells)]
        time_s, cycle_s = np.array(read, dtype=float).reshape(-1, 2).T.copy()
        return self._unwrap(time_s, cycle_s, cells)

    def parse_ascii(self, cells: NDArray[np.bytes_]) -> Floats | None:
        """The same as `parse` but faster, or None if the cells need a closer look.

        Cells of one shape have their digits in the same places. Of these, only the seconds change
        from row to row, so the rest is parsed once a minute. A cell's size is a multiple of 8.
        """
        letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
        if letters[:, -1].any():
            return None
        digit_mask = (letters - _ZERO < 10).view(np.uint8) * np.uint8(255)
        shapes = (letters | digit_mask).view(np.uint64)
        time_s, cycle_s = np.empty((2, len(cells)))
        unread = np.ones(len(cells), dtype=bool)
        for _ in range(_MAX_SHAPES):
            alike = ~_differ(shapes, shapes[np.argmax(unread)])
            rows = slice(None) if alike.all() else alike
            try:
                time_s[rows], cycle_s[rows] = self._read_alike(letters[rows].copy())
            except BadCell:
                return None
            if not (unread := unread & ~alike).any():
                return self._unwrap(time_s, cycle_s, cells)
        return None

    def time_of_day(self, time_s: float) -> str:
        """What the clock reads `time_s` after `zero_time`, or "" if that is unknown."""
        found = CLOCK.fullmatch(self.zero_time)
        if not found or self._origin_s is None:
            return ""
        moment = datetime.min + timedelta(seconds=(self._origin_s + time_s) % _DAY_S)
        return f"{moment.time()}{'Z' if found['zone'] else ''}"

    def _read_alike(self, letters: NDArray[np.uint8]) -> tuple[Floats, Floats]:
        """What `_read` gives, for many cells of one shape. It overwrites their seconds with 0."""
        count = np.zeros(len(letters), dtype=np.int64)
        places, step_s = _seconds_digits(_text(letters[0]))
        for place in places:
            count *= 10
            count += letters[:, place] - _ZERO
            letters[:, place] = _ZERO
        words = letters.view(np.uint64)
        firsts = np.flatnonzero(np.r_[True, _differ(words[1:], words[:-1])])
        read = np.array([self._read(_text(letters[row]), row) for row in firsts.tolist()])
        time_s, cycle_s = np.repeat(read.T, np.diff(firsts, append=len(letters)), axis=1)
        if cycle_s[0] != _DURATION and count.max() * step_s >= 70:
            raise BadCell("a minute has no such second")
        return time_s + count * step_s, cycle_s

    def _read(self, cell: str, row: int) -> tuple[float, float]:
        """A cell's time, and after how long such a clock starts again."""
        cell = clean(cell).strip("'[]")
        if found := CLOCK.fullmatch(cell):
            return self._seconds(found, row)
        if (length_s := duration_s(cell)) is not None:
            return length_s, _DURATION
        if not is_missing(cell):
            raise BadCell(f"'{cell[:40]}' is not a time like the others. Correct it", row)
        return np.nan, _DURATION

    def _seconds(self, found: re.Match[str], row: int) -> tuple[float, float]:
        """What `_read` gives, for a cell that matches `CLOCK`."""
        hours, minutes = int(found["h"] or 0), int(found["m"])
        seconds = float(found["s"].replace(",", ".").replace(":", "."))
        if _ends_in_minutes(found):
            hours, minutes, seconds = minutes, int(seconds), 0.0
        if found["half"]:
            hours = hours % 12 + (12 if found["half"].lower() == "pm" else 0)
        if found["zone"]:
            hours -= int(found["zone"])
            minutes -= int(found["zone"][0] + (found["zone_m"] or "0"))
        day = found["date"] or found["date_after"]
        days = self._day(day, row) if day else int(found["days"] or 0)
        time_s = days * _DAY_S + hours * _HOUR_S + minutes * 60 + seconds
        if day:
            return time_s, _NO_CYCLE
        return time_s, (_DAY_S if found["h"] or found["half"] else _HOUR_S)

    def _unwrap(
        self, time_s: Floats, cycle_s: Floats, cells: Sequence[str] | NDArray[np.bytes_]
    ) -> Floats:
        """Count from the first row, and carry on where a clock starts again."""
        timed = cycle_s != _DURATION
        if not (self._from_first and timed.any()):
            return time_s
        rows = slice(None) if timed.all() else timed
        clock_s, cycle_s = time_s[rows], cycle_s[rows]
        if self._origin_s is None:
            self._last_s = clock_s[0]
            elapsed = cycle_s[0] != _NO_CYCLE and clock_s[0] < _HOUR_S
            self._origin_s = 0.0 if elapsed else float(clock_s[0])
            first = cells[int(np.argmax(timed))]
            first = first.decode("latin-1") if isinstance(first, bytes) else first
            self.zero_time = "" if elapsed else clean(first).strip("'[]")
        wraps = np.diff(clock_s, prepend=self._last_s) < -0.9 * cycle_s
        wrapped_s = self._wrapped_s + np.cumsum(cycle_s * wraps)
        self._last_s, self._wrapped_s = clock_s[-1], wrapped_s[-1]
        time_s[rows] = np.round(clock_s + wrapped_s - self._origin_s, 9)
        return time_s

    def _day(self, text: str, row: int) -> int:
        """The days since the first date. Of day-month and month-day, the one that moves least."""
        if text not in self._days:
            first, now = _day_numbers(next(iter(self._days), text)), _day_numbers(text)
            moves = [now[order] - first[order] for order in now if order in first]
            if not moves:
                raise BadCell(f"'{text}' is not a date like the others. Correct it", row)
            self._days[text] = min(moves, key=abs)
        return self._days[text]


def _text(letters: NDArray[np.uint8]) -> str:
    return letters.tobytes().rstrip(b"\0").decode("latin-1")


def _differ(words: NDArray[np.uint64], others: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which rows differ. It is `(words != others).any(axis=1)`, but faster for short rows."""
    differ = words[:, 0] != others[..., 0]
    for place in range(1, words.shape[1]):
        differ |= words[:, place] != others[..., place]
    return differ


def _ends_in_minutes(found: re.Match[str]) -> bool:
    return not found["h"] and bool(found["date"] or found["date_after"] or found["half"])


def _seconds_digits(cell: str) -> tuple[list[int], float]:
    """Where a cell has the digits of its seconds, and what the last of them is worth."""
    inner = cell.strip(" '[]")
    first = cell.find(inner)
    if (found := CLOCK.fullmatch(cell, first, first + len(inner))) and not _ends_in_minutes(found):
        (start, end), unit_s = found.span("s"), 1.0
    elif found := _PLAIN_DURATION.fullmatch(cell):
        (start, end), unit_s = found.span(1), duration_s("1" + cell[found.end(1) :].rstrip()) or 0.0
    else:
        return [], 0.0
    places = [place for place in range(start, end) if cell[place].isdigit()][:18]
    whole = len(re.split(r"\D", cell[start:end])[0])
    return places, unit_s / 10 ** (len(places) - whole)


def _day_numbers(text: str) -> dict[str, int]:
    """The day number of a date under each order of its parts that gives a real day."""
    parts = [
        str(_MONTHS.index(part) + 1) if part in _MONTHS else part
        for part in re.split(r"[-./ ]", text.lower())
    ]
    days = {}
    for order in ("ymd",) if len(parts[0]) == 4 else ("dmy", "mdy", "ymd"):
        with suppress(ValueError):
            part = dict(zip(order, map(int, parts), strict=True))
            year = part["y"] + 2000 if part["y"] < 100 else part["y"]
            days[order] = date(year, part["m"], part["d"]).toordinal()
    return days
