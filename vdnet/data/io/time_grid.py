"""The even grid that time stamps lie on. Gaps become NaN, so that no later time shifts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vdnet.data.io.channels import Signal
from vdnet.data.io.files import Unreadable, check_duration, check_samples
from vdnet.recording import Bools, Floats, Ints

_JITTER_S = 0.03
"""How far a stamp may lie from its place on the grid and still be taken as noise."""
_BACKWARDS_S = 0.05
_BURST_S = 0.0009
"""Stamps closer than this may belong to rows that were sent in one burst."""
_MULTIPLE_TOLERANCE = 0.3
_COARSE_ROWS = 4
"""Stamps count as coarse if this many rows share each."""
_NEGLIGIBLE_DRIFT = 0.02
"""The drift over a whole recording, in samples, that counts as none."""
_BLOCK_ROWS = 2**18
_LONG_ROWS = 2**20
"""From here on, a fit that needs a dozen copies of the stamps is the last resort."""
_LOST_PER_RECORDED = 100
_ANY_LOST_S, _ANY_LOST_SAMPLES = 6 * 3600.0, 2**23
"""Gaps that add up to less than both of these are read, however few the samples around them."""


def check_gaps(recorded_s: Floats, fs: float) -> None:
    """Refuse a recording that is nearly all gap. `recorded_s` has the spans with samples, in order.

    Gaps are filled with NaN, which costs as much memory and time as samples do. This keeps all
    later work in proportion to what the file holds.
    """
    reached_s = np.maximum.accumulate(recorded_s[:, 1])
    gaps_s = (recorded_s[1:, 0] - reached_s[:-1]).clip(0)
    samples_s = float(np.diff(recorded_s).sum())
    if gaps_s.sum() > max(_LOST_PER_RECORDED * samples_s, min(_ANY_LOST_S, _ANY_LOST_SAMPLES / fs)):
        at = int(np.argmax(gaps_s))
        raise Unreadable(
            f"it has {samples_s:.4g} s of samples and {gaps_s.sum() / 3600:.1f} h of gaps, the "
            f"longest from {reached_s[at]:.10g} to {recorded_s[at + 1, 0]:.10g} s. Look for a "
            "wrong time stamp, or split it there."
        )


@dataclass(frozen=True, eq=False)
class Timing:
    """Where a table's rows lie on an even grid.

    Attributes:
        fs: The rate of the grid.
        start_s: The time of its first sample.
        places: Each row's index in the grid, a whole number unless the rows are uneven.
        gaps: For each row but the last, whether samples are lost after it.
    """

    fs: float
    start_s: float
    places: Floats | Ints
    gaps: Bools

    @property
    def is_even(self) -> bool:
        """Whether each row is one sample, so that nothing is interpolated."""
        return self.places.dtype.kind == "i"

    def signal(self, values: Floats) -> Signal:
        """The signal that has these values in its rows."""
        lasts = np.flatnonzero(self.gaps)
        stretches = np.c_[self.places[np.r_[0, lasts + 1]], self.places[np.r_[lasts, -1]] + 1]
        check_gaps(self.start_s + stretches / self.fs, self.fs)
        check_samples(float(self.places[-1]))
        count = round(self.places[-1]) + 1
        if self.is_even and not self.gaps.any():
            samples = values
        elif self.is_even:
            samples = np.full(count, np.nan)
            for part in _row_blocks(len(values)):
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
    """The even sampling behind time stamps that may be rounded, jittered or interrupted."""
    check_duration(float(np.ptp(stamps_s)))
    start_s = round(float(stamps_s[0]), 9) + 0.0  # The addition turns -0.0 into 0.0.
    for gap_s, noise_s in _gap_and_noise_limits(stamps_s):
        if steady := _fit_steady(stamps_s, start_s, gap_s, noise_s):
            return steady
    return _fit_irregular(stamps_s, start_s)


def _fit_irregular(stamps_s: Floats, start_s: float) -> Timing:
    """Fit a time grid to stamps with gaps or jitter. It needs a dozen times their memory."""
    time_s = stamps_s - start_s
    rough_step_s = typical_step(time_s)
    check_forwards(stamps_s, max(_BACKWARDS_S, 2 * rough_step_s))
    ticks_s, rows = _ticks(time_s)
    gaps, resolution_s, exact_rows = _survey_ticks(ticks_s, rows, rough_step_s)
    fs, places, error_s = _fit_stretches(time_s, gaps, exact_rows)

    slips = _single_slips(np.diff(time_s) / rough_step_s, gaps)
    is_only_rounding = slips.sum() >= 5 and np.mean(error_s > 0.6 * resolution_s) < 0.01
    if slips.any() and not is_only_rounding:
        gaps |= slips
        fs, places, error_s = _fit_stretches(time_s, gaps, exact_rows)

    if np.all(error_s <= np.maximum(max(_JITTER_S, 1.5 / fs), 1.05 * resolution_s)):
        return Timing(fs, start_s, places, gaps)
    # The sampling is truly uneven. Rows that share a stamp are spread out after it.
    within_tick = np.arange(len(time_s)) - np.repeat(np.cumsum(rows) - rows, rows)
    spacing_s = np.minimum(np.r_[np.diff(ticks_s) / rows[:-1], np.inf], 1.5 / fs)
    spread_s = np.repeat(ticks_s, rows) + within_tick * np.repeat(spacing_s, rows)
    return Timing(fs, start_s, spread_s * fs, gaps)


def _survey_ticks(ticks_s: Floats, rows: Ints, rough_step_s: float) -> tuple[Bools, Floats, Bools]:
    """What the distinct stamps show, given how many `rows` share each.

    Returns:
        After which rows there is a gap, how coarse each row's stamp is, and which rows' stamps
        give their time exactly.
    """
    count, tick_starts = int(rows.sum()), np.cumsum(rows)[:-1]
    advance_s = np.diff(ticks_s)
    explained_s = rough_step_s * (1.5 * np.maximum(rows[:-1], rows[1:]) + 2)
    jumps = advance_s > np.maximum(explained_s, _JITTER_S)
    gaps = np.zeros(count - 1, dtype=bool)
    gaps[tick_starts[jumps] - 1] = True
    advance_s[jumps] = 0.0
    resolution_s = np.repeat(np.maximum(np.r_[advance_s, 0], np.r_[0, advance_s]), rows)
    exact_rows = np.ones(count, dtype=bool)
    # Where many rows share a stamp, only those at which it changes give their time exactly.
    if np.median(rows) >= _COARSE_ROWS and np.any(~jumps[1:] & ~jumps[:-1]):
        exact_rows[:] = False
        exact_rows[tick_starts[~jumps]] = True
    return gaps, resolution_s, exact_rows


def _single_slips(steps: Floats, gaps: Bools) -> Bools:
    """Where single rows are lost or repeated. `steps` are in units of the typical step.

    Only stamps that are whole multiples of one step can show that.
    """
    whole = np.round(steps)
    are_multiples = np.abs(steps - whole)[~gaps].max() < _MULTIPLE_TOLERANCE
    if are_multiples and np.mean(whole < 1) < 0.02 and whole.min() >= 0:
        return (whole != 1) & ~gaps
    return np.zeros_like(gaps)


def _row_blocks(count: int) -> Iterator[slice]:
    return (slice(at, min(at + _BLOCK_ROWS, count)) for at in range(0, count, _BLOCK_ROWS))


def _gap_and_noise_limits(stamps_s: Floats) -> Iterator[tuple[float, float]]:
    """What `_fit_steady` may allow: the step that is a gap, and the error that is noise.

    The strictest pair comes first. A short recording must be exact and unbroken, since
    `_fit_irregular` costs it little.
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
    for part in _row_blocks(count - 1):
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

    began_s = (
        sum(np.bincount(*offsets(part)[1:], len(firsts)) for part in _row_blocks(count)) / sizes
    )
    fs = _roundest_rate(step_s, max(noise_s, _NEGLIGIBLE_DRIFT * step_s) / (steps + 1))
    began_s_at_fs = began_s + (sizes - 1) / 2 * (step_s - 1 / fs)
    shifts = np.round((began_s_at_fs - began_s_at_fs[0]) * fs).astype(np.int64) - firsts
    if np.any(np.diff(shifts) < 0):
        return None
    check_samples(count + shifts[-1])
    places = np.empty(count, np.int32)
    for part in _row_blocks(count):
        rows, stretch, implied_s = offsets(part)
        if not np.abs(implied_s - began_s[stretch]).max() < noise_s:
            return None
        places[part] = rows + shifts[stretch]
    return Timing(fs, start_s, places, gaps)


def check_forwards(stamps_s: Floats, slack_s: float) -> None:
    """Refuse stamps that go back by more than `slack_s`."""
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


def _fit_stretches(time_s: Floats, gaps: Bools, exact_rows: Bools) -> tuple[float, Ints, Floats]:
    """One rate for all stretches between gaps, fitted to the `exact_rows`.

    Returns:
        The rate, each row's index in the grid, and the error of each row's stamp.
    """
    stretch = np.r_[0, np.cumsum(gaps)]
    row = np.arange(len(time_s))

    def centred(values: Floats | Ints, among: Ints) -> Floats:
        return values - (np.bincount(among, values) / np.bincount(among).clip(1))[among]

    rows, rows_s = (centred(values[exact_rows], stretch[exact_rows]) for values in (row, time_s))
    step_s = float(np.sum(rows * rows_s) / np.sum(rows * rows))
    if not step_s > 0:
        raise Unreadable("its time stamps show no steady rate. Remove that column and give --fs.")
    least_s = step_s * (_NEGLIGIBLE_DRIFT if exact_rows.all() else 1)
    slack_s = max(least_s, 0.5 * float(np.std(rows_s - step_s * rows)))
    fs = _roundest_rate(step_s, slack_s / np.bincount(stretch).max())
    offsets_s = time_s - row / fs
    error_s = centred(offsets_s, stretch)
    offsets_s -= error_s
    places = row + np.round((offsets_s - offsets_s[0]) * fs).astype(np.int64)
    return fs, np.maximum.accumulate(places), np.abs(error_s)
