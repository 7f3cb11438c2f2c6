"""Breaths in a table: a list of marks, or the log of a flow monitor or a ventilator."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import is_clock, is_missing, is_value
from vdnet.data.references.groups import MarkFilter, choose_marks, groups_overlap
from vdnet.data.references.text_table import TextTable, read_tables
from vdnet.data.references.wall_clock import (
    DAY_S,
    has_date,
    is_time_of_day,
    pick_interpretation,
    place_by_clock,
)
from vdnet.recording import FLOW_LOG, MIN_FS_HZ, Floats, Recording, Reference, merge_spans

_DEFAULT_INSPIRATION_S = 1.0
"""The inspiratory time that is assumed where a log has none. It is what the guidelines ask."""

# The keys (see `Label.key`) that each column can have.
_INSPIRATORY_TIME = ("ti", "tinsp", "insptime", "inspiratorytime", "inspirationtime")
_EXPIRATORY_TIME = ("te", "texp", "exptime", "expiratorytime", "expirationtime")
_PAUSE = ("tp",)
_INSPIRED = ("vti", "vinsp", "inspired", "inspiredvolume", "inspiratoryvolume", "vi")
_EXPIRED = ("vte", "vexp", "expired", "expiredvolume", "expiratoryvolume", "ve")
_TIDAL = ("vt", "tv", "tidalvolume", "volume")
_CYCLE = "cyclenumber"
_VOLUMES = (*_INSPIRED, *_EXPIRED, *_TIDAL)
_LOG_COLUMNS = {*_INSPIRATORY_TIME, *_VOLUMES, *(f"{key}l" for key in _VOLUMES)}
"""The names of columns that make a table a log. In `vt_l`, the unit is part of the key."""
_PEAKS = ("expiration", "expirationonset", "peaktime", "peak", "peaks")
_ONSETS = ("inspiration", "inspirationonset")
_BIDMC = ("breathsann2", "breathsann1")
_ENDS = {"end", "stop"}
_MIN_LIST_ROWS = 5
"""A shorter run of rows that is out of order counts as marks added later, not as a second list."""
_ONE_BREATH_S = 5.0
"""How much the time from a breath's start or end to its peak can vary."""
_ML_IN = {"ml": 1.0, "cc": 1.0, "l": 1000.0}
_MOST_OF_TIDAL = {"ve": 2.0, "vi": 10.0}
"""These two also name the minute volume. For a breath, each is at most this many tidal volumes."""
_TIDAL_ML = (100.0, 1500.0)
"""Volumes that are surely those of one breath, whether they were given in mL or in L."""
_LEAST_CODE = 9999
"""No volume is this large. Monitors write such a number, or -999, for one they did not measure."""
_LONGEST_INSPIRATION_S = 10.0
_LOG_MARGIN_S = 1.0
"""How long scoring goes on after a log's last peak, so that its detection still counts."""
_LONGEST_UNLOGGED_S = 30.0
"""A longer gap between the end of one cycle and the next means that the monitor was paused."""
_LONGEST_CYCLE_S = 3600.0
"""The same, from one breath to the next, in a log that does not say when its cycles end."""


def read_breath_table(path: Path) -> TextTable:
    """Read the table of breaths in a file. A workbook may have only one."""
    expected = "inspiration_s,expiration_s, with peak_s, or with time_s and ti_s or vt_ml"
    table, *others = read_tables(path, _is_header, expected)
    if any(other.rows for other in others):
        raise Unreadable("several of its sheets list breaths. Save each as a file of its own.")
    return table


def peak_column(table: TextTable) -> int | None:
    """Return the column that is named for the breaths' peaks, if there is one."""
    return table.find(*_PEAKS)


def has_own_clock(table: TextTable) -> bool:
    """Whether a table's times are a flow monitor's, unrelated to the recording's clock."""
    is_log = table.find(*_BIDMC) is None and any(map(_is_log_column, table.names))
    return is_log and table.find(_CYCLE) is not None


def parse_breaths(table: TextTable, recording: Recording, mark_filter: MarkFilter) -> Reference:
    """Turn a table into breaths. If it is a flow log, the time outside the log is unscored.

    The clock of `recording` places sample numbers and times of day.
    """
    if (column := table.find(*_BIDMC)) is not None:
        return _from_bidmc(table, column, recording, mark_filter)
    is_log = any(map(_is_log_column, table.names))
    columns = _time_columns(table, is_log)
    table = _select_rows(table, columns, mark_filter)
    times = _read_times(table, columns, None if has_own_clock(table) else recording)
    onset_s, peak_s = times.get("onset"), times.get("peak")
    if peak_s is None:
        peak_s = times["onset"] + _inspiratory_times(table, times["onset"])
    elif onset_s is not None:
        check_order(table, onset_s, peak_s, "inspiration", "expiration")
        if (endless := peak_s - onset_s > _LONGEST_CYCLE_S).any():
            line = table.lines[np.argmax(endless)]
            raise Unreadable(f"the inspiration in line {line} lasts over an hour. Correct it.")
    elif is_log and table.find(*_INSPIRATORY_TIME) is not None:
        onset_s = peak_s - _inspiratory_times(table, peak_s)
    reference = Reference(
        peak_s,
        onset_s,
        inspired_ml=_read_volumes(table, _INSPIRED),
        expired_ml=_read_volumes(table, (*_EXPIRED, *_TIDAL)),
    )
    if is_log:
        reference = replace(
            reference, unscored_s=_unlogged_spans(table, reference), origin=FLOW_LOG
        )
    return reference.select(~np.isnan(peak_s))


def check_order(table: TextTable, start_s: Floats, end_s: Floats, start: str, end: str) -> None:
    """Refuse a row that has only one of its two times, or has them the wrong way round.

    `start` and `end` are what the message calls the two times.
    """
    wrong = ~(start_s <= end_s) & ~(np.isnan(start_s) & np.isnan(end_s))
    if wrong.any():
        raise Unreadable(
            f"line {table.lines[np.argmax(wrong)]} needs its {start} and, after it, its {end}. "
            "Correct the row or delete it."
        )


def _is_header(keys: set[str]) -> bool:
    is_log = len(keys) > 1 and not keys.isdisjoint(_LOG_COLUMNS)
    return is_log or not keys.isdisjoint((*_PEAKS, *_BIDMC))


def _from_bidmc(
    table: TextTable, column: int, recording: Recording, mark_filter: MarkFilter
) -> Reference:
    """Read BIDMC's table, in which each annotator has a column of sample numbers from 1."""
    chosen = table.find(f"breaths{mark_filter.group}") if mark_filter.group else column
    if chosen is None:
        raise Unreadable(f"it has no reference_group '{mark_filter.group}'. Choose ann1 or ann2.")
    numbers = table.numbers(chosen)
    return Reference(recording.start_s + (numbers[~np.isnan(numbers)] - 1) / recording.fs)


def _time_columns(table: TextTable, is_log: bool) -> dict[str, int]:
    """Return the columns of the breaths' times, under the keys "onset", "peak" or both."""
    peak, onset = peak_column(table), table.find(*_ONSETS)
    time_columns = [
        column for column, name in enumerate(table.names) if _is_time_name(name, is_log)
    ]
    if peak is not None and _holds_times(table, peak, time_columns):
        return {"peak": peak} if onset is None else {"onset": onset, "peak": peak}
    candidates = time_columns if onset is None else [onset]
    if len(candidates) != 1 or (not is_log and (onset is not None or peak is None)):
        cause = "it is not clear which of its columns holds the breaths' times"
        if peak is not None:
            cause = f"'{table.names[peak]}' may hold the peaks' heights, and not their times"
        raise Unreadable(
            f"{cause}. Call the column of times peak_s, or inspiration_s for the onsets in a log."
        )
    return {"onset" if is_log else "peak": candidates[0]}


def _is_time_name(name: str, is_log: bool) -> bool:
    """Whether a column is named as the time of a breath, and not as its end or a duration."""
    label = Label.of(name)
    if label.key in (*_INSPIRATORY_TIME, *_EXPIRATORY_TIME) or not _ENDS.isdisjoint(label.words):
        return False
    return label.is_time or (is_log and label.key in ("start", "onset"))


def _holds_times(table: TextTable, column: int, time_columns: list[int]) -> bool:
    """Whether a column that is named for the peaks has their times, and not their heights.

    Peak finders call the heights `peaks`, and put the times beside them under a name such as
    `locs`. `time_columns` are the columns that are named as times.
    """
    label, peaks = Label.of(table.names[column]), table.numbers(column)
    has_clock_times = any(map(is_clock, table.texts(column)))
    if label.key not in ("peak", "peaks") or label.unit.seconds or has_clock_times:
        return True
    if table.find(*_ONSETS) is not None:
        return not label.unit
    other_times = [
        index
        for index in range(len(table.names))
        if index in time_columns or _could_be_times(table, index)
    ]
    return all(
        _describe_same_breaths(peaks, table.numbers(index))
        for index in other_times
        if index != column
    )


def _could_be_times(table: TextTable, column: int) -> bool:
    """Whether a column could be times: rising numbers that do not just count the rows."""
    cells = table.texts(column)
    if len(cells) < 2 or not all(map(is_value, cells)) or not _key_of(table.names[column]):
        return False
    steps = np.diff(table.numbers(column))
    return bool((steps > 0).all() and np.median(steps) != 1)


def _describe_same_breaths(peaks: Floats, times: Floats) -> bool:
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


def _select_rows(table: TextTable, columns: dict[str, int], mark_filter: MarkFilter) -> TextTable:
    """Keep the rows that have a time and pass the filter."""
    last_column = max(columns.values())
    time_s = table.seconds(last_column)
    marked = np.any([~np.isnan(table.seconds(column)) for column in columns.values()], axis=0)
    if table.find(_CYCLE) is None:  # Cycle numbers show a missing breath, whose time is unscored.
        _check_all_timed(table.select(~marked))
    table, time_s = table.select(marked), time_s[marked]
    attributes = {
        name: [row[column] for row in table.rows]
        for column, name in enumerate(table.names)
        if column not in columns.values() and _key_of(name) not in {*_LOG_COLUMNS, *_PEAKS, _CYCLE}
    }
    keep = choose_marks(attributes, time_s, mark_filter)
    table = table.select(keep)
    time_s = _unwrap_midnight(time_s[keep], table.texts(last_column))
    if any(map(_is_log_column, table.names)):
        _check_one_session(table, time_s)
    if not mark_filter.group:
        _check_single_list(table, time_s)
    return table


def _check_all_timed(untimed: TextTable) -> None:
    """Refuse a row that has a volume or an inspiratory time, but no time."""
    measured = [column for column, name in enumerate(untimed.names) if _is_log_column(name)]
    for line, row in zip(untimed.lines, untimed.rows, strict=True):
        if any(is_value(row[column]) and not is_missing(row[column]) for column in measured):
            raise Unreadable(f"line {line} has a breath with no time. Correct it or delete it.")


def _check_one_session(table: TextTable, time_s: Floats) -> None:
    """Refuse the log of a monitor that restarted, whose two runs would be sorted into each other.

    A monitor logs its breaths in order. Rows that are out of order are read only if cycle numbers
    show that someone sorted them, or if they have no measurement, as marks that were added later.
    """
    cycle = table.find(_CYCLE)
    logged = [at for at, name in enumerate(table.names) if _is_log_column(name) or at == cycle]
    first_rows: dict[tuple[str, ...], int] = {}
    for at, row in enumerate(table.rows):
        if any(row[column] for column in logged) and not np.isnan(time_s[at]):
            first_rows.setdefault(tuple(row), at)  # A row that is listed twice counts once.
    rows = np.array(list(first_rows.values()), dtype=int)
    cycles = table.numbers(cycle)[rows]
    steps = np.diff(time_s[rows])
    back = steps < 0 if np.sum(steps < 0) <= len(steps) / 2 else steps > 0  # Or the newest first.
    by_time = np.lexsort((cycles, time_s[rows]))
    cycle_steps = np.diff(cycles[by_time])
    if (cycle_steps > 0).all() or not (back.any() or (cycle_steps <= 0).any()):
        return
    at = rows[np.argmax(back) + 1] if back.any() else rows[by_time[np.argmax(cycle_steps <= 0) + 1]]
    raise Unreadable(
        f"its {'times' if back.any() else 'cycle numbers'} start again at line {table.lines[at]}, "
        "as when a monitor restarts. Save each run as a file of its own, or correct a wrong time."
    )


def _check_single_list(table: TextTable, time_s: Floats) -> None:
    """Refuse lists that were pasted under each other."""
    firsts = np.r_[0, np.flatnonzero(np.diff(time_s) < 0) + 1]
    lengths = np.diff(firsts, append=len(time_s))
    if len(firsts) < 2 or min(np.median(lengths), np.sort(lengths)[-2]) < _MIN_LIST_ROWS:
        return
    if groups_overlap(np.repeat(firsts, lengths), time_s):
        raise Unreadable(
            f"its times start again at line {table.lines[firsts[1]]}, as if it held several "
            "lists. Keep one of them, or sort the rows if they are all one patient's breaths."
        )


def _unwrap_midnight(time_s: Floats, cells: list[str]) -> Floats:
    """Make times of day with no date keep rising where they pass midnight."""
    stamp = next(filter(is_clock, cells), "")
    if not is_time_of_day(stamp) or has_date(stamp):
        return time_s
    known, running_s = ~np.isnan(time_s), time_s.copy()
    running_s[known] = np.unwrap(time_s[known], period=DAY_S)
    return running_s


def _read_times(
    table: TextTable, columns: dict[str, int], recording: Recording | None
) -> dict[str, Floats]:
    """Read columns of times in seconds. Times of day go on the clock of `recording`, if given."""
    cells = [row[column] for row in table.rows for column in columns.values()]
    first = next((index for index, cell in enumerate(cells) if not is_missing(cell)), None)
    if first is None or not is_time_of_day(cells[first]):
        return {name: table.seconds(column) for name, column in columns.items()}
    time_s = _unwrap_midnight(table.clock_times(list(columns.values())).reshape(-1), cells)
    if recording is not None and recording.zero_time:
        by_clock_s = place_by_clock(time_s - time_s[first], cells[first], recording)
        time_s = pick_interpretation(
            [by_clock_s] if has_date(cells[first]) else [by_clock_s, time_s],
            recording,
            "its times fit the recording both as times of day and as time since its start. "
            "Give them in seconds, or with dates.",
        )
    return dict(zip(columns, time_s.reshape(-1, len(columns)).T, strict=True))


def _key_of(name: str) -> str:
    """Return a column's name without its case, punctuation and unit."""
    return Label.of(name).key


def _is_log_column(name: str) -> bool:
    """Whether a column has inspiratory times or volumes. `TI (Ohm)` and `VE (L/min)` do not."""
    unit = Label.of(name).unit
    unit_fits = unit.seconds or _unit_text(name) in _ML_IN or not unit.is_known
    return _key_of(name) in _LOG_COLUMNS and bool(unit_fits)


def _unit_text(name: str) -> str:
    return Label.of(name).unit.text.lower().replace(" ", "")


def _durations(table: TextTable, keys: tuple[str, ...]) -> Floats:
    """Read a column of durations in seconds. With no unit, their size tells s from ms."""
    column = table.find(*keys)
    values = table.seconds(column)
    values[values < 0] = np.nan
    unitless = column is not None and not Label.of(table.names[column]).unit
    return values / 1000 if unitless and _median(values, 0.0) > 30 else values


def _inspiratory_times(table: TextTable, time_s: Floats) -> Floats:
    """Return how long each inspiration lasted. Where it was not logged, use the log's median."""
    inspiration_s = _durations(table, _INSPIRATORY_TIME)
    inspiration_s[inspiration_s <= 0] = np.nan
    median_s = _median(inspiration_s, _DEFAULT_INSPIRATION_S)
    if not 0.1 <= median_s <= _LONGEST_INSPIRATION_S:
        raise Unreadable(
            f"its inspirations last about {median_s:g} s. Check the unit in that column's name."
        )
    inspiration_s[inspiration_s > _LONGEST_INSPIRATION_S] = np.nan  # A code, such as 999.
    # A quick breath is taken to spend at most half the time to its neighbour on inspiration.
    gaps_s = np.abs(np.diff(time_s, prepend=-np.inf, append=np.inf))
    gaps_s[gaps_s == 0] = np.inf  # A row that is listed twice.
    assumed_s = np.fmin(median_s, np.fmin(gaps_s[:-1], gaps_s[1:]) / 2)
    return np.where(np.isnan(inspiration_s), assumed_s, inspiration_s)


def _read_volumes(table: TextTable, keys: tuple[str, ...]) -> Floats | None:
    """Read the first column with one of `keys` in mL. With no unit, size tells mL from L."""
    for key in keys:
        for column, name in enumerate(table.names):
            unit = "l" if _key_of(name) == f"{key}l" else _unit_text(name)
            if _key_of(name) in (key, f"{key}l") and (unit in _ML_IN or not unit):
                values = _measured_sizes(table.numbers(column))
                in_litres = np.nanmax(values, initial=0.0) < 3
                volumes_ml = values * _ML_IN.get(unit, 1000.0 if in_litres else 1.0)
                if key not in _MOST_OF_TIDAL or _is_per_breath(table, name, volumes_ml):
                    return volumes_ml
    return None


def _measured_sizes(volumes: Floats) -> Floats:
    """Return volumes without their sign, and with NaN for the codes of those not measured.

    What leaves may be logged as negative, but then throughout. Among positive volumes, a negative
    number that is rare or never changes is a code.
    """
    volumes = np.where((np.abs(volumes) >= _LEAST_CODE) | (volumes == -999), np.nan, volumes)
    negative, positives = volumes[volumes < 0], np.sum(volumes > 0)
    is_outflow = not positives or (len(negative) > positives and np.ptp(negative) > 0)
    sizes = -volumes if is_outflow else volumes
    return np.where(sizes >= 0, np.abs(sizes), np.nan)


def _is_per_breath(table: TextTable, name: str, volumes_ml: Floats) -> bool:
    """Whether `VE` or `VI` is one breath's volume, and not a minute's. Refuse if nothing tells."""
    usual_ml = _median(volumes_ml[volumes_ml > 0], _TIDAL_ML[0])
    if _ML_IN.get(_unit_text(name)) == 1 and usual_ml <= _TIDAL_ML[1]:
        return True
    for key in (*_TIDAL, *_EXPIRED, *_INSPIRED):
        if key not in _MOST_OF_TIDAL and (tidal_ml := _read_volumes(table, (key,))) is not None:
            ratio = usual_ml / _median(tidal_ml[tidal_ml > 0], usual_ml)
            most = _MOST_OF_TIDAL[_key_of(name)[:2] if usual_ml <= _TIDAL_ML[1] else "ve"]
            return 0.1 <= ratio <= most
    if not _TIDAL_ML[0] <= usual_ml <= _TIDAL_ML[1]:
        raise Unreadable(
            f"its column '{name}' may be the volume of a breath or of a minute. Call it "
            "'Vte (mL)' or 'Vti (mL)' for a breath, or give it the unit L/min."
        )
    return True


def _median(values: Floats, default: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else default


def onsets_or_default(log: Reference) -> Floats:
    """Return the inspiration onsets, at `_DEFAULT_INSPIRATION_S` before each peak if unknown."""
    return log.peak_s - _DEFAULT_INSPIRATION_S if log.inspiration_s is None else log.inspiration_s


def _unlogged_spans(table: TextTable, log: Reference) -> Floats:
    """Return the spans that a log does not cover: before it, after it, and its interruptions."""
    if not len(log):
        return np.array([[-np.inf, np.inf]])
    order = np.argsort(log.peak_s)
    peak_s = log.peak_s[order]
    onset_s = onsets_or_default(log)[order]
    cycle_end_s = peak_s + (_durations(table, _EXPIRATORY_TIME) + _durations(table, _PAUSE))[order]
    paused = onset_s[1:] - cycle_end_s[:-1] > _LONGEST_UNLOGGED_S
    paused |= np.diff(peak_s) > _LONGEST_CYCLE_S
    rows_missing = np.diff(table.numbers(table.find(_CYCLE))[order]) > 1
    between_s = np.c_[np.r_[-np.inf, peak_s + _LOG_MARGIN_S], np.r_[onset_s, np.inf]]
    return merge_spans(between_s[np.r_[True, paused | rows_missing, True]])
