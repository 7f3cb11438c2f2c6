"""Finding the offset between a log's clock and the recording's.

An offset scores by how much the impedance rises during each logged inspiration, and falls for as
long after it. No trained detector takes part, so the result favours no model.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, correlate, find_peaks

from vdnet.data.references.breath_tables import onsets_or_default
from vdnet.data.references.impedance import (
    FS_HZ,
    downsample,
    filter_both_ways,
    is_significantly_positive,
)
from vdnet.recording import Floats, Ints, Recording, Reference, runs

MAX_DRIFT = 0.001
RIVAL_SHARE = 0.8
"""Another offset that reaches this share of the best score fits nearly as well."""
_MIN_STANDARD_ERRORS = 1.5
"""Standard errors, over the breaths, by which the best offset must beat each of the next best."""
_RIVALS_TESTED = 30
_DISTINCT_S = 1.0
"""A rival is a peak of the score that is at least this far from any higher one."""
_MIN_BREATHS = 8
_CUTOFF_HZ = 1.0
_FLAT_S = 10.0
"""A shorter flat run may be the clipped top of a breath."""
_SCALE_S = 60.0
_DRIFT_STEP_S = 0.2
"""How far apart two neighbouring drifts put the ends of the time that both clocks cover."""
_DRIFT_TOLERANCE = 0.95
"""The smallest drift that reaches this share of the best score is taken."""


@dataclass(frozen=True, eq=False)
class OffsetFit:
    """The best offset between two clocks, and how the others compare.

    Args:
        offset_s: The seconds to add to the log's time `since_s`.
        drift: How many more to add for each second after that.
        since_s: The log's time of its first breath that lies in the recording.
        offsets_s: Every offset that was tried.
        scores: How well each fits, as a share of the best.
        rival_s: The next best offset.
        unclear_because: Why the best offset cannot be trusted, or "" if it can.
    """

    offset_s: float = 0.0
    drift: float = 0.0
    since_s: float = 0.0
    offsets_s: Floats = field(default_factory=lambda: np.empty(0))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    rival_s: float = 0.0
    unclear_because: str = ""

    def __str__(self) -> str:
        drift = f", drift {self.drift:+.2%}" if self.drift else ""
        rival = np.interp(self.rival_s, self.offsets_s, self.scores)
        return f"offset {self.offset_s:.2f} s{drift}; the next best offset scores {rival:.0%} of it"

    def place(self, log: Reference) -> Reference:
        """Return the log on the recording's clock."""
        return log.shifted(self.offset_s, self.drift, self.since_s)


def fit_offset(recording: Recording, log: Reference) -> OffsetFit:
    """Try every offset at which a log overlaps a recording, and every drift of up to 0.1%."""
    if len(log) < _MIN_BREATHS:
        return OffsetFit(unclear_because=f"it has fewer than {_MIN_BREATHS} breaths")
    slope = _breathing_slope(recording)
    if not slope.any():
        return OffsetFit(unclear_because="the recording has no usable impedance")
    onset_s = onsets_or_default(log)
    first_s, weights = float(onset_s.min()), _breath_weights(log)
    # Each breath's onset, its peak and the end of its fall, in samples after the first onset.
    phases = (np.c_[onset_s, log.peak_s, 2 * log.peak_s - onset_s] - first_s) * FS_HZ
    drift = _best_drift(slope, phases, weights)
    edges = np.round(phases * (1 + drift)).astype(int)
    shifts, scores = _score_shifts(slope, edges, weights)

    best = int(np.argmax(scores))
    peaks = find_peaks(scores, distance=_DISTINCT_S * FS_HZ)[0]
    rivals = sorted(set(peaks.tolist()) - {best}, key=lambda peak: -scores[peak])[:_RIVALS_TESTED]
    in_recording = (edges[:, 1] + shifts[best] >= 0) & (edges[:, 1] + shifts[best] < len(slope))
    if in_recording.sum() < _MIN_BREATHS or not rivals:
        return OffsetFit(unclear_because="too few of its breaths fit the recording anywhere")
    since_s = float(onset_s[in_recording].min())
    offsets_s = recording.start_s + shifts / FS_HZ - first_s + drift * (since_s - first_s)
    fit = OffsetFit(
        offsets_s[best], drift, since_s, offsets_s, scores / scores[best], offsets_s[rivals[0]]
    )
    by_breath = weights * _breath_scores(slope, edges, shifts[[best, *rivals]])
    is_ahead = all(
        is_significantly_positive(by_breath[0] - rival, _MIN_STANDARD_ERRORS)
        for rival in by_breath[1:]
    )
    if fit.scores[rivals[0]] >= RIVAL_SHARE or not is_ahead:
        reason = f"an offset of {fit.rival_s:.1f} s fits nearly as well as {fit.offset_s:.1f} s"
        return replace(fit, unclear_because=reason)
    if fit.scores.min() < -1:
        return replace(fit, unclear_because="the impedance fits better upside down (see --invert)")
    return fit


def _breathing_slope(recording: Recording) -> Floats:
    """Return the slope of the slow impedance at 10 Hz, from the recording's start.

    It is squashed to between -1 and 1, so that no movement outweighs the breaths. It is 0 in gaps.
    """
    time_s, values, near_gap = downsample(_without_flat_runs(recording))
    if near_gap.all():
        return np.zeros(1)
    grid_s = np.arange(recording.start_s, recording.end_s, 1 / FS_HZ)
    values, near_gap = np.interp(grid_s, time_s, values), np.interp(grid_s, time_s, near_gap) > 0
    low_pass = butter(4, _CUTOFF_HZ, fs=FS_HZ, output="sos")
    slow = filter_both_ways(values, low_pass, FS_HZ)
    slope = np.gradient(slow)
    scale = _upper_quartile_by_minute(np.where(near_gap, np.nan, np.abs(slope)))
    # The baseline jumps when compressions start or stop. That is no breath, so it counts for less.
    compression_size = filter_both_ways(np.abs(values - slow), low_pass, FS_HZ)
    jump = maximum_filter1d(np.abs(np.gradient(compression_size)), round(FS_HZ / 2))
    return np.where(near_gap, 0.0, np.tanh(slope / scale) / (1 + (jump / scale) ** 2))


def _without_flat_runs(recording: Recording) -> Recording:
    """Turn long flat runs into gaps: some defibrillators repeat a value when they lose signal."""
    impedance = recording.impedance.copy()
    flat = runs(np.diff(impedance) == 0)
    for first, last in flat[flat[:, 1] - flat[:, 0] > _FLAT_S * recording.fs]:
        impedance[first : last + 1] = np.nan
    return replace(recording, impedance=impedance)


def _upper_quartile_by_minute(sizes: Floats) -> Floats:
    """Return the upper quartile of each minute's known sizes, interpolated to every sample."""
    known = np.flatnonzero(~np.isnan(sizes))
    if not len(known):
        return np.ones(len(sizes))
    minutes = np.array_split(known, max(1, round(len(known) / (_SCALE_S * FS_HZ))))
    quartiles = [np.percentile(sizes[minute], 75) for minute in minutes]
    usual = np.interp(np.arange(len(sizes)), [minute.mean() for minute in minutes], quartiles)
    return np.maximum(usual, 1e-30)


def _breath_weights(log: Reference) -> Floats:
    """Weight each breath by its volume, since one that leaks out does not move the chest."""
    if log.tidal_ml is None or not (log.tidal_ml > 0).any():
        return np.ones(len(log))
    return np.sqrt(np.nan_to_num(log.tidal_ml, nan=float(np.nanmedian(log.tidal_ml))))


def _best_drift(slope: Floats, phases: Floats, weights: Floats) -> float:
    """Return the smallest drift whose best score is close to that of any other."""
    shared_s = min(len(slope), phases.max()) / FS_HZ
    steps = int(np.ceil(MAX_DRIFT * shared_s / 2 / _DRIFT_STEP_S))
    drifts = sorted(np.arange(-steps, steps + 1) * MAX_DRIFT / steps, key=abs)
    best = np.array(
        [
            _score_shifts(slope, np.round(phases * (1 + d)).astype(int), weights)[1].max()
            for d in drifts
        ]
    )
    return float(drifts[np.argmax(best >= _DRIFT_TOLERANCE * best.max())])


def _score_shifts(slope: Floats, edges: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Return every sample at which the log could start and still overlap, and its score.

    Where the log pauses for longer than the recording lasts, no shift overlaps both sides. So each
    side is scored alone, and the pause costs nothing however long it is.
    """
    order = np.argsort(edges[:, 0])
    pauses = edges[order[1:], 0] - np.maximum.accumulate(edges[order[:-1], 2]) > len(slope)
    shifts, scores = [], []
    for part in reversed(np.split(order, np.flatnonzero(pauses) + 1)):
        first = edges[part].min()
        steps = np.zeros(edges[part].max() - first + 1)
        np.add.at(steps, edges[part] - first, np.outer(weights[part], [1, -2, 1]))
        pattern = np.cumsum(steps)  # +1 during each inspiration, and -1 for as long after it.
        shifts.append(np.arange(1 - len(pattern), len(slope)) - first)
        scores.append(correlate(slope, pattern, method="fft"))
    return np.concatenate(shifts), np.concatenate(scores)


def _breath_scores(slope: Floats, edges: Ints, shifts: Ints) -> Floats:
    """Return each breath's part of the score, in one row for each shift."""
    level = np.r_[0.0, np.cumsum(slope)]
    at_edges = level[np.clip(edges + shifts[:, None, None], 0, len(slope))]
    scores: Floats = at_edges @ np.array([-1, 2, -1])
    return scores
