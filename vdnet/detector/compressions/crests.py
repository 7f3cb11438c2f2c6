"""Single compressions, from the probability that each 1 s window has none.

This is the pause paper's peak detector (its section 3.2), run through whole series and not only at
their ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import binary_closing, median_filter
from scipy.signal import find_peaks

from vdnet.detector.compressions.features import FS_HZ
from vdnet.detector.compressions.pauses import split_series
from vdnet.detector.compressions.windows import Stretch, Windows
from vdnet.frontend.emd import interpolate_peaks
from vdnet.frontend.filters import zero_phase
from vdnet.recording import Floats, runs

THRESHOLD = 0.5
"""A window holds compressions if its probability of none is under this."""
_CONVINCING = 0.2
"""Some window of a run must have a probability of no compressions under this."""
_MIN_WINDOWS = 2
MIN_SERIES = 4
_SERIES_GAP_S = 1.5
"""A series needs `MIN_SERIES` crests that follow each other in under this."""

# Finding the rate.
_RATE_STEP = 4
_RATES_PER_MIN = np.arange(48, 201, _RATE_STEP)
_FRAME = 4 * FS_HZ + 1
_SECOND_HARMONIC = 0.7
"""The weight of a rate's second harmonic in its score."""
_DOUBLED_PER_MIN = 150
"""A rate this high may be twice the true one, if each crest has a notch."""

# Finding the crests.
_MARGIN_S = 3.0
"""How much signal is filtered on either side of a run."""
_REACH_S = 1.0
"""How far outside a run its crests may lie."""
_MIN_HEIGHT = 0.22
_MIN_SWING = 0.3
"""A crest's least height above its flanks, and its least swing about the baseline, as shares of the
swing of the compressions nearby."""

# Voting on whether compressions go up or down.
_EDGE_S = 2.0
"""Going inward from the end of a series, the weight of a crest fades out over this time."""
_SKEW_WEIGHT = 0.5
_UPWARD_PRIOR = 0.3


class _Crests(NamedTuple):
    """The crests of one run. `heights` are relative to the swing of the compressions nearby."""

    times_s: Floats
    heights: Floats

    def count_near(self, edge_s: float, inward: int) -> float:
        """Count the full crests at one end of a series. `inward` is 1 at its start, else -1."""
        fade = np.clip(1 - (inward * (self.times_s - edge_s) - _REACH_S) / _EDGE_S, 0, 1)
        return float(fade @ np.interp(self.heights, (0.2, 0.6), (0, 1)))


def _moving_mean(signal: Floats, width: Floats) -> Floats:
    """Take a centred moving mean whose width in samples changes along the signal."""
    edges = np.arange(len(signal) + 1.0)
    total = np.r_[0, np.cumsum(signal)]
    low, high = (np.clip(edges[:-1] + 0.5 + side * width / 2, 0, len(signal)) for side in (-1, 1))
    return (np.interp(high, edges, total) - np.interp(low, edges, total)) / (high - low)


def _period(signal: Floats, core: slice, repeats_per_min: Floats | None) -> Floats:
    """Give the length of a cycle at each sample, from the spectrum of `core`, the run itself.

    The front end's tracker is not used, as a review must count rates far outside the guidelines.
    A deep notch doubles the strongest frequency, but not how often the whole shape repeats. So
    `repeats_per_min`, if given, corrects a rate that looks doubled.
    """
    swing = zero_phase(signal, "highpass", _RATES_PER_MIN[0] / 60, FS_HZ)[core]
    frames = sliding_window_view(np.pad(swing, _FRAME // 2), _FRAME)[::FS_HZ] * np.hanning(_FRAME)
    spectrum = np.abs(fft.rfft(frames.astype(np.float32), 60 * FS_HZ // _RATE_STEP))
    bins = _RATES_PER_MIN // _RATE_STEP
    best = (spectrum[:, bins] + _SECOND_HARMONIC * spectrum[:, 2 * bins]).argmax(axis=1)
    rate_per_min = _RATES_PER_MIN[best]
    if repeats_per_min is not None:
        repeats = np.interp(np.arange(len(best)), np.arange(len(repeats_per_min)), repeats_per_min)
        doubled = (rate_per_min >= _DOUBLED_PER_MIN) & (rate_per_min > 1.4 * repeats)
        rate_per_min = np.where(doubled, repeats, rate_per_min)
    rate_per_min = median_filter(rate_per_min, 7, mode="mirror")
    seconds = core.start + FS_HZ * np.arange(len(rate_per_min))
    return np.interp(np.arange(len(signal)), seconds, 60 * FS_HZ / rate_per_min)


def _find_crests(smooth: Floats, period: Floats, core: slice, start_s: float) -> _Crests:
    """Find the crests of a signal that has one a cycle.

    A crest must rise and fall again, which the step at either end of a series does not. Within a
    series the slope of a breath may hide that, so there its swing about the baseline is enough.
    """
    level = smooth - _moving_mean(smooth, period)
    peaks = find_peaks(level)[0]
    reach = _REACH_S * FS_HZ
    peaks = peaks[(peaks >= core.start - reach) & (peaks < core.stop + reach)]
    inner = (peaks >= core.start) & (peaks < core.stop)
    if not inner.any():
        return _Crests(np.empty(0), np.empty(0))
    # How far each peak stands above the lowest point of about half a cycle, on its lesser side.
    steps = np.round(np.linspace(0, 0.55, 8) * period[peaks, None]).astype(int)
    sides = np.clip([peaks[:, None] - steps, peaks[:, None] + steps], 0, len(smooth) - 1)
    height = (smooth[peaks] - smooth[sides].min(axis=2)).min(axis=0)
    swing = (level[peaks] - level[sides].min(axis=2)).min(axis=0)
    usual = np.interp(peaks, peaks[inner], median_filter(swing[inner], 11, mode="mirror"))
    usual = np.maximum(usual, np.finfo(float).tiny)
    sure = (height > _MIN_HEIGHT * usual) & (swing > _MIN_SWING * usual)
    between_sure = np.r_[False, sure[:-1]] & np.r_[sure[1:], False]
    mid_series = (peaks >= core.start + reach) & (peaks < core.stop - reach)
    kept = sure | ((between_sure | mid_series) & (swing > _MIN_SWING * usual))
    times_s = start_s + interpolate_peaks(level, peaks[kept]) / FS_HZ
    return _Crests(times_s, height[kept] / usual[kept])


def _skewness(swing: Floats) -> float:
    """Give the median skewness of blocks of 2 s, so that no single artefact decides it."""
    blocks = np.resize(swing, (max(len(swing) // (2 * FS_HZ), 1), 2 * FS_HZ))
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    blocks /= blocks.std(axis=1, keepdims=True) + np.finfo(float).tiny
    return float(np.median((blocks * blocks * blocks).mean(axis=1)))


def _analyse_run(
    stretch: Stretch, first: int, last: int, repeats_per_min: Floats | None
) -> tuple[Floats, Floats, float]:
    """Time the crests of the windows `first` to `last` upward and downward, and vote: up is > 0.

    A series leaves the resting level and comes back to it, so it begins and ends with a crest in
    its true direction. Less surely, those crests are the narrower half of each cycle.
    """
    margin = round(_MARGIN_S * FS_HZ)
    offset = max(first * FS_HZ - margin, 0)
    signal = stretch.signal[offset : last * FS_HZ + margin].astype(float)
    signal -= signal.mean()
    core = slice(first * FS_HZ - offset, min(last * FS_HZ - offset, len(signal)))
    period = _period(signal, core, repeats_per_min)
    # These two means cancel harmonics 2, 3 and 4, which leaves one crest a cycle.
    smooth = _moving_mean(_moving_mean(signal, period / 2), period / 3)
    start_s = stretch.start_s + offset / FS_HZ
    up = _find_crests(smooth, period, core, start_s)
    down = _find_crests(-smooth, period, core, start_s)
    cycles = _moving_mean(signal, period / 8) - _moving_mean(signal, period)
    vote = _SKEW_WEIGHT * _skewness(cycles[core])
    for edge, inward in ((core.start, 1), (core.stop, -1)):
        if FS_HZ < edge < len(signal) - FS_HZ:
            edge_s = start_s + edge / FS_HZ
            vote += up.count_near(edge_s, inward) - down.count_near(edge_s, inward)
    return up.times_s, down.times_s, vote


def place_compressions(
    windows: Windows, pause_probability: Floats, *, notches: bool = False
) -> Floats:
    """Give the time of full depth of each compression. All runs vote on its direction.

    With `notches`, a notched crest counts once. Pause models without the size rule leave it off.
    """
    found = []
    for stretch in windows.stretches:
        probability = pause_probability[stretch.rows]
        # One window alone makes no pause.
        active = binary_closing(np.pad(probability < THRESHOLD, 1), np.ones(2))[1:-1]
        for first, last in runs(active):
            if last - first >= _MIN_WINDOWS and probability[first:last].min() < _CONVINCING:
                repeats = windows.rhythm.rate_per_min[stretch.rows][first:last] if notches else None
                found.append(_analyse_run(stretch, first, last, repeats))
    upward = _UPWARD_PRIOR + sum(vote for _, _, vote in found) >= 0
    chosen: list[Floats] = [np.empty(0)]
    for up_s, down_s, _ in found:
        times_s = up_s if upward else down_s
        series = split_series(times_s, _SERIES_GAP_S)
        chosen += [times_s[index] for index in series if len(index) >= MIN_SERIES]
    return np.sort(np.concatenate(chosen))
