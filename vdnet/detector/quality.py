"""How far a minute's result can be trusted, and the rate that it gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from vdnet.recording import (
    Bools,
    Floats,
    Recording,
    Ventilations,
    covered_s,
    merge_spans,
    unbroken,
    without,
)

MINUTE_S = 60.0
HALVING_ERRORS = 2.0
"""Quality halves with this many expected errors in a minute."""
MIN_USABLE_SHARE = 0.5
MIN_QUALITY = 0.5
"""Under this, a rate under `_SLOW_PER_MIN` means "cannot tell"."""
_UNSURE_QUALITY = 0.25
"""The most that a minute keeps if it reads "cannot tell"."""
_MASKING_DOUBT = 0.3
_TINY = 0.05
"""Of a breath. Whatever the classifier thinks of so small a fluctuation, it adds no doubt."""
_GAP_S = 15.0
"""From the end of one breath to the start of the next: long enough for doubt to matter."""
_LONG_GAP_S = 25.0
_SLOW_PER_MIN = 6
_PULSE_PER_MIN = 48
"""From here, breaths overlap with a slow pulse and with slow compressions."""
_LIKELY, _SURE = 0.8, 0.95
_LARGEST_PULSE_OHM = 0.3
"""A pulse moves the impedance by a tenth or two. Its shape alone can be that of a breath."""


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


@dataclass(frozen=True, eq=False)
class Findings:
    """A classifier's decisions, beside the signal that they are about."""

    candidates: Ventilations
    accepted: Bools
    unusable_s: Floats
    waveform: Recording | None
    """In the recording's unit, and zero where it is unusable. A plain rule has none."""

    @cached_property
    def breaths(self) -> Ventilations:
        return self.candidates.select(self.accepted)

    @cached_property
    def breath_amplitude(self) -> float:
        """The size of a breath; infinite if there are too few to say."""
        sizes = self.breaths.amplitude[self.breaths.probability >= _LIKELY]
        return float(np.median(sizes)) if len(sizes) >= 3 else np.inf

    @cached_property
    def _gaps_s(self) -> Floats:
        edges_s = np.column_stack([self.breaths.start_s, self.breaths.end_s]).ravel()
        return np.concatenate([[-np.inf], edges_s, [np.inf]]).reshape(-1, 2)

    def _quality(self, span_s: tuple[float, float], breath_amplitude: float) -> float:
        """Calibrated probabilities give the number of wrong decisions to expect. A rejected
        fluctuation larger than a breath adds to it, since it could hide one."""
        part = slice(*np.searchsorted(self.candidates.peak_s, span_s))
        probability, taken = self.candidates.probability[part], self.accepted[part]
        size = self.candidates.amplitude[part] / breath_amplitude
        matters = (size > _TINY) | math.isinf(breath_amplitude)
        doubt = np.where(taken, 1 - probability, probability * matters)
        masking = ~taken & (size > 1)
        return float(0.5 ** (np.maximum(doubt, _MASKING_DOUBT * masking).sum() / HALVING_ERRORS))

    def _quiet(self, span_s: tuple[float, float], breath_amplitude: float) -> bool:
        if (waveform := self.waveform) is None:
            return True
        if math.isinf(breath_amplitude):
            breath_amplitude = 0.6 if waveform.unit == "ohm" else 0.0
        first, last = (max(0, round((t - waveform.start_s) * waveform.fs)) for t in span_s)
        samples = waveform.impedance[first:last]
        if not samples.any():
            return True
        low, high = np.percentile(samples[samples != 0], [5, 95])
        return bool(high - low < 0.4 * breath_amplitude)

    def doubtful_s(self, span_s: tuple[float, float], breath_amplitude: float) -> Floats:
        """The long gaps between breaths that do not look like apnoea, up to a minute at a time."""
        gaps_s, doubtful = self._gaps_s, []
        for gap_s in gaps_s[np.diff(np.clip(gaps_s, *span_s))[:, 0] >= _GAP_S]:
            start_s, end_s = np.clip(gap_s, *span_s)
            pieces = math.ceil((end_s - start_s) / MINUTE_S - 1e-6)
            for piece_s in pairwise(np.linspace(start_s, end_s, pieces + 1)):
                if self._quality(piece_s, breath_amplitude) < MIN_QUALITY or (
                    gap_s[1] - gap_s[0] >= _LONG_GAP_S
                    and not self._quiet(piece_s, breath_amplitude)
                ):
                    doubtful.append(piece_s)
        return merge_spans(np.array(doubtful).reshape(-1, 2))

    def _contradicted(self, span_s: tuple[float, float], rate_per_min: float) -> bool:
        """Whether the breaths may be only part of a faster rhythm, or may be a pulse or
        every other compression."""
        part = slice(*np.searchsorted(self.candidates.peak_s, span_s))
        taken, amplitude = self.accepted[part], self.candidates.amplitude[part]
        usual = np.median(amplitude[taken])
        if (amplitude[~taken] > 0.75 * usual).sum() > max(4, 0.7 * taken.sum()):
            return True
        if self.waveform is None or rate_per_min < _PULSE_PER_MIN:
            return False
        sure = self.candidates.probability[part][taken].mean() >= _SURE
        return not (self.waveform.unit == "ohm" and usual > _LARGEST_PULSE_OHM and sure)

    def read_minute(self, end_s: float, breath_amplitude: float) -> RateReading:
        """The rate and the quality of the minute before `end_s`."""
        span_s = end_s - MINUTE_S, end_s
        peak_s = self.breaths.peak_s[slice(*np.searchsorted(self.breaths.peak_s, span_s))]
        usable = max(0.0, 1 - covered_s(self.unusable_s, *span_s) / MINUTE_S)
        quality = usable * self._quality(span_s, breath_amplitude)
        doubtful_s = self.doubtful_s(span_s, breath_amplitude)
        unseen_s = covered_s(merge_spans(np.r_[doubtful_s, self.unusable_s]), *span_s)
        rate = median_rate(peak_s, self.unusable_s)
        unsure = (
            rate is None
            or unseen_s > (1 - MIN_USABLE_SHARE) * MINUTE_S
            or (rate < _SLOW_PER_MIN and quality < MIN_QUALITY)
            or (len(doubtful_s) > 0 if len(peak_s) < 2 else self._contradicted(span_s, rate))
        )
        if unsure:
            return RateReading(float(end_s), None, min(quality, _UNSURE_QUALITY))
        return RateReading(float(end_s), rate, quality)

    def read_minutes(
        self, span_s: tuple[float, float], every_s: float = MINUTE_S
    ) -> list[RateReading]:
        """A reading every `every_s` seconds for each whole minute of `span_s`, in hindsight."""
        ends_s = np.arange(span_s[0] + MINUTE_S, span_s[1] + 1e-6, every_s)
        return [self.read_minute(end_s, self.breath_amplitude) for end_s in ends_s]

    def unclear_s(self, span_s: tuple[float, float]) -> Floats:
        """All usable time that says neither that there were breaths nor that there were none."""
        (start_s, end_s), amplitude = span_s, self.breath_amplitude
        gaps_s = self.doubtful_s(span_s, amplitude)
        spans_s = list(gaps_s)
        if end_s - start_s >= MINUTE_S:  # A last part of a minute is judged with what precedes it.
            for first_s, last_s in pairwise([*np.arange(start_s, end_s - 1e-3, MINUTE_S), end_s]):
                explained = covered_s(gaps_s, first_s, last_s) > MINUTE_S / 2
                if not explained and self.read_minute(last_s, amplitude).rate_per_min is None:
                    spans_s.append(np.array([first_s, last_s + 1e-9 * (last_s < end_s)]))
        return without(merge_spans(np.reshape(spans_s, (-1, 2))), self.unusable_s)
