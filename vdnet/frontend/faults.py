"""Finding the parts of a recording that cannot be used: lost, flat, stuck or a glitch.

Every rule is relative to the signal itself, so gain and offset do not matter.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d, percentile_filter

from vdnet.frontend.compiled import compiled
from vdnet.recording import Bools, Floats, Ints, Recording, merge_spans, runs

MAX_BRIDGE_S = 0.2
"""Lost samples are bridged by a straight line if the gap is no longer than this."""
MIN_SEGMENT_S = 3.0
FLAT_S = 1.0
"""A signal that keeps one value for this long is flat."""
FLAT_AT_LIMIT_S = 10.0
"""At the signal's highest or lowest value, it is only clipped until it has lasted this long."""
_MIN_CLIPPED_S = 0.04
_EASING_S = 0.1
"""How far outside a flat run the signal is read, to see whether it eases into the run."""

_BLOCK_S = 0.5
"""Glitches are found block by block. A block's swing is the signal's range in it and the next."""
_JUMP_S = 0.04
"""A block's jump is its largest change within this time."""
_GLITCH_FACTOR = 6.0
"""A glitch's jump is more than this many usual swings."""
_ABRUPT_SHARE = 0.5
"""A jump is abrupt if it is more than this share of its block's swing."""
_SETTLED_FACTOR = 2.5
"""Beside a glitch, the signal has settled once a block's range is within this many usual swings."""
_MAX_SETTLING_BLOCKS = 10
_NEARBY_BLOCKS = 121
"""The blocks over which the usual swing is taken."""

STUCK = "stuck"
_MEANS_PER_S = 4
"""A stuck lead is sought in the signal's means, which leave little of an amplifier's noise."""
_STILL_SHARE = 0.03
"""A stuck signal stays within this share of the swing that it had while the lead worked."""
_MIN_WINDOWS, _WORKING_WINDOWS = 3, 12
"""That swing is the median of up to this many windows beside it, each `FLAT_AT_LIMIT_S` long."""
_MAX_CORRELATION = 0.5
"""Noise correlates less with itself over a second than breaths, a pulse or compressions do."""
_MAX_LIMITS = 4


@dataclass(frozen=True, eq=False)
class Faults:
    """What is wrong with a recording.

    Attributes:
        samples: The impedance, with lost samples filled in by straight lines.
        usable: The `(first, stop)` sample indices of each segment that filters can run through.
            They run through a stuck lead too, so that finding one moves no breath beside it.
        causes: The unusable `(start_s, end_s)` rows, under the name of their cause.
        bridged: How many lost samples lay in gaps short enough to stay usable.
        clipped_fraction: The share of the samples that are clipped. They stay usable.
    """

    recording: Recording
    samples: Floats
    usable: Ints
    causes: Mapping[str, Floats]
    bridged: int
    clipped_fraction: float

    @property
    def unusable_s(self) -> Floats:
        return merge_spans(np.concatenate(list(self.causes.values())))

    def segments(self) -> Iterator[Recording]:
        """Yield the usable segments, each on the recording's clock."""
        whole = self.recording
        for first, last in self.usable:
            start_s = whole.start_s + first / whole.fs
            samples = self.samples[first:last]
            yield replace(whole, impedance=samples, start_s=start_s, capnogram=None)


def _mask(spans: Ints, count: int) -> Bools:
    mask = np.zeros(count, bool)
    for first, last in spans:
        mask[first:last] = True
    return mask


def _lengths(spans: Ints) -> Ints:
    return spans[:, 1] - spans[:, 0]


def _bridge(samples: Floats, fs: float) -> tuple[Floats, Bools, int]:
    """Fill every gap with a straight line.

    Returns:
        The filled samples, a mask of the gaps that are too long to use, and the number of samples
        in the other gaps.
    """
    lost = ~np.isfinite(samples)
    if not lost.any() or lost.all():
        return samples, lost, 0
    gaps = runs(lost)
    beside_gaps = np.setdiff1d(np.c_[gaps[:, 0] - 1, gaps[:, 1]], [-1, len(samples)])
    filled = samples.copy()
    filled[lost] = np.interp(np.flatnonzero(lost), beside_gaps, samples[beside_gaps])
    missing = _mask(gaps[_lengths(gaps) > max(1, MAX_BRIDGE_S * fs)], len(samples))
    return filled, missing, int(lost.sum() - missing.sum())


@compiled
def _constant_runs(samples: Floats, shortest: float) -> Ints:
    """Return the runs of equal samples that are at least `shortest` long."""
    found = np.empty((int(len(samples) / shortest) + 1, 2), np.int64)
    count, last, step = 0, 0, int(shortest) - 1
    for n in range(0, len(samples) - 1, step):  # Every long enough run holds such a pair.
        if n < last or samples[n] != samples[n + 1]:
            continue
        first, last = n, n + 1
        while first and samples[first - 1] == samples[n]:
            first -= 1
        while last < len(samples) and samples[last] == samples[n]:
            last += 1
        if last - first >= shortest:
            found[count, 0], found[count, 1] = first, last
            count += 1
    return found[:count]


@compiled
def _block_extremes(samples: Floats, width: int, lag: int) -> Floats:
    """Return three rows: each block's maximum, its minimum, and its largest change over `lag`."""
    extremes = np.empty((3, (len(samples) - lag + width - 1) // width))
    for block in range(extremes.shape[1]):
        part = samples[block * width : (block + 1) * width + lag]
        high, low, jump, later = part[0], part[0], 0.0, part[lag:]
        for n in range(len(later)):
            high, low = max(high, part[n]), min(low, part[n])
            jump = max(jump, abs(later[n] - part[n]))
        extremes[0, block], extremes[1, block], extremes[2, block] = high, low, jump
    return extremes


def _find_flats(samples: Floats, fs: float) -> tuple[Bools, float]:
    """Return a mask of the flat samples, and the share of all samples that are only clipped."""
    constant = _constant_runs(samples, max(3.0, _MIN_CLIPPED_S * fs))
    if not len(constant):
        return np.zeros(len(samples), bool), 0.0
    low, high = samples.min(), samples.max()
    values = samples[constant[:, 0]]
    at_limit = np.minimum(values - low, high - values) <= 0.01 * (high - low)
    min_flat_s = np.where(at_limit & (high > low), FLAT_AT_LIMIT_S, FLAT_S)
    is_flat = _lengths(constant) >= min_flat_s * fs
    clipped_fraction = _lengths(constant[at_limit & ~is_flat]).sum() / len(samples)
    spans = constant[is_flat]
    resting = at_limit[is_flat]
    spans[resting] = _trim_eased_ends(spans[resting], samples, high - low, fs)
    return _mask(spans, len(samples)), float(clipped_fraction)


def _trim_eased_ends(spans: Ints, samples: Floats, signal_range: float, fs: float) -> Ints:
    """Shorten flat runs at each end where the signal eases into them rather than jumps.

    A noiseless signal is flat while it rests between breaths. The breaths beside such a run need
    some of it as context.
    """
    outward = np.array([-1, 1])
    outside = samples[np.clip(spans + outward * round(_EASING_S * fs), 0, len(samples) - 1)]
    eases = np.abs(outside - samples[spans[:, :1]]) < 0.2 * signal_range
    within_recording = (spans > 0) & (spans < len(samples))
    return np.where(eases & within_recording, spans - outward * round(MIN_SEGMENT_S * fs), spans)


def _find_glitches(samples: Floats, dead: Bools, fs: float) -> Bools:
    """Mask shocks and lost contact: a jump far beyond the usual swing, and the settling around it.

    `dead` masks the samples that are already known to be missing or flat.
    """
    width, lag = round(_BLOCK_S * fs), max(1, round(_JUMP_S * fs))
    starts = np.arange(0, len(samples) - lag, width)
    alive = np.ones(len(starts), bool)
    if len(starts) and dead.any():
        alive = ~np.logical_or.reduceat(dead, starts)
    if not alive.any():
        return np.zeros(len(samples), bool)
    high, low, jump = _block_extremes(samples, width, lag)
    swing = np.maximum(high, np.r_[high[1:], high[-1]]) - np.minimum(low, np.r_[low[1:], low[-1]])
    usual = percentile_filter(swing[alive], 85, _NEARBY_BLOCKS, mode="reflect")
    usual = np.interp(np.arange(len(starts)), np.flatnonzero(alive), usual)
    largest = np.percentile(swing[alive], 98)
    # Compressions that start in silence are large too, but they are neither abrupt nor rare.
    is_glitch = (jump > _ABRUPT_SHARE * swing) & (jump > _GLITCH_FACTOR * usual)
    is_glitch |= jump > _GLITCH_FACTOR * largest
    if not is_glitch.any():
        return np.zeros(len(samples), bool)
    unsettled = high - low > _SETTLED_FACTOR * np.minimum(usual, largest)
    is_glitch = binary_dilation(is_glitch, iterations=_MAX_SETTLING_BLOCKS, mask=unsettled)
    blocks = runs(is_glitch) * width + np.array([0, lag])
    return _mask(blocks, len(samples)) & ~dead


class StuckLead:
    """Finds where an amplifier is stuck at a limit, with too much noise left to be flat.

    An apnoea can be as still, but a chest at rest lies at the foot of its breaths. So a limit is a
    level at which no chest would rest, and at which only a trace of noise is left. Limits are kept
    from call to call, because a lead can stay stuck for longer than a monitor keeps its past.
    """

    def __init__(self) -> None:
        self._limits: deque[tuple[float, float]] = deque(maxlen=_MAX_LIMITS)
        """The level of each, and how far from it a stuck signal strays."""

    def find(self, samples: Floats, fs: float) -> Bools:
        """Return a mask of the samples that are stuck."""
        width, window = round(fs / _MEANS_PER_S), round(FLAT_AT_LIMIT_S * _MEANS_PER_S)
        filled = _bridge(samples, fs)[0][: len(samples) // width * width]
        if len(filled) < 2 * window * width or not np.isfinite(filled[0]):
            return np.zeros(len(samples), bool)
        means = np.add.reduceat(filled, np.arange(0, len(filled), width)) / width
        windows = means[len(means) % window :].reshape(-1, window)
        is_stuck = np.zeros(len(means), bool)

        def mark(level: float, tolerance: float) -> None:
            at_limit = runs(np.abs(means - level) <= tolerance)
            is_stuck[_mask(at_limit[_lengths(at_limit) >= window], len(means))] = True

        for limit in self._limits:
            mark(*limit)
        for direction in (1, -1):  # Backwards finds a lead that was stuck from the start.
            marked = is_stuck[len(means) % window :].reshape(-1, window)[::direction]
            for at, limit in _find_limits(windows[::direction]):
                if not marked[at].all():
                    self._limits.append(limit)
                    mark(*limit)
        # The means on either side hold the jump. The last samples may not make up a mean yet.
        return _mask(np.maximum(runs(is_stuck) + np.array([-1, 1]), 0) * width, len(samples))


def _is_noise(means: Floats) -> bool:
    change = means - means.mean()
    products = np.correlate(change, change, "full")[len(means) - 1 :]
    return bool(np.abs(products[1 : _MEANS_PER_S + 1]).max() <= _MAX_CORRELATION * products[0])


def _find_limits(windows: Floats) -> Iterator[tuple[int, tuple[float, float]]]:
    """Yield each window of means that is at a limit, judged by the windows before it."""
    low, high = windows.min(axis=1), windows.max(axis=1)
    ranges = high - low
    largest = maximum_filter1d(ranges, 2 * _WORKING_WINDOWS + 1)
    maybe_still = np.flatnonzero(ranges < _STILL_SHARE * largest)
    for at in maybe_still[maybe_still >= _MIN_WINDOWS].tolist():
        before = slice(max(0, at - _WORKING_WINDOWS), at)
        swing, level = np.median(ranges[before]), (low[at] + high[at]) / 2
        if ranges[at] >= _STILL_SHARE * swing or not _is_noise(windows[at]):
            continue
        # Compressions can swing to either side of the resting level, and breaths only upward.
        seconds = windows[before].reshape(at - before.start, -1, _MEANS_PER_S).mean(axis=2)
        breaths = np.median(np.ptp(seconds, axis=1))
        lowest_rest = np.median(low[before]) - swing / 2
        highest_rest = np.median(high[before]) + swing / 2 - 0.75 * breaths
        if not lowest_rest <= level <= highest_rest:
            yield at, (level, 2 * ranges[at])


def find_faults(recording: Recording) -> Faults:
    """Bridge short gaps, and find the segments that filters can safely run through."""
    fs = recording.fs
    samples, missing, bridged = _bridge(recording.impedance, fs)
    flat, clipped_fraction = _find_flats(samples, fs)
    dead = missing | flat
    glitch = _find_glitches(samples, dead, fs)
    usable = runs(~(dead | glitch))
    is_long = _lengths(usable) >= MIN_SEGMENT_S * fs
    stuck = runs(StuckLead().find(samples, fs) & _mask(usable[is_long], len(samples)))
    causes = {
        "missing": runs(missing),
        "flat": runs(flat & ~missing),
        "glitch": runs(glitch),
        STUCK: stuck[_lengths(stuck) >= FLAT_AT_LIMIT_S / 2 * fs],  # Not the rim of a flat line.
        "too short": usable[~is_long],
    }
    spans_s = {cause: recording.start_s + spans / fs for cause, spans in causes.items()}
    return Faults(recording, samples, usable[is_long], spans_s, bridged, clipped_fraction)
