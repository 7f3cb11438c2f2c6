"""Breaths in a table: a list of marks, or the log of a flow monitor or a ventilator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vdnet.io.files import Unreadable
from vdnet.io.names import Label
from vdnet.io.tables.cells import is_clock, is_missing, is_value
from vdnet.recording import FLOW_LOG, MIN_FS_HZ, Floats, Recording, Reference, merge_spans
from vdnet.references.groups import Wanted, choose_marks, interleave
from vdnet.references.text_table import TextTable, read_tables
from vdnet.references.wall_clock import (
    DAY_S,
    best_reading,
    has_date,
    is_time_of_day,
    place_by_clock,
)

USUAL_INSPIRATION_S = 1.0
"""Taken where a log does not say how long a breath was given for: what the guidelines ask."""

_PEAKS = ("expiration", "expirationonset", "peaktime", "peak", "peaks")
_ONSETS = ("inspiration", "inspirationonset")
_INSPIRATORY_TIME = ("ti", "tinsp", "insptime", "inspiratorytime", "inspirationtime")
_EXPIRATORY_TIME = ("te", "texp", "exptime", "expiratorytime", "expirationtime")
_PAUSE = ("tp",)
_INSPIRED = ("vi", "vti", "vinsp", "inspired", "inspiredvolume", "inspiratoryvolume")
_EXPIRED = ("vte", "ve", "vexp", "expired", "expiredvolume", "expiratoryvolume")
_TIDAL = ("vt", "tv", "tidalvolume", "volume")
_CYCLE = "cyclenumber"
_BIDMC = ("breathsann2", "breathsann1")
_VOLUMES = (*_INSPIRED, *_EXPIRED, *_TIDAL)
_LOG_COLUMNS = {*_INSPIRATORY_TIME, *_VOLUMES, *(f"{key}l" for key in _VOLUMES)}
"""The names of columns that make a table a log. In `vt_l`, the unit is part of the key."""
_ML_IN = {"ml": 1.0, "cc": 1.0, "l": 1000.0}
_ENDS = {"end", "stop"}
_LEAST_RUN = 5
"""Fewer rows than this, out of order, are marks that were added later, and no second list."""
_ONE_BREATH_S = 5.0
"""How much the time from a breath's start or end to its peak can vary."""
_LOG_MARGIN_S = 1.0
"""Scored after a log's last peak: as late as a detection of that breath may come."""
_LONGEST_UNLOGGED_S = 30.0
"""More time than this between one logged cycle's end and the next is a monitor that was paused."""


@dataclass(frozen=True, eq=False)
class Marks:
    """Breaths as a file times them. `separate_clock` is a monitor's, which starts at any time."""

    reference: Reference
    separate_clock: bool = False


def breath_table(path: Path) -> TextTable:
    """The one table of breaths in a file."""
    expected = "inspiration_s,expiration_s, with peak_s, or with time_s and ti_s or vt_ml"
    table, *others = read_tables(path, _is_header, expected)
    if any(other.rows for other in others):
        raise Unreadable("several of its sheets list breaths. Save each as a file of its own.")
    return table


def peak_column(table: TextTable) -> int | None:
    """The column that is named for the breaths' peaks, if there is one."""
    return table.find(*_PEAKS)


def read_marks(table: TextTable, recording: Recording, wanted: Wanted) -> Marks:
    """The `wanted` breaths of a table. Those of a log have all time outside it unscored."""
    if (place := table.find(*_BIDMC)) is not None:
        return Marks(_from_bidmc(table, place, recording, wanted))
    is_log = any(map(_is_log_column, table.names))
    separate_clock = is_log and table.find(_CYCLE) is not None
    places = _time_columns(table, is_log)
    table = _wanted_rows(table, places, wanted)
    times = _times(table, places, None if separate_clock else recording)
    onset_s, peak_s = times.get("onset"), times.get("peak")
    if peak_s is None:
        peak_s = times["onset"] + _inspiratory_times(table, times["onset"])
    elif onset_s is not None:
        check_order(table, onset_s, peak_s, "inspiration", "expiration")
    elif is_log and table.find(*_INSPIRATORY_TIME) is not None:
        onset_s = peak_s - _inspiratory_times(table, peak_s)
    reference = Reference(
        peak_s,
        onset_s,
        inspired_ml=_volumes(table, _INSPIRED),
        expired_ml=_volumes(table, (*_EXPIRED, *_TIDAL)),
    )
    if is_log:
        reference = replace(reference, unscored_s=_unlogged(table, reference), origin=FLOW_LOG)
    return Marks(reference.select(~np.isnan(peak_s)), separate_clock)


def check_order(table: TextTable, start_s: Floats, end_s: Floats, start: str, end: str) -> None:
    """Refuse a row that has one of its two times, or has them the wrong way round."""
    wrong = ~(start_s <= end_s) & ~(np.isnan(start_s) & np.isnan(end_s))
    if wrong.any():
        raise Unreadable(
            f"line {table.lines[np.argmax(wrong)]} needs its {start} and, after it, its {end}. "
            "Correct the row or delete it."
        )


def _key(name: str) -> str:
    return Label.of(name).key


def _is_log_column(name: str) -> bool:
    """Whether a column has inspiratory times or volumes, as `TI (Ohm)` and `VE (L/min)` do not."""
    unit = Label.of(name).unit
    unit_fits = unit.seconds or _unit_text(name) in _ML_IN or not unit.is_known
    return _key(name) in _LOG_COLUMNS and bool(unit_fits)


def _unit_text(name: str) -> str:
    return Label.of(name).unit.text.lower().replace(" ", "")


def _is_header(keys: set[str]) -> bool:
    is_log = len(keys) > 1 and not keys.isdisjoint(_LOG_COLUMNS)
    return is_log or not keys.isdisjoint((*_PEAKS, *_BIDMC))


def _from_bidmc(table: TextTable, place: int, recording: Recording, wanted: Wanted) -> Reference:
    """Each annotator has a column of sample numbers, which start at 1."""
    chosen = table.find(f"breaths{wanted.group}") if wanted.group else place
    if chosen is None:
        raise Unreadable(f"it has no reference_group '{wanted.group}'. Choose ann1 or ann2.")
    numbers = table.numbers(chosen)
    return Reference(recording.start_s + (numbers[~np.isnan(numbers)] - 1) / recording.fs)


def _time_columns(table: TextTable, is_log: bool) -> dict[str, int]:
    """Where the breaths' times are: under "onset", "peak" or both."""
    peak, onset = peak_column(table), table.find(*_ONSETS)
    timed = [
        place
        for place, name in enumerate(table.names)
        if (Label.of(name).is_time or (is_log and _key(name) in ("start", "onset")))
        and _key(name) not in (*_INSPIRATORY_TIME, *_EXPIRATORY_TIME)
        and _ENDS.isdisjoint(Label.of(name).words)
    ]
    if peak is not None and _holds_times(table, peak, timed):
        return {"peak": peak} if onset is None else {"onset": onset, "peak": peak}
    candidates = timed if onset is None else [onset]
    if len(candidates) != 1 or (not is_log and (onset is not None or peak is None)):
        cause = "it is not clear which of its columns holds the breaths' times"
        if peak is not None:
            cause = f"'{table.names[peak]}' may hold the peaks' heights, and not their times"
        raise Unreadable(
            f"{cause}. Call the column of times peak_s, or inspiration_s for the onsets in a log."
        )
    return {"onset" if is_log else "peak": candidates[0]}


def _holds_times(table: TextTable, place: int, timed: list[int]) -> bool:
    """Whether a column that is named for the peaks has their times, and not their heights.

    Peak finders call the heights `peaks`, and put the times beside them under a name such as
    `locs`. `timed` are the columns that are named as times.
    """
    label, peaks = Label.of(table.names[place]), table.numbers(place)
    has_clock_times = any(map(is_clock, table.texts(place)))
    if label.key not in ("peak", "peaks") or label.unit.seconds or has_clock_times:
        return True
    if table.find(*_ONSETS) is not None:
        return not label.unit
    rivals = [at for at in range(len(table.names)) if at in timed or _rises(table, at)]
    return all(_in_step(peaks, table.numbers(at)) for at in rivals if at != place)


def _rises(table: TextTable, place: int) -> bool:
    """Whether a column could be times: rising numbers that do not just count the rows."""
    cells = table.texts(place)
    if len(cells) < 2 or not all(map(is_value, cells)) or not _key(table.names[place]):
        return False
    steps = np.diff(table.numbers(place))
    return bool((steps > 0).all() and np.median(steps) != 1)


def _in_step(peaks: Floats, times: Floats) -> bool:
    """Whether `times` are the starts, ends or sample numbers of breaths that peak at `peaks`."""
    known = (peaks > 0) & ~np.isnan(times)
    peaks, times = peaks[known], times[known]
    if len(peaks) < 2:
        return False
    same_breaths = np.ptp(times - peaks) < min(_ONE_BREATH_S, float(np.ptp(peaks)) / 2)
    fs = times[-1] / peaks[-1]
    are_samples = (
        fs >= MIN_FS_HZ and (times % 1 == 0).all() and np.allclose(times / peaks, fs, 0.02)
    )
    return bool(same_breaths or are_samples)


def _wanted_rows(table: TextTable, places: dict[str, int], wanted: Wanted) -> TextTable:
    time_s = table.seconds(max(places.values()))
    marked = np.any([~np.isnan(table.seconds(place)) for place in places.values()], axis=0)
    if table.find(_CYCLE) is None:  # Cycle numbers show a missing breath, whose time is unscored.
        _check_all_timed(table.select(~marked))
    table, time_s = table.select(marked), time_s[marked]
    attributes = {
        name: [row[place] for row in table.rows]
        for place, name in enumerate(table.names)
        if place not in places.values() and _key(name) not in {*_LOG_COLUMNS, *_PEAKS, _CYCLE}
    }
    keep = choose_marks(attributes, time_s, wanted)
    table = table.select(keep)
    if not wanted.group:
        _check_one_run(table, _through_midnight(time_s[keep], table.texts(max(places.values()))))
    return table


def _check_all_timed(untimed: TextTable) -> None:
    measured = [place for place, name in enumerate(untimed.names) if _is_log_column(name)]
    for line, row in zip(untimed.lines, untimed.rows, strict=True):
        if any(is_value(row[place]) and not is_missing(row[place]) for place in measured):
            raise Unreadable(f"line {line} has a breath with no time. Correct it or delete it.")


def _check_one_run(table: TextTable, time_s: Floats) -> None:
    """Refuse lists that were pasted under each other, and a monitor whose clock was reset."""
    firsts = np.r_[0, np.flatnonzero(np.diff(time_s) < 0) + 1]
    lengths = np.diff(firsts, append=len(time_s))
    if len(firsts) < 2 or np.median(lengths) < _LEAST_RUN or np.sort(lengths)[-2] < _LEAST_RUN:
        return
    if interleave(np.repeat(firsts, lengths), time_s):
        raise Unreadable(
            f"its times start again at line {table.lines[firsts[1]]}, as if it held several "
            "lists. Keep one of them, or sort the rows if they are all one patient's breaths."
        )


def _through_midnight(time_s: Floats, cells: list[str]) -> Floats:
    """Times of day with no date, made to run on where they pass midnight."""
    stamp = next(filter(is_clock, cells), "")
    if not is_time_of_day(stamp) or has_date(stamp):
        return time_s
    known, running_s = ~np.isnan(time_s), time_s.copy()
    running_s[known] = np.unwrap(time_s[known], period=DAY_S)
    return running_s


def _times(
    table: TextTable, places: dict[str, int], recording: Recording | None
) -> dict[str, Floats]:
    """The columns of times in seconds. Clock times count from the `recording`'s clock, if given."""
    cells = [row[place] for row in table.rows for place in places.values()]
    first = next((at for at, cell in enumerate(cells) if not is_missing(cell)), None)
    if first is None or not is_time_of_day(cells[first]):
        return {name: table.seconds(place) for name, place in places.items()}
    time_s = _through_midnight(table.clock_times(list(places.values())).reshape(-1), cells)
    if recording is not None and recording.zero_time:
        by_clock_s = place_by_clock(time_s - time_s[first], cells[first], recording)
        time_s = best_reading(
            [by_clock_s] if has_date(cells[first]) else [by_clock_s, time_s],
            recording,
            "its times fit the recording both as times of day and as time since its start. "
            "Give them in seconds, or with dates.",
        )
    return dict(zip(places, time_s.reshape(-1, len(places)).T, strict=True))


def _durations(table: TextTable, keys: tuple[str, ...]) -> Floats:
    """A column of parts of a breath, in seconds. With no unit, their size tells s from ms."""
    place = table.find(*keys)
    values = table.seconds(place)
    unitless = place is not None and not Label.of(table.names[place]).unit
    return values / 1000 if unitless and _median(values, 0.0) > 30 else values


def _inspiratory_times(table: TextTable, time_s: Floats) -> Floats:
    """How long each breath was given for. Where that was not measured, it is the log's median."""
    inspiration_s = _durations(table, _INSPIRATORY_TIME)
    inspiration_s[inspiration_s <= 0] = np.nan
    usual_s = _median(inspiration_s, USUAL_INSPIRATION_S)
    if not 0.1 <= usual_s <= 10:
        raise Unreadable(
            f"its inspirations last about {usual_s:g} s. Check the unit in that column's name."
        )
    # A quick breath is taken to spend at most half the time to its neighbour on inspiration.
    gaps_s = np.abs(np.diff(time_s, prepend=-np.inf, append=np.inf))
    gaps_s[gaps_s == 0] = np.inf  # A row that is listed twice.
    assumed_s = np.fmin(usual_s, np.fmin(gaps_s[:-1], gaps_s[1:]) / 2)
    return np.where(np.isnan(inspiration_s), assumed_s, inspiration_s)


def _volumes(table: TextTable, keys: tuple[str, ...]) -> Floats | None:
    """The first such column of volumes, in mL. With no unit, their size tells mL from L."""
    for key in keys:
        for place, name in enumerate(table.names):
            unit = "l" if _key(name) == f"{key}l" else _unit_text(name)
            if _key(name) in (key, f"{key}l") and (unit in _ML_IN or not unit):
                values = np.abs(table.numbers(place))  # What leaves may be logged as negative.
                in_litres = np.nanmax(values, initial=0.0) < 3
                return values * _ML_IN.get(unit, 1000.0 if in_litres else 1.0)
    return None


def _median(values: Floats, default: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else default


def _unlogged(table: TextTable, log: Reference) -> Floats:
    """The time that a log says nothing about: before it, after it, and where it was interrupted."""
    if not len(log):
        return np.array([[-np.inf, np.inf]])
    order = np.argsort(log.peak_s)
    peak_s = log.peak_s[order]
    onset_s = (
        peak_s - USUAL_INSPIRATION_S if log.inspiration_s is None else log.inspiration_s[order]
    )
    cycle_end_s = peak_s + (_durations(table, _EXPIRATORY_TIME) + _durations(table, _PAUSE))[order]
    paused = onset_s[1:] - cycle_end_s[:-1] > _LONGEST_UNLOGGED_S
    rows_missing = np.diff(table.numbers(table.find(_CYCLE))[order]) > 1
    between_s = np.c_[np.r_[-np.inf, peak_s + _LOG_MARGIN_S], np.r_[onset_s, np.inf]]
    return merge_spans(between_s[np.r_[True, paused | rows_missing, True]])
