"""Pair detections with true breaths, one to one."""

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats, Ints, Reference

LATE_S = 1.0
"""A detection matches a breath from its inspiration onset until this long after its peak."""
PEAK_TOLERANCE_S = 1.0
"""If the reference marks only peaks, a detection matches up to this far either side of one."""
_PAIR_REWARD = 1e4
"""The worth of a pair in seconds of distance: so large that one more pair always wins."""


@compiled
def _assign(times: Floats, first: Ints, last: Ints, targets: Floats) -> Ints:
    """Find the ordered pairing with the most pairs and, among those, the least total distance.

    Target i may take `times[first[i]:last[i]]`. This is a weighted longest common subsequence:
    `best[j]` is the best value with detections before j, and `chain[j]` the last pair in it.
    """
    total = int(np.maximum(last - first, 0).sum())
    pair_target, pair_time = np.empty(total, np.int64), np.empty(total, np.int64)
    before = np.empty(total, np.int64)
    best, chain = np.zeros(len(times) + 1), np.full(len(times) + 1, -1)
    filled = pairs = 0
    for i in range(len(targets)):
        if last[i] > filled:
            best[filled + 1 : last[i] + 1] = best[filled]
            chain[filled + 1 : last[i] + 1] = chain[filled]
            filled = last[i]
        for j in range(last[i] - 1, first[i] - 1, -1):
            value = best[j] + _PAIR_REWARD - abs(times[j] - targets[i])
            pair_target[pairs], pair_time[pairs], before[pairs] = i, j, chain[j]
            for k in range(j + 1, filled + 1):
                if value > best[k]:
                    best[k], chain[k] = value, pairs
            pairs += 1
    target_of_time = np.full(len(times), -1)
    pair = chain[filled]
    while pair >= 0:
        target_of_time[pair_time[pair]] = pair_target[pair]
        pair = before[pair]
    return target_of_time


def match_events(times_s: Floats, targets_s: Floats, from_s: Floats, until_s: Floats) -> Ints:
    """Return, for each time, the index of the target that it is paired with, or -1.

    Times and targets are sorted, and each target has a window from `from_s` until `until_s`. Of two
    times in one window, the one nearer the target wins. Where windows overlap, as many targets as
    possible are paired.
    """
    times_s = np.array(times_s, dtype=float)
    first, last = np.searchsorted(times_s, from_s), np.searchsorted(times_s, until_s, side="right")
    return _assign(times_s, first, last, np.array(targets_s, dtype=float))


def match(peak_s: Floats, reference: Reference) -> Ints:
    """Return, for each detected peak, the index of its true breath, or -1."""
    truth_s = reference.peak_s
    if reference.inspiration_s is None:
        return match_events(peak_s, truth_s, truth_s - PEAK_TOLERANCE_S, truth_s + PEAK_TOLERANCE_S)
    return match_events(peak_s, truth_s, reference.inspiration_s, truth_s + LATE_S)
