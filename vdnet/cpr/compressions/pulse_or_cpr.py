"""A steady rhythm with no pause nearby: compressions, a pulse, or no telling.

The forest knows compressions by how they start and stop. Away from that, size is the evidence: in
ohms where the file declares them, and otherwise against the breaths and the noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from vdnet.cpr.compressions.crests import THRESHOLD
from vdnet.cpr.compressions.rhythm import FRAME_S
from vdnet.cpr.compressions.seconds import FEATURES, Windows
from vdnet.recording import Bools, Floats, runs

PULSE_OHM, EVEN_COMPRESSION_OHM, COMPRESSION_OHM = 0.3, 0.7, 1.0
"""A pulse swings by a tenth or two, and compressions by about 1 to 5. Between these it is open."""
_EVEN_LIKENESS = 0.88
_MOST_OHM = 30.0
"""No chest swings by more, so the declared unit is wrong."""
_EVEN_PULSE_TO_BREATH, _PULSE_TO_BREATH, _COMPRESSION_TO_BREATH = 0.4, 0.7, 1.5
_SOME_LIKENESS, _CLEAR_LIKENESS = 0.7, 0.84
"""These five are set by the real pulses of bedside recordings, which are seldom large or even."""
_COMPRESSION_TO_NOISE = 30.0
_PULSE_TO_COMPRESSION = 0.4
_COMPRESSION_TO_SLOW_WAVES = 0.6
"""Smaller, a rhythm may be a harmonic of fast breaths."""
_BREATHING_PER_MIN = 62.0
_RATES_PER_MIN = (70.0, 170.0)
"""Slower, it may still be breathing; faster, a tremor or interference."""
_LASTING_WINDOWS = 7
_ABRUPT = 0.25


class Verdict(NamedTuple):
    """For each window: the probability of no compressions; whether only its relative size speaks
    for compressions; and whether it has a rhythm too large to pass for a pulse."""

    pause_probability: Floats
    presumed: Bools
    suspect: Bools


def _lasting(windows: Windows, found: Bools) -> Bools:
    """The windows that share in a rhythm which lasts, or which fills most of a short stretch."""
    kept = np.zeros(len(found), bool)
    for stretch in windows.stretches:
        part = median_filter(found[stretch.rows], 3, mode="nearest")
        size, steady = windows.size[stretch.rows], np.zeros(len(part), bool)
        for first, last in runs(part):
            steady[first:last] = last - first >= min(_LASTING_WINDOWS, 0.6 * len(part))
        # A frame is wider than its window: it reaches the ends of a series, and spans a pause.
        usual = maximum_filter1d(steady * median_filter(size, FRAME_S, mode="mirror"), FRAME_S)
        kept[stretch.rows] = (usual > 0) & (size >= 0.5 * usual)
    return kept


def _by_size(windows: Windows, in_ohms: bool) -> tuple[Bools, Bools]:
    """Which windows have a rhythm that could be compressions, and which one that plainly is."""
    rate_per_min, likeness, swing, slow, noise = windows.rhythm
    possible = (likeness >= _SOME_LIKENESS) & (rate_per_min >= _BREATHING_PER_MIN)
    plain = (rate_per_min >= _RATES_PER_MIN[0]) & (rate_per_min <= _RATES_PER_MIN[1])
    even = likeness >= (_EVEN_LIKENESS if in_ohms else _CLEAR_LIKENESS)
    if in_ohms:
        possible &= swing >= PULSE_OHM
        plain &= swing >= np.where(even, EVEN_COMPRESSION_OHM, COMPRESSION_OHM)
        plain &= swing >= _COMPRESSION_TO_SLOW_WAVES * slow
    else:
        breath = np.percentile(slow, 70)  # Of all windows, so that an apnoea magnifies no pulse.
        possible &= swing >= np.where(even, _EVEN_PULSE_TO_BREATH, _PULSE_TO_BREATH) * breath
        plain &= even & (swing >= _COMPRESSION_TO_BREATH * breath)
        plain &= swing >= _COMPRESSION_TO_NOISE * noise
    return possible, possible & plain


def judge(windows: Windows, pause_probability: Floats) -> Verdict:
    """Amend the forest's probabilities where a rhythm's size says more than the forest saw."""
    presumed = np.zeros(len(pause_probability), bool)
    if not len(presumed):
        return Verdict(pause_probability, presumed, presumed)
    swing, noise = windows.rhythm.swing, windows.rhythm.noise
    in_ohms = bool(windows.calibrated and np.median(swing) <= _MOST_OHM)
    possible, plain = _by_size(windows, in_ohms)
    abrupt = windows.features[:, FEATURES.index("edge_to_size")] >= _ABRUPT
    if (known := (pause_probability < THRESHOLD) & plain & abrupt).sum() >= _LASTING_WINDOWS:
        # Beside this patient's own compressions, a much smaller rhythm is the pulse.
        possible &= swing >= _PULSE_TO_COMPRESSION * np.percentile(swing[known], 25)
    probability = np.where(_lasting(windows, possible & plain), 0.0, pause_probability)
    suspect = _lasting(windows, possible)
    for run in (slice(*ends) for ends in runs(probability < THRESHOLD)):
        if abrupt[run].any():
            continue
        size = np.median(swing[run])
        if size < (PULSE_OHM if in_ohms else _COMPRESSION_TO_NOISE * np.median(noise[run])):
            probability[run], suspect[run] = 1.0, not in_ohms
        elif np.median(windows.rhythm.rate_per_min[run]) < _RATES_PER_MIN[0]:
            probability[run], suspect[run] = 1.0, True
        else:
            presumed[run] = not in_ohms
    return Verdict(probability, presumed, suspect)
