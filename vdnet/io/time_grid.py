"""Putting samples on one even grid, with NaN in the gaps, so that no later time shifts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vdnet.io.channels import Signal
from vdnet.io.files import Unreadable, check_samples
from vdnet.recording import MAX_DURATION_S, Bools, Floats, Ints

_JITTER_S = 0.03
"""How far a stamp may lie from its place on the grid and still be taken as noise."""
_BACKWARDS_S = 0.05
_BURST_S = 0.0009
_LATTICE_TOLERANCE = 0.3
_COARSE_ROWS = 4
_EXACT = 0.02
"""The drift over a whole recording, in samples, that counts as none."""
_BLOCK_ROWS = 2**18
_LONG_ROWS = 2**20
"""From here on, a fit that needs a dozen copies of the stamps is the last resort."""


def check_duration(duration_s: float) -> None:
    if not duration_s <= MAX_DURATION_S:
        hours, limit_h = duration_s / 3600, MAX_DURATION_S / 3600
        digits = next((n for n in range(1, 6) if round(hours, n) > limit_h), 6)
        raise Unreadable(
            f"its times span {hours:,.{digits}f} h, and the limit is {limit_h:.0f} h. "
            "Look for a wrong time stamp or unit, or split it."
        )


@dataclass(frozen=True, eq=False)
class Timing:
    """Where rows lie on a grid of `fs`. `places` are whole numbers unless the rows are uneven."""

    fs: float
    start_s: float
    places: Floats | Ints
    gaps: Bools

    @property
    def even(self) -> bool:
        return self.places.dtype.kind == "i"

    def signal(self, values: Floats) -> Signal:
        check_samples(float(self.places[-1]))
        count = round(self.places[-1]) + 1
        if self.even and not self.gaps.any():
            samples = values
        elif self.even:
            samples = np.full(count, np.nan)
            for part in _parts(len(values)):
                samples[self.places[part].astype(np.intp)] = values[part]
        else:
            grid = np.arange(count)
            samples = np.interp(grid, self.places, values)
            before = np.clip(np.searchsorted(self.places, grid) - 1, 0, len(self.gaps) - 1)
            samples[self.gaps[before] & (grid > self.places[before])] = np.nan
        return Signal(samples, self.fs, self.start_s)


def typical_step(stamps: Floats) -> float:
    """The time from one row to the next, roughly, whatever the rounding and the gaps."""
    if len(stamps) < 2:
        raise Unreadable("it holds only one sample. Export the whole recording.")
    ticks, rows = _ticks(stamps)
    if len(ticks) < 2:
        raise Unreadable("its time stamps do not advance. Remove that column and give --fs.")
    return float(np.median(np.diff(ticks) / rows[:-1]))


def fit_timing(stamps_s: Floats) -> Timing:
    """Find the even sampling behind time stamps that may be rounded, jittered or interrupted."""
    check_duration(float(np.ptp(stamps_s)))
    start_s = round(float(stamps_s[0]), 9) + 0.0
    for gap_s, noise_s in _allowances(stamps_s):
        if steady := _fit_steady(stamps_s, start_s, gap_s, noise_s):
            return steady

    time_s = stamps_s - start_s
    steps_s = np.diff(time_s)
    rough_s = typical_step(time_s)
    check_forwards(stamps_s, max(_BACKWARDS_S, 2 * rough_s))

    ticks_s, rows = _ticks(time_s)
    advance_s = np.diff(ticks_s)
    explained_s = rough_s * (1.5 * np.maximum(rows[:-1], rows[1:]) + 2)
    jumps = advance_s > np.maximum(explained_s, _JITTER_S)
    gaps = np.zeros(len(steps_s), dtype=bool)
    gaps[np.cumsum(rows)[:-1][jumps] - 1] = True
    advance_s[jumps] = 0.0
    resolution_s = np.repeat(np.maximum(np.r_[advance_s, 0], np.r_[0, advance_s]), rows)
    # Where many rows share a stamp, only those at which it changes tell their time exactly.
    telling = np.ones(len(time_s), dtype=bool)
    if np.median(rows) >= _COARSE_ROWS:
        changes = np.zeros(len(time_s), dtype=bool)
        changes[np.cumsum(rows)[:-1][~jumps]] = True
        telling = changes if np.any(~jumps[1:] & ~jumps[:-1]) else telling
    fs, places, error_s = _fit_stretches(time_s, gaps, telling)

    # Stamps in exact multiples of one step show single lost or repeated rows, unless the odd
    # steps come so regularly that they are only rounding.
    multiples = steps_s / rough_s
    whole = np.round(multiples)
    odd = (whole != 1) & ~gaps
    exact = np.abs(multiples - whole)[~gaps].max() < _LATTICE_TOLERANCE
    if exact and odd.any() and np.mean(whole < 1) < 0.02 and whole.min() >= 0:
        rounded = odd.sum() >= 5 and np.mean(error_s > 0.6 * resolution_s) < 0.01
        if not rounded:
            gaps |= odd
            fs, places, error_s = _fit_stretches(time_s, gaps, telling)

    if np.all(error_s <= np.maximum(max(_JITTER_S, 1.5 / fs), 1.05 * resolution_s)):
        return Timing(fs, start_s, places, gaps)
    within = np.arange(len(time_s)) - np.repeat(np.cumsum(rows) - rows, rows)
    spacing_s = np.minimum(np.r_[np.diff(ticks_s) / rows[:-1], np.inf], 1.5 / fs)
    spread_s = np.repeat(ticks_s, rows) + within * np.repeat(spacing_s, rows)
    return Timing(fs, start_s, spread_s * fs, gaps)


def _parts(count: int) -> Iterator[slice]:
    return (slice(at, min(at + _BLOCK_ROWS, count)) for at in range(0, count, _BLOCK_ROWS))


def _allowances(stamps_s: Floats) -> Iterator[tuple[float, float]]:
    """Pairs of the step that is a gap and the error that is noise, strictest first.

    A short recording must be exact and unbroken, since the full fit costs it little.
    """
    if len(stamps_s) <= _LONG_ROWS:
        yield np.inf, 0.005 * (stamps_s[-1] - stamps_s[0]) / max(len(stamps_s) - 1, 1)
        return
    rough_s = typical_step(stamps_s[:_BLOCK_ROWS])
    yield 1.75 * rough_s, 0.4 * rough_s
    tick_s = rough_s * float(np.median(_ticks(stamps_s[:_BLOCK_ROWS])[1]))
    yield max(1.5 * tick_s + 2 * rough_s, _JITTER_S), max(1.5 * rough_s, 1.05 * tick_s, _JITTER_S)


def _fit_steady(stamps_s: Floats, start_s: float, gap_s: float, noise_s: float) -> Timing | None:
    """The timing of rows that keep to one rate between their gaps, with no copy of the stamps."""
    count = len(stamps_s)
    gaps = np.zeros(count - 1, dtype=bool)
    for part in _parts(count - 1):
        gaps[part] = stamps_s[1:][part] - stamps_s[part] > gap_s
    if not noise_s > 0 or gaps.mean() > 0.01:
        return None
    firsts = np.r_[0, np.flatnonzero(gaps) + 1]
    sizes = np.diff(firsts, append=count)
    first, steps = firsts[sizes.argmax()], sizes.max() - 1
    step_s = float(stamps_s[first + steps] - stamps_s[first]) / steps
    if not step_s > 0:
        return None

    def offsets(part: slice) -> tuple[Ints, Ints, Floats]:
        """Each row, its stretch, and when the stretch began by that row's stamp."""
        rows = np.arange(part.start, part.stop)
        stretch = np.searchsorted(firsts, rows, side="right") - 1
        return rows, stretch, stamps_s[part] - start_s - (rows - firsts[stretch]) * step_s

    began_s = sum(np.bincount(*offsets(part)[1:], len(firsts)) for part in _parts(count)) / sizes
    fs = _roundest_rate(step_s, max(noise_s, _EXACT * step_s) / (steps + 1))
    began_s_at_fs = began_s + (sizes - 1) / 2 * (step_s - 1 / fs)
    shifts = np.round((began_s_at_fs - began_s_at_fs[0]) * fs).astype(np.int64) - firsts
    if np.any(np.diff(shifts) < 0):
        return None
    check_samples(count + shifts[-1])
    places = np.empty(count, np.int32)
    for part in _parts(count):
        rows, stretch, implied_s = offsets(part)
        if not np.abs(implied_s - began_s[stretch]).max() < noise_s:
            return None
        places[part] = rows + shifts[stretch]
    return Timing(fs, start_s, places, gaps)


def check_forwards(stamps_s: Floats, slack_s: float) -> None:
    latest_s = np.maximum.accumulate(stamps_s)
    if len(back := np.flatnonzero(latest_s - stamps_s > slack_s)):
        raise Unreadable(
            f"time runs backwards, from {latest_s[back[0]]:.10g} s to {stamps_s[back[0]]:.10g} s. "
            "Correct that stamp, sort the rows by time, or split the file there."
        )


def _ticks(stamps: Floats) -> tuple[Floats, Ints]:
    """The distinct stamps, and how many rows share each. Rows sent in a burst share one."""
    rising = np.maximum.accumulate(stamps)
    lag = min(max(len(rising) // 4, 1), 1000)
    mean_step = np.median(rising[lag:] - rising[:-lag]) / lag if len(rising) > lag else 0.0
    steps = np.diff(rising)
    burst = min(mean_step / 5, _BURST_S)
    burst = burst if np.mean(steps < burst) > 0.5 and mean_step < 0.2 else 0.0
    firsts = np.flatnonzero(np.r_[True, steps > burst])
    return rising[firsts], np.diff(firsts, append=len(rising))


def _roundest_rate(step_s: float, slack_s: float) -> float:
    """The rate with the fewest decimals whose step the stamps cannot tell from `step_s`."""
    rates = (round(1 / step_s, digits) for digits in range(7))
    return next((fs for fs in rates if fs and abs(1 / fs - step_s) <= slack_s), 1 / step_s)


def _fit_stretches(time_s: Floats, gaps: Bools, telling: Bools) -> tuple[float, Ints, Floats]:
    """One rate for all stretches between gaps: it, each row's place, and each stamp's error.

    The rate is fitted to the `telling` rows.
    """
    stretch = np.r_[0, np.cumsum(gaps)]
    row = np.arange(len(time_s))

    def centred(values: Floats | Ints, among: Ints) -> Floats:
        return values - (np.bincount(among, values) / np.bincount(among).clip(1))[among]

    rows, rows_s = (centred(values[telling], stretch[telling]) for values in (row, time_s))
    step_s = float(np.sum(rows * rows_s) / np.sum(rows * rows))
    if not step_s > 0:
        raise Unreadable("its time stamps show no steady rate. Remove that column and give --fs.")
    least_s = step_s * (_EXACT if telling.all() else 1)
    slack_s = max(least_s, 0.5 * float(np.std(rows_s - step_s * rows)))
    fs = _roundest_rate(step_s, slack_s / np.bincount(stretch).max())
    offsets_s = time_s - row / fs
    error_s = centred(offsets_s, stretch)
    offsets_s -= error_s
    places = row + np.round((offsets_s - offsets_s[0]) * fs).astype(np.int64)
    return fs, np.maximum.accumulate(places), np.abs(error_s)
