"""The columns of a flow monitor's or a ventilator's log: durations, volumes and cycle numbers."""

from __future__ import annotations

import numpy as np

from vdnet.io.files import Unreadable
from vdnet.io.names import Label
from vdnet.recording import Floats, Reference, merge_spans
from vdnet.references.text_table import TextTable

DEFAULT_INSPIRATION_S = 1.0
"""The inspiratory time that is assumed where a log has none. It is what the guidelines ask."""

# The keys (see `Label.key`) that each column can have.
INSPIRATORY_TIME = ("ti", "tinsp", "insptime", "inspiratorytime", "inspirationtime")
EXPIRATORY_TIME = ("te", "texp", "exptime", "expiratorytime", "expirationtime")
_PAUSE = ("tp",)
INSPIRED = ("vi", "vti", "vinsp", "inspired", "inspiredvolume", "inspiratoryvolume")
EXPIRED = ("vte", "ve", "vexp", "expired", "expiredvolume", "expiratoryvolume")
TIDAL = ("vt", "tv", "tidalvolume", "volume")
CYCLE = "cyclenumber"
_VOLUMES = (*INSPIRED, *EXPIRED, *TIDAL)
LOG_COLUMNS = {*INSPIRATORY_TIME, *_VOLUMES, *(f"{key}l" for key in _VOLUMES)}
"""The names of columns that make a table a log. In `vt_l`, the unit is part of the key."""
_ML_IN = {"ml": 1.0, "cc": 1.0, "l": 1000.0}
_LOG_MARGIN_S = 1.0
"""How long scoring goes on after a log's last peak, so that its detection still counts."""
_LONGEST_UNLOGGED_S = 30.0
"""A longer gap between the end of one cycle and the next means that the monitor was paused."""


def key_of(name: str) -> str:
    """Return a column's name without its case, punctuation and unit."""
    return Label.of(name).key


def is_log_column(name: str) -> bool:
    """Whether a column has inspiratory times or volumes. `TI (Ohm)` and `VE (L/min)` do not."""
    unit = Label.of(name).unit
    unit_fits = unit.seconds or _unit_text(name) in _ML_IN or not unit.is_known
    return key_of(name) in LOG_COLUMNS and bool(unit_fits)


def _unit_text(name: str) -> str:
    return Label.of(name).unit.text.lower().replace(" ", "")


def _durations(table: TextTable, keys: tuple[str, ...]) -> Floats:
    """Read a column of durations in seconds. With no unit, their size tells s from ms."""
    column = table.find(*keys)
    values = table.seconds(column)
    unitless = column is not None and not Label.of(table.names[column]).unit
    return values / 1000 if unitless and _median(values, 0.0) > 30 else values


def inspiratory_times(table: TextTable, time_s: Floats) -> Floats:
    """Return how long each inspiration lasted. Where it was not logged, use the log's median."""
    inspiration_s = _durations(table, INSPIRATORY_TIME)
    inspiration_s[inspiration_s <= 0] = np.nan
    median_s = _median(inspiration_s, DEFAULT_INSPIRATION_S)
    if not 0.1 <= median_s <= 10:
        raise Unreadable(
            f"its inspirations last about {median_s:g} s. Check the unit in that column's name."
        )
    # A quick breath is taken to spend at most half the time to its neighbour on inspiration.
    gaps_s = np.abs(np.diff(time_s, prepend=-np.inf, append=np.inf))
    gaps_s[gaps_s == 0] = np.inf  # A row that is listed twice.
    assumed_s = np.fmin(median_s, np.fmin(gaps_s[:-1], gaps_s[1:]) / 2)
    return np.where(np.isnan(inspiration_s), assumed_s, inspiration_s)


def read_volumes(table: TextTable, keys: tuple[str, ...]) -> Floats | None:
    """Read the first column with one of `keys` in mL. With no unit, size tells mL from L."""
    for key in keys:
        for column, name in enumerate(table.names):
            unit = "l" if key_of(name) == f"{key}l" else _unit_text(name)
            if key_of(name) in (key, f"{key}l") and (unit in _ML_IN or not unit):
                values = np.abs(table.numbers(column))  # What leaves may be logged as negative.
                in_litres = np.nanmax(values, initial=0.0) < 3
                return values * _ML_IN.get(unit, 1000.0 if in_litres else 1.0)
    return None


def _median(values: Floats, default: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else default


def onsets_or_default(log: Reference) -> Floats:
    """Return the inspiration onsets, at `DEFAULT_INSPIRATION_S` before each peak if unknown."""
    return log.peak_s - DEFAULT_INSPIRATION_S if log.inspiration_s is None else log.inspiration_s


def unlogged_spans(table: TextTable, log: Reference) -> Floats:
    """Return the spans that a log does not cover: before it, after it, and its interruptions."""
    if not len(log):
        return np.array([[-np.inf, np.inf]])
    order = np.argsort(log.peak_s)
    peak_s = log.peak_s[order]
    onset_s = onsets_or_default(log)[order]
    cycle_end_s = peak_s + (_durations(table, EXPIRATORY_TIME) + _durations(table, _PAUSE))[order]
    paused = onset_s[1:] - cycle_end_s[:-1] > _LONGEST_UNLOGGED_S
    rows_missing = np.diff(table.numbers(table.find(CYCLE))[order]) > 1
    between_s = np.c_[np.r_[-np.inf, peak_s + _LOG_MARGIN_S], np.r_[onset_s, np.inf]]
    return merge_spans(between_s[np.r_[True, paused | rows_missing, True]])
