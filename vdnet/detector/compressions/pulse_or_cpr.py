"""The size rule, which decides whether a steady rhythm is compressions, a pulse, or uncertain.

The forest knows compressions by how they start and stop. Away from that, size is the evidence: in
ohms where the file declares them, and otherwise against the breaths and the noise.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from vdnet.detector.compressions.crests import THRESHOLD
from vdnet.detector.compressions.features import FEATURES, FRAME_S
from vdnet.detector.compressions.windows import Windows
from vdnet.recording import Bools, Floats, runs

# A pulse swings by a tenth or two of an ohm, and compressions by about 1 to 5.
PULSE_OHM = 0.3
"""A smaller swing is a pulse."""
COMPRESSION_OHM = 1.0
EVEN_COMPRESSION_OHM = 0.7
"""A larger swing is compressions. The lower limit holds for an even rhythm."""
_MAX_CREDIBLE_OHM = 30.0
"""No chest swings by more, so the declared unit is wrong."""

# Without ohms, the swing is a multiple of the breaths' size. These three limits, `_MIN_LIKENESS`
# and `_EVEN_LIKENESS` come from the pulses of bedside recordings, which are seldom large or even.
_PULSE_TO_BREATH = 0.7
_EVEN_PULSE_TO_BREATH = 0.4
_COMPRESSION_TO_BREATH = 1.5

_MIN_LIKENESS = 0.7
"""Cycles that correlate less than this are no rhythm."""
_EVEN_LIKENESS = 0.84
_EVEN_LIKENESS_IN_OHMS = 0.88
"""Cycles that correlate at least this well are even."""

_COMPRESSION_TO_NOISE = 30.0
"""Without ohms, compressions swing by at least this many times the noise."""
_PULSE_TO_COMPRESSION = 0.4
"""A rhythm under this share of the patient's own compressions is the pulse."""
_COMPRESSION_TO_SLOW_WAVES = 0.6
"""A rhythm under this share of the slow waves may be a harmonic of fast breaths."""
_BREATHING_PER_MIN = 62.0
"""A slower rhythm is taken for breathing."""
_RATES_PER_MIN = (70.0, 170.0)
"""A slower rhythm may still be breathing, and a faster one a tremor or interference."""
_LASTING_WINDOWS = 7
_ABRUPT = 0.25
"""A rhythm starts or stops abruptly nearby if its feature `edge_to_size` reaches this."""


def _lasting(windows: Windows, found: Bools) -> Bools:
    """Select the windows of each rhythm in `found` that lasts, or fills most of a short stretch."""
    kept = np.zeros(len(found), bool)
    for stretch in windows.stretches:
        part = median_filter(found[stretch.rows], 3, mode="nearest")
        size, steady = windows.size[stretch.rows], np.zeros(len(part), bool)
        for first, last in runs(part):
            steady[first:last] = last - first >= min(_LASTING_WINDOWS, 0.6 * len(part))
        # A frame is wider than its window: it reaches the ends of a series, and spans a pause.
        steady_size = np.where(steady, median_filter(size, FRAME_S, mode="mirror"), 0.0)
        usual = maximum_filter1d(steady_size, FRAME_S)
        kept[stretch.rows] = (usual > 0) & (size >= 0.5 * usual)
    return kept


def _by_size(windows: Windows, in_ohms: bool) -> tuple[Bools, Bools]:
    """Tell which windows have a rhythm that could be compressions, and which certainly do."""
    rate_per_min, likeness, swing, slow, noise = windows.rhythm
    possible = (likeness >= _MIN_LIKENESS) & (rate_per_min >= _BREATHING_PER_MIN)
    certain = (rate_per_min >= _RATES_PER_MIN[0]) & (rate_per_min <= _RATES_PER_MIN[1])
    even = likeness >= (_EVEN_LIKENESS_IN_OHMS if in_ohms else _EVEN_LIKENESS)
    if in_ohms:
        possible &= swing >= PULSE_OHM
        certain &= swing >= np.where(even, EVEN_COMPRESSION_OHM, COMPRESSION_OHM)
        certain &= swing >= _COMPRESSION_TO_SLOW_WAVES * slow
    else:
        breath = np.percentile(slow, 70)  # Of all windows, so that an apnoea magnifies no pulse.
        possible &= swing >= np.where(even, _EVEN_PULSE_TO_BREATH, _PULSE_TO_BREATH) * breath
        certain &= even & (swing >= _COMPRESSION_TO_BREATH * breath)
        certain &= swing >= _COMPRESSION_TO_NOISE * noise
    return possible, possible & certain


def apply_size_rule(windows: Windows, pause_probability: Floats) -> tuple[Floats, Bools, Bools]:
    """Correct the forest's probabilities by the size of the rhythm in each window.

    Also tell which windows are presumed, and which suspect. A presumed one counts as compressions
    on no evidence but its relative size. A suspect one has a rhythm that cannot be dismissed as a
    pulse: where no compressions are then placed, the time is uncertain.
    """
    presumed = np.zeros(len(pause_probability), bool)
    if not len(presumed):
        return pause_probability, presumed, presumed
    swing, noise = windows.rhythm.swing, windows.rhythm.noise
    in_ohms = bool(windows.calibrated and np.median(swing) <= _MAX_CREDIBLE_OHM)
    possible, certain = _by_size(windows, in_ohms)
    abrupt = windows.features[:, FEATURES.index("edge_to_size")] >= _ABRUPT

    # Beside this patient's own compressions, a much smaller rhythm is the pulse.
    known = (pause_probability < THRESHOLD) & certain & abrupt
    if known.sum() >= _LASTING_WINDOWS:
        possible &= swing >= _PULSE_TO_COMPRESSION * np.percentile(swing[known], 25)

    # Add the compressions that the forest missed.
    probability = np.where(_lasting(windows, possible & certain), 0.0, pause_probability)
    suspect = _lasting(windows, possible)

    # Check each run of compressions that neither starts nor stops abruptly.
    for first, last in runs(probability < THRESHOLD):
        run = slice(first, last)
        if abrupt[run].any():
            continue
        least_swing = PULSE_OHM if in_ohms else _COMPRESSION_TO_NOISE * np.median(noise[run])
        if np.median(swing[run]) < least_swing:
            probability[run], suspect[run] = 1.0, not in_ohms
        elif np.median(windows.rhythm.rate_per_min[run]) < _RATES_PER_MIN[0]:
            probability[run], suspect[run] = 1.0, True
        else:
            presumed[run] = not in_ohms
    return probability, presumed, suspect


def cut_short(windows: Windows, compressing: Bools) -> Bools:
    """Select the windows at an edge of the usable signal that may hold part of a series.

    A rhythm is known only once it lasts, so a few compressions beside a gap go unseen. Such windows
    are as large as those that are `compressing`, the patient's own compressions.
    """
    chosen = np.zeros(len(compressing), bool)
    if not compressing.any():
        return chosen
    least_size = _PULSE_TO_COMPRESSION * np.percentile(windows.size[compressing], 25)
    for rows in (stretch.rows for stretch in windows.stretches):
        # The window beside a series holds its first or last compression.
        unexplained = (windows.size[rows] >= least_size) & ~maximum_filter1d(compressing[rows], 3)
        for first, last in runs(unexplained):
            at_edge = first == 0 or last == len(unexplained)
            chosen[rows][first:last] = at_edge and last - first < _LASTING_WINDOWS
    return chosen
