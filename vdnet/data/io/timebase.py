"""An evenly sampled signal, from a column of values with times or from blocks of samples."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vdnet.data.io.channels import Signal, no_rate_error
from vdnet.data.io.files import Unreadable, check_duration, check_samples
from vdnet.data.io.names import Label
from vdnet.data.io.time_grid import check_gaps, fit_timing, typical_step
from vdnet.errors import warn
from vdnet.recording import MIN_FS_HZ, Floats
from vdnet.units import Unit

_FASTEST_WITHOUT_UNIT_HZ = 5000.0
_SINCE_1970_S = (9e8, 4e9)
"""1998 to 2096: a stamp that is only such a date in ms, µs or ns is in that unit."""
_INSPECTED_ROWS = 2**19
_MAX_MIXED_SIGNALS = 4
"""More rows than this may span a whole compression under one rounded stamp."""
_MIXED_SPREAD = 10
"""Within a stamp, white noise ranges about 4 times as far as its mean moves, at the most."""
_SPARSE = 0.1
"""A column is sparse if an empty cell follows more than this share of its values."""
_OVERLAP_S = 2.0
"""Blocks that overlap by less than this are taken to be stamped roughly."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column that gives the times of the rows, or if `is_counter` their sample numbers."""

    name: str
    unit: str
    values: Floats
    is_counter: bool = False
    fastest_hz: float = _FASTEST_WITHOUT_UNIT_HZ
    """Without a stated unit, a higher rate is a sign that the stamps are not in seconds."""

    def unit_s(self, fs: float | None) -> float:
        """The seconds in one of its units. Without a stated unit: seconds, or what fits `fs`."""
        start = _first_values(self.values)
        stamped = np.flatnonzero(~np.isnan(start))
        known = start[stamped]
        unit = Label.of(self.name, self.unit).unit
        if unit.seconds:
            # `8 ms` above 0, 1, 2 is their unit, and above 0, 8, 16 it is their step.
            is_step = len(known) > 1 and math.isclose(
                np.median(np.diff(known)), unit.multiple, rel_tol=0.2
            )
            return unit.seconds / unit.multiple if is_step else unit.seconds
        for unit_s in (1e-3, 1e-6, 1e-9):
            if len(known) and _SINCE_1970_S[0] < known[0] * unit_s < _SINCE_1970_S[1] < known[0]:
                return unit_s
        rising = known[::-1] if _falls(known) else known
        step = typical_step(rising) / float(np.median(np.diff(stamped)))
        if fs is not None:
            units_s = [1 / fs] if self.is_counter else [1.0, 1e-3, 1e-6, 1e-9, 60.0, 86400.0]
            fitting = [unit_s for unit_s in units_s if 0.6 < step * unit_s * fs < 1.6]
            if fitting or step == 1:
                return fitting[0] if fitting else 1 / fs
        if not 0.99 * MIN_FS_HZ <= 1 / step <= self.fastest_hz:
            # Spreadsheets keep times as days, and pandas writes its durations to them so.
            in_days = 0.99 * MIN_FS_HZ <= 1 / (step * 86400) <= self.fastest_hz
            raise Unreadable(
                f"its time column '{self.name}' advances by {step:.3g} a row, which as seconds is "
                f"{1 / step:.3g} Hz. If it is not in seconds, put the unit in its name, as in "
                f"'Time [{'days' if in_days else 'ms'}]', or give the sampling rate with --fs."
            )
        return 1.0


def looks_like_time(values: Floats) -> bool:
    """Whether a column with no name rises as steadily as only time or a row number does."""
    values = _first_values(values)
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2 or np.mean(steps < 0) > 0.001 or not (steps > 0).any():
        return False
    return bool(np.mean(steps > 0) > 0.5 or np.sum(steps > 0) > 20)


def counts_rows(values: Floats) -> bool:
    """Whether a column goes up by one with each row."""
    return looks_like_time(values) and bool(np.nanmedian(np.diff(_first_values(values))) == 1)


def evenly_sampled(values: Floats, stamps: Stamps | None, fs: float | None, where: str) -> Signal:
    """The signal that a column of values gives on an even grid.

    Args:
        values: One value for each row, NaN where there is none.
        stamps: The times of the rows. Without them, the rows follow each other at `fs`.
        fs: The sampling rate that the file states or the user gave, if any.
        where: The file's name, for warnings.
    """
    if stamps is not None:
        is_empty = np.isnan(stamps.values).all()
        if is_empty or (fs and np.ptp(stamps.values) == 0):
            stamps = None
    sparse = is_sparse(values)
    if stamps is None or stamps.is_counter:
        if fs is None:
            raise no_rate_error()
        if stamps is None and not sparse:
            return Signal(values, fs)
        rows = np.arange(len(values)) if stamps is None else stamps.values
        time_s = (rows - np.nanmin(rows)) / fs
    else:
        unit_s = stamps.unit_s(fs)
        time_s = stamps.values if unit_s == 1 else stamps.values * unit_s

    time_s, values = _timed_rows(time_s, values)
    if sparse:
        time_s, values = time_s[~np.isnan(values)], values[~np.isnan(values)]
    if len(values) < 2:
        raise Unreadable("it has fewer than two samples. Export the whole recording.")
    if _falls(time_s):
        time_s, values = time_s[::-1], values[::-1]
    _check_one_signal(time_s[:_INSPECTED_ROWS], values[:_INSPECTED_ROWS])
    timing = fit_timing(time_s)
    del time_s
    if not timing.is_even:
        warn(f"{where}: the time stamps are uneven; interpolated to {timing.fs:.6g} Hz.")
    return timing.signal(values)


def _check_one_signal(time_s: Floats, values: Floats) -> None:
    """Refuse the rows of several signals or subjects, which would be read as one faster signal.

    Rows that share a stamp because it is rounded differ no more from each other than from the rows
    of the next stamp. Rows of different signals do.
    """
    firsts = np.flatnonzero(np.r_[True, np.diff(time_s) != 0])
    sizes = np.diff(firsts, append=len(values))
    means = np.add.reduceat(values, firsts) / sizes
    ranges = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    shared = (sizes > 1) & (sizes <= _MAX_MIXED_SIGNALS) & np.isfinite(means)
    if shared.sum() < max(20, len(firsts) / 100):
        return
    if ranges[shared].mean() > _MIXED_SPREAD * np.abs(np.diff(means[shared])).mean():
        raise Unreadable(
            "rows with the same time hold quite different values, so they seem to come from "
            "several signals or subjects. Save each in a column or a file of its own."
        )


def is_sparse(values: Floats) -> bool:
    """Whether a column fills only some rows, having a slower rate of its own."""
    filled = ~np.isnan(values)
    return bool(np.sum(filled[:-1] & ~filled[1:]) > max(_SPARSE * filled.sum(), 10))


def same_rate(fs: float, other: float) -> bool:
    """Whether two sampling rates agree to within 1 %."""
    return math.isclose(fs, other, rel_tol=0.01)


def warn_of_stated_rate(found: float, stated: float, where: str) -> None:
    """Warn if the rate that a file states is not that of its time stamps, which are used."""
    if not same_rate(found, stated):
        warn(
            f"{where}: it states a rate of {stated:g} Hz, but its time stamps give {found:g} Hz. "
            "Going by the stamps; if they are wrong, remove them."
        )


def check_rate(found: float, given: float | None) -> None:
    """Refuse a rate from the user that the file contradicts: one of the two is wrong."""
    if given is not None and not same_rate(found, given):
        raise Unreadable(f"it is sampled at {found:g} Hz, but --fs says {given:g}. Leave out --fs.")


def _first_values(values: Floats) -> Floats:
    """Enough of a column, from its first value on, to tell what it is."""
    first = int(np.argmin(np.isnan(values))) if len(values) else 0
    return values[first : first + _INSPECTED_ROWS]


def _falls(stamps: Floats) -> bool:
    """Whether the rows are sorted with the newest first."""
    if len(stamps) < 2 or stamps[0] <= stamps[-1]:
        return False
    steps = np.diff(stamps)
    return bool((steps <= 0).all() and (steps < 0).sum() > 2)


def _timed_rows(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The rows that are not blank. A sample with no stamp gets the time between its neighbours."""
    if not np.isnan(time_s).any():
        return time_s, values
    keep = ~(np.isnan(time_s) & np.isnan(values))
    time_s, values = time_s[keep], values[keep]
    stamped = np.flatnonzero(~np.isnan(time_s))
    rows = np.arange(len(time_s))
    step_s = np.median(np.diff(time_s[stamped]) / np.diff(stamped)) if len(stamped) > 1 else 0.0
    beyond = rows - np.clip(rows, stamped[0], stamped[-1])
    return np.interp(rows, stamped, time_s[stamped]) + beyond * step_s, values


def join_in_one_unit(blocks_with_units: Sequence[tuple[str, Signal]]) -> Signal:
    """One signal from pairs of a unit and a block, converted to the unit of the first."""
    first = Unit.of(blocks_with_units[0][0]) if blocks_with_units else Unit()
    blocks = []
    for declared, block in blocks_with_units:
        unit = Unit.of(declared)
        convertible = (unit.ohms and first.ohms) or (unit.mmhg and first.mmhg)
        if not convertible and unit.text.casefold() != first.text.casefold():
            raise Unreadable(
                f"a signal changes its unit from '{first.text}' to '{unit.text}' at "
                f"{block.start_s:.10g} s. Export the two parts one by one."
            )
        factor = (unit.ohms or unit.mmhg or 1.0) / (first.ohms or first.mmhg or 1.0)
        blocks.append(block if factor == 1 else replace(block, samples=block.samples * factor))
    return join_blocks(blocks)


def join_blocks(blocks: Sequence[Signal], jitter_s: float = 0.0) -> Signal:
    """One signal from blocks, each at its start time, with NaN between them.

    A block that starts within `jitter_s` of the end of the one before follows on it directly.
    """
    blocks = sorted((block for block in blocks if len(block.samples)), key=lambda b: b.start_s)
    if not blocks:
        return Signal(np.empty(0), np.nan)
    lengths: Counter[float] = Counter()
    for block in blocks:
        if not (0 < block.fs < np.inf and np.isfinite(block.start_s)):
            raise ValueError(f"a block starts at {block.start_s} s with a rate of {block.fs} Hz")
        lengths[block.fs] += len(block.samples)
    fs, start_s = lengths.most_common(1)[0][0], blocks[0].start_s
    duration_s = max(block.start_s + len(block.samples) / block.fs for block in blocks) - start_s
    check_duration(duration_s)
    check_gaps(np.array([(b.start_s, b.start_s + len(b.samples) / b.fs) for b in blocks]), fs)
    check_samples(duration_s * fs)
    samples = np.full(round((duration_s + jitter_s) * fs) + 3, np.nan)
    end = length = 0
    for block in blocks:
        first = round((block.start_s - start_s) * fs)
        first = end if abs(first - end) <= jitter_s * fs else first
        values = block.samples
        if block.fs != fs:
            places = np.arange(round(len(values) * fs / block.fs)) * block.fs / fs
            values = np.interp(places, np.arange(len(values)), values)
        end = first + len(values)
        # A block may overlap what is placed already only if it repeats that.
        overlaps = length - first > _OVERLAP_S * fs
        if overlaps and np.sum(np.abs(samples[first:end] - values) > 0) > _OVERLAP_S * fs:
            raise Unreadable(
                f"it has two different signals for the time from {block.start_s:.10g} s. If it "
                "holds several recordings, export them one by one."
            )
        np.copyto(samples[first:end], values, where=~np.isnan(values))
        length = max(length, end)
    return Signal(samples[:length], fs, start_s)
