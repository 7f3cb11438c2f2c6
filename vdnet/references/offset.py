"""Setting a log's clock against the recording's: where the impedance follows its breaths best.

No trained detector takes part, so the result favours no model. A breath fits by how much the
impedance rises during its inspiration and falls for as long after it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, correlate, find_peaks

from vdnet.recording import Floats, Ints, Recording, Reference, runs
from vdnet.references.breath_tables import USUAL_INSPIRATION_S
from vdnet.references.impedance import FS_HZ, downsampled, filtered, surely_positive

MOST_DRIFT = 0.001
RIVAL_SHARE = 0.8
"""Another offset that reaches this share of the best score fits nearly as well."""
_SURE = 1.5
"""Standard errors, over the breaths, by which the best offset must beat each of the next best."""
_RIVALS = 30
_DISTINCT_S = 1.0
_LEAST_BREATHS = 8
_CUTOFF_HZ = 1.0
_FLAT_S = 10.0
"""A shorter flat run may be the clipped top of a breath."""
_SCALE_S = 60.0
_DRIFT_STEP_S = 0.2
"""How far apart two neighbouring drifts put the ends of the time that both clocks cover."""
_NEEDLESS_DRIFT = 0.95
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
        """The log on the recording's clock."""
        return log.shifted(self.offset_s, self.drift, self.since_s)


def fit_offset(recording: Recording, log: Reference) -> OffsetFit:
    """Try every offset at which a log overlaps a recording, and every drift of up to 0.1%."""
    if len(log) < _LEAST_BREATHS:
        return OffsetFit(unclear_because=f"it has fewer than {_LEAST_BREATHS} breaths")
    slope = _breathing_slope(recording)
    if not slope.any():
        return OffsetFit(unclear_because="the recording has no usable impedance")
    onset_s = log.peak_s - USUAL_INSPIRATION_S if log.inspiration_s is None else log.inspiration_s
    first_s, weights = float(onset_s.min()), _weights(log)
    # Each breath's onset, its peak and the end of its fall, in samples after the first onset.
    phases = (np.c_[onset_s, log.peak_s, 2 * log.peak_s - onset_s] - first_s) * FS_HZ
    drift = _best_drift(slope, phases, weights)
    edges = np.round(phases * (1 + drift)).astype(int)
    shifts, scores = _scores(slope, edges, weights)

    best = int(np.argmax(scores))
    peaks = find_peaks(scores, distance=_DISTINCT_S * FS_HZ)[0]
    rivals = sorted(set(peaks.tolist()) - {best}, key=lambda peak: -scores[peak])[:_RIVALS]
    within = (edges[:, 1] + shifts[best] >= 0) & (edges[:, 1] + shifts[best] < len(slope))
    if within.sum() < _LEAST_BREATHS or not rivals:
        return OffsetFit(unclear_because="too few of its breaths fit the recording anywhere")
    since_s = float(onset_s[within].min())
    offsets_s = recording.start_s + shifts / FS_HZ - first_s + drift * (since_s - first_s)
    fit = OffsetFit(
        offsets_s[best], drift, since_s, offsets_s, scores / scores[best], offsets_s[rivals[0]]
    )
    by_breath = weights * _breath_scores(slope, edges, shifts[[best, *rivals]])
    ahead = all(surely_positive(by_breath[0] - rival, _SURE) for rival in by_breath[1:])
    if fit.scores[rivals[0]] >= RIVAL_SHARE or not ahead:
        reason = f"an offset of {fit.rival_s:.1f} s fits nearly as well as {fit.offset_s:.1f} s"
        return replace(fit, unclear_because=reason)
    if fit.scores.min() < -1:
        return replace(fit, unclear_because="the impedance fits better upside down (see --invert)")
    return fit


def _breathing_slope(recording: Recording) -> Floats:
    """The slope of the slow impedance at 10 Hz from the recording's start, between -1 and 1.

    It is limited so that no movement outweighs the breaths, and is 0 where there is no signal.
    """
    time_s, values, lost = downsampled(_without_flat_runs(recording))
    if lost.all():
        return np.zeros(1)
    grid_s = np.arange(recording.start_s, recording.end_s, 1 / FS_HZ)
    values, lost = np.interp(grid_s, time_s, values), np.interp(grid_s, time_s, lost) > 0
    low_pass = butter(4, _CUTOFF_HZ, fs=FS_HZ, output="sos")
    slow = filtered(values, low_pass, FS_HZ)
    slope = np.gradient(slow)
    scale = _usual_size(np.where(lost, np.nan, np.abs(slope)))
    # The baseline jumps when compressions start or stop. That is no breath, so it counts for less.
    compression_size = filtered(np.abs(values - slow), low_pass, FS_HZ)
    jump = maximum_filter1d(np.abs(np.gradient(compression_size)), round(FS_HZ / 2))
    return np.where(lost, 0.0, np.tanh(slope / scale) / (1 + (jump / scale) ** 2))


def _without_flat_runs(recording: Recording) -> Recording:
    """Some defibrillators write zeros, or their last value, while they have no signal."""
    impedance = recording.impedance.copy()
    flat = runs(np.diff(impedance) == 0)
    for first, last in flat[flat[:, 1] - flat[:, 0] > _FLAT_S * recording.fs]:
        impedance[first : last + 1] = np.nan
    return replace(recording, impedance=impedance)


def _usual_size(sizes: Floats) -> Floats:
    """The upper quartile of the known sizes in each minute, for every sample."""
    known = np.flatnonzero(~np.isnan(sizes))
    if not len(known):
        return np.ones(len(sizes))
    minutes = np.array_split(known, max(1, round(len(known) / (_SCALE_S * FS_HZ))))
    quartiles = [np.percentile(sizes[minute], 75) for minute in minutes]
    usual = np.interp(np.arange(len(sizes)), [minute.mean() for minute in minutes], quartiles)
    return np.maximum(usual, 1e-30)


def _weights(log: Reference) -> Floats:
    """How much each breath counts. One that leaks out moves no chest, and says nothing."""
    if log.tidal_ml is None or not (log.tidal_ml > 0).any():
        return np.ones(len(log))
    return np.sqrt(np.nan_to_num(log.tidal_ml, nan=float(np.nanmedian(log.tidal_ml))))


def _best_drift(slope: Floats, phases: Floats, weights: Floats) -> float:
    shared_s = min(len(slope), phases.max()) / FS_HZ
    steps = int(np.ceil(MOST_DRIFT * shared_s / 2 / _DRIFT_STEP_S))
    drifts = sorted(np.arange(-steps, steps + 1) * MOST_DRIFT / steps, key=abs)
    best = np.array(
        [_scores(slope, np.round(phases * (1 + d)).astype(int), weights)[1].max() for d in drifts]
    )
    return float(drifts[np.argmax(best >= _NEEDLESS_DRIFT * best.max())])


def _scores(slope: Floats, edges: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Every sample of the recording, or before it, that the log could start at, and its score."""
    steps = np.zeros(edges.max() + 1)
    np.add.at(steps, edges, np.outer(weights, [1, -2, 1]))
    pattern = np.cumsum(steps)  # +1 during each inspiration, and -1 for as long after it.
    return np.arange(1 - len(pattern), len(slope)), correlate(slope, pattern, method="fft")


def _breath_scores(slope: Floats, edges: Ints, shifts: Ints) -> Floats:
    """Each breath's part of the score, in a row for each shift."""
    level = np.r_[0.0, np.cumsum(slope)]
    at_edges = level[np.clip(edges + shifts[:, None, None], 0, len(slope))]
    scores: Floats = at_edges @ np.array([-1, 2, -1])
    return scores
