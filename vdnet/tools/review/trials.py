"""The figures that two trials report.

Idris et al. 2023 (PMID 37952192): lung inflations in the pauses of 30:2, before an advanced airway.
Wang et al. 2022 (PMID 35597311): ventilation rates in epochs of 10 s, after one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.signal import savgol_filter

from vdnet.detector.compressions.pauses import MIN_PAUSE_S, Pauses, split_series
from vdnet.recording import Floats, Recording, covered_s
from vdnet.tools.review.rates import known_seconds, share

IDRIS_OHM = 0.5
IDRIS_BREATH_S = 1.0
"""An inflation counts if it is at least this high and this long."""
IDRIS_LEAST_S = 120.0
"""A case is eligible with this much time in 30:2."""
SERIES_OF_30 = (20, 45)
"""How many compressions pass for a series of 30."""
WANG_EPOCH_S = 10.0
WANG_PER_MIN = (6.0, 12.0)
"""Below the first is hypoventilation, and above the second hyperventilation."""
_TIMING_S = 0.4
"""Detected peaks are too inexact to tell a time between breaths from one that differs by less."""
WANG_LEAST_S, WANG_LEAST_SHARE = 180.0, 0.5
"""A case is eligible if its known epochs last this long, and are this share of all."""
_SETTLING_S = 0.3
"""A pause runs from full depth to full depth, so half a compression lies inside each end."""
_SMOOTHING_S = 0.4
_PEAK_WITHIN_S = 0.5
"""How far the impedance's own peak may lie from that of the detected breath."""


def _flank_s(flank: Floats, height: float, fs: float) -> float:
    """Measure the time from a peak to its foot. `flank` starts at the peak.

    The foot is where the line through 50% and 10% of the height reaches zero.
    """
    fallen = np.maximum.accumulate(flank[0] - flank)
    at_half, at_tenth = np.searchsorted(fallen, [0.5 * height, 0.9 * height])
    return float(min(at_tenth + (at_tenth - at_half) / 4, len(flank) - 1) / fs)


def _highest_near(signal: Floats, index: int, reach: int) -> int:
    first = max(index - reach, 0)
    return int(first + signal[first : index + reach + 1].argmax())


def measure_inflations(
    recording: Recording, pause_s: tuple[float, float], peak_s: Floats
) -> tuple[Floats, Floats]:
    """Measure the height, in the recording's unit, and the duration of each breath of one pause.

    They are read from the impedance itself, because the ventilation waveform's filters have a gain.
    """
    fs = recording.fs
    start_s, end_s = pause_s[0] + _SETTLING_S, pause_s[1] - _SETTLING_S
    first, last = (round((time_s - recording.start_s) * fs) for time_s in (start_s, end_s))
    samples = recording.impedance[first:last]
    known = np.flatnonzero(np.isfinite(samples))
    samples = np.interp(np.arange(len(samples)), known, samples[known])
    # Unlike a low-pass filter, a fitted parabola leaves the height of a peak as it is.
    smooth = savgol_filter(samples, max(2 * int(_SMOOTHING_S * fs / 2) + 1, 3), 2)
    detected = np.clip(((peak_s - start_s) * fs).round().astype(int), 0, len(smooth) - 1)
    peaks = sorted(_highest_near(smooth, index, round(_PEAK_WITHIN_S * fs)) for index in detected)
    limits = np.r_[0, peaks, len(smooth) - 1].astype(int)
    heights, lengths_s = [], []
    for before, peak, after in zip(limits, limits[1:], limits[2:], strict=False):
        rising, falling = smooth[before : peak + 1][::-1], smooth[peak : after + 1]
        rise, fall = (flank[0] - flank.min() for flank in (rising, falling))
        # A breath that began under compressions shows its whole size only as it falls.
        height = max(rise, fall) if peak < fs else rise
        heights.append(height)
        lengths_s.append(_flank_s(rising, rise, fs) + _flank_s(falling, min(fall, height), fs))
    return np.array(heights), np.array(lengths_s)


def _thirty_two(compressions_s: Floats, pauses: Pauses, until_s: float) -> tuple[Floats, float]:
    """Find the pauses of 30:2, which last 3 to 15 s and follow about 30 compressions.

    Also return the time in 30:2: those pauses, and the series of about 30 on either side of them.
    """
    compressions_s = compressions_s[compressions_s < until_s]
    fewest, most = SERIES_OF_30
    series = [i for i in split_series(compressions_s, MIN_PAUSE_S) if fewest <= len(i) <= most]
    series_s = np.reshape([compressions_s[index[[0, -1]]] for index in series], (-1, 2))
    chosen = (np.array(pauses.kind, str) == "ventilation") & (pauses.end_s < until_s)
    pauses_s = pauses.spans_s[chosen & np.isin(pauses.start_s, series_s)]
    beside = np.isin(series_s, pauses_s).any(axis=1)
    return pauses_s, float(np.diff(np.r_[pauses_s, series_s[beside]]).sum())


def idris_figures(
    recording: Recording,
    compressions_s: Floats,
    pauses: Pauses,
    peak_s: Floats,
    unknown_s: Floats,
    until_s: float,
) -> dict[str, Any]:
    """Count the lung inflations in the pauses of 30:2 before `until_s`.

    A pause that overlaps `unknown_s` is not judged. The trial's outcome, a ventilation in at least
    half of the pauses, is given only if it is the same whichever way those pauses went.
    """
    pauses_s, thirty_two_s = _thirty_two(compressions_s, pauses, until_s)
    calibrated = recording.unit == "ohm"
    counts = []
    for start_s, end_s in pauses_s:
        if not covered_s(unknown_s, start_s, end_s):
            within_s = peak_s[slice(*np.searchsorted(peak_s, [start_s, end_s]))]
            height, length_s = measure_inflations(recording, (start_s, end_s), within_s)
            large = height >= IDRIS_OHM if calibrated else height > 0
            counts.append(int((large & (length_s >= IDRIS_BREATH_S)).sum()))
    ventilated = int(np.count_nonzero(counts))
    unjudged = len(pauses_s) - len(counts)
    eligible = round(thirty_two_s, 3) >= IDRIS_LEAST_S
    half_at_worst = 2 * ventilated >= len(pauses_s)
    half_at_best = 2 * (ventilated + unjudged) >= len(pauses_s)
    has_outcome = eligible and half_at_worst == half_at_best
    return {
        "idris_30_2_s": thirty_two_s,
        "idris_eligible": eligible,
        "idris_threshold_ohm": IDRIS_OHM if calibrated else None,
        "idris_pauses": len(pauses_s),
        "idris_judged_pauses": len(counts),
        "idris_ventilated_pauses": ventilated,
        "idris_ventilations": sum(counts),
        "idris_ventilated_fraction": share(ventilated, len(counts)),
        "idris_half_ventilated": half_at_worst if has_outcome else None,
    }


def wang_figures(
    peak_s: Floats,
    zero_s: float,
    span_s: tuple[float, float],
    unknown_s: Floats,
    excluded_s: Floats,
) -> dict[str, Any]:
    """Measure the time with too slow and too fast ventilation, in epochs of 10 s.

    An epoch's rate is six times its count of breaths. Only wholly known epochs count. They follow
    each other from `zero_s`, wherever `span_s` starts, so that leaving time out moves none.
    """
    first = max(math.ceil((span_s[0] - zero_s - 1e-6) / WANG_EPOCH_S), 0)
    last = math.floor((span_s[1] - zero_s + 1e-6) / WANG_EPOCH_S)
    edges_s = zero_s + WANG_EPOCH_S * np.arange(first, max(first, last) + 1)
    known, included = (
        known_seconds(edges_s, spans_s) > WANG_EPOCH_S - 1e-3 for spans_s in (unknown_s, excluded_s)
    )
    before = np.searchsorted(peak_s, edges_s)
    count, at = np.diff(before)[known], before[:-1][known]
    rate_per_min = count * 60 / WANG_EPOCH_S
    # At a steady 6 or 12 a minute, breaths on both edges of an epoch can fall to either side.
    padded_s = np.r_[-np.inf, peak_s, np.inf, np.inf, np.inf]
    previous_s, first_s, third_s = padded_s[at], padded_s[at + 1], padded_s[at + 3]
    slow = (rate_per_min < WANG_PER_MIN[0]) & (first_s >= previous_s + WANG_EPOCH_S + _TIMING_S)
    on_both_edges = (count == 3) & (third_s > first_s + WANG_EPOCH_S - _TIMING_S + 1e-6)
    fast = (rate_per_min > WANG_PER_MIN[1]) & ~on_both_edges
    epochs = len(rate_per_min)
    least_epochs = max(WANG_LEAST_S / WANG_EPOCH_S, WANG_LEAST_SHARE * included.sum())
    figures: dict[str, Any] = {
        "wang_epochs": epochs,
        "wang_unknown_epochs": int((included & ~known).sum()),
        "wang_eligible": bool(epochs >= least_epochs),
        "wang_rate_per_min": share(rate_per_min.sum(), epochs),
    }
    for name, found in (("hypoventilation", slow), ("hyperventilation", fast)):
        figures[f"wang_{name}_min"] = found.sum() * WANG_EPOCH_S / 60 if epochs else None
        figures[f"wang_{name}_fraction"] = share(found.sum(), epochs)
    return figures
