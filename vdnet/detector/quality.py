"""How far a minute's result can be trusted, and the rate that it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdnet.recording import Bools, Floats, Ventilations, covered_s, unbroken

MINUTE_S = 60.0
HALVING_ERRORS = 2.0
"""Quality halves with this many expected errors in a minute."""
MIN_USABLE_SHARE = 0.5
MIN_QUALITY = 0.5
"""Under this, finding no breaths means "cannot tell"."""
_MASKING_DOUBT = 0.3


@dataclass(frozen=True)
class RateReading:
    """The minute before `time_s`. `rate_per_min` is None where the signal cannot tell."""

    time_s: float
    rate_per_min: float | None
    quality: float


def median_rate(peak_s: Floats, unusable_s: Floats) -> float | None:
    """Equation 15 of Jaureguibeitia et al. 2020, less the intervals that cross unusable time.

    A minute with fewer than two breaths has their number as its rate.
    """
    if len(peak_s) < 2:
        return float(len(peak_s))
    whole = unbroken(peak_s, unusable_s)
    return float(60 / np.median(np.diff(peak_s)[whole])) if whole.any() else None


def typical_amplitude(candidates: Ventilations, accepted: Bools) -> float:
    """The size of a breath; infinite if there are too few to say."""
    return float(np.median(candidates.amplitude[accepted])) if accepted.sum() >= 3 else np.inf


def read_minute(
    candidates: Ventilations,
    accepted: Bools,
    unusable_s: Floats,
    span_s: tuple[float, float],
    breath_amplitude: float,
) -> RateReading:
    """The rate and the quality of a stretch of up to a minute.

    Calibrated probabilities give the number of wrong decisions to expect. A rejected fluctuation
    larger than a breath adds to it, since it could hide one. Quality falls with that number, and
    with the share of unusable time.
    """
    part = slice(*np.searchsorted(candidates.peak_s, span_s))
    probability, taken = candidates.probability[part], accepted[part]
    doubt = np.where(taken, 1 - probability, probability)
    masking = ~taken & (candidates.amplitude[part] > breath_amplitude)
    errors = np.maximum(doubt, _MASKING_DOUBT * masking).sum()
    usable = max(0.0, 1 - covered_s(unusable_s, *span_s) / (span_s[1] - span_s[0]))
    quality = float(usable * 0.5 ** (errors / HALVING_ERRORS))
    unsure = usable < MIN_USABLE_SHARE or (taken.sum() < 2 and quality < MIN_QUALITY)
    rate = None if unsure else median_rate(candidates.peak_s[part][taken], unusable_s)
    return RateReading(float(span_s[1]), rate, quality)


def read_minutes(
    candidates: Ventilations,
    accepted: Bools,
    unusable_s: Floats,
    span_s: tuple[float, float],
    every_s: float = MINUTE_S,
) -> list[RateReading]:
    """A reading every `every_s` seconds for each whole minute of `span_s`, in hindsight."""
    amplitude = typical_amplitude(candidates, accepted)
    return [
        read_minute(candidates, accepted, unusable_s, (end_s - MINUTE_S, end_s), amplitude)
        for end_s in np.arange(span_s[0] + MINUTE_S, span_s[1] + 1e-6, every_s)
    ]
