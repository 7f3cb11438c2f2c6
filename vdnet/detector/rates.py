"""The ventilation rate of a minute, its quality, and when vdnet cannot tell.

docs/guides/deploy.md has the rules. `scripts/measure_silence.py` measures them for any
detector, and shows what taking each one away costs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from vdnet.errors import VdnetError
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import (
    Bools,
    Floats,
    Recording,
    Ventilations,
    covered_s,
    merge_spans,
    subtract_spans,
    unbroken,
)

_SWING_S = 3.0
"""A swing is the waveform's range over this time: a breath rises within it, and drift does not."""
_SWING_PERCENTILE = 75
"""Four breaths a minute raise this percentile of the swings, and a touch or two does not."""
_QUIET_SHARE = 0.3
"""The largest swing of an apnoea, as a share of the amplitude of the recording's breaths."""
_QUIET_OHM = 0.45
"""The limit if that amplitude is unknown. Idris et al. 2023 count a ventilation from 0.5 Ω."""

MINUTE_S = 60.0
EVERY_S = 15.0
"""The usual time between a monitor's readings."""
_MIN_STEP_S = 0.2
MIN_USABLE_SHARE = 0.5
"""A minute gets a rate only if this much of it could be seen."""
_MIN_GAP_S = 25.0
"""The shortest time without a breath that counts as silence: longer than 30 compressions."""
_EDGE_S = 1.5
"""A breath this near an edge of the usable time is cut short, and may not have been found."""
_MIN_BREATHS_FOR_SIZE = 3
_MAX_ERRORS_PER_BREATH = 0.3
"""A minute gets no rate if the detector itself expects more errors than this for each breath."""
_PULSE_PER_MIN = 48
"""From this rate, a slow pulse or every other compression can have the shape of breathing."""
_LARGEST_PULSE_OHM = 0.3
"""At such a rate, anything larger than this is taken for breathing."""
_HALVING_ERRORS = 2.0
"""Quality halves with this many expected errors in a minute."""
_CANNOT_TELL_QUALITY = 0.25
"""The highest quality of a minute that gets no rate."""

Span = tuple[float, float]


@dataclass(frozen=True)
class RateReading:
    """The ventilation rate of one minute.

    Attributes:
        time_s: The end of the minute.
        rate_per_min: The breaths per usable minute; 0 in apnoea, and None where vdnet cannot tell.
        quality: From 0 to 1. It falls with unusable time, and as the detector's probabilities
            move away from 0 and 1.
        since_breath_s: The seconds since the last breath's peak, which can be over a minute. It is
            None without a rate, before the first breath, and if one could have gone unseen since.
        median_rate_per_min: 60 over the median time between breaths, as in Jaureguibeitia et al.
            2020. It suits a steady rhythm only, and is None without a rate or a whole interval.
    """

    time_s: float
    rate_per_min: float | None
    quality: float
    since_breath_s: float | None = None
    median_rate_per_min: float | None = None


def checked_step(every_s: float) -> float:
    """Return the seconds between readings, or refuse them."""
    if not (isinstance(every_s, Real) and _MIN_STEP_S <= float(every_s) < math.inf):
        raise VdnetError(
            f"The step between readings must be at least {_MIN_STEP_S:g} seconds, not {every_s!r}."
        )
    return float(every_s)


def counted_rate(peak_s: Floats, unusable_s: Floats, span_s: Span) -> float | None:
    """Return the breaths per usable minute of a span, or None if none of it is usable.

    A plain count jumps by one as a breath enters or leaves the span, so the intervals between
    breaths are counted instead. One that an edge of the usable time cuts short counts by the share
    of it that was seen. It could be as long as any whole interval that is long enough, so the share
    is averaged over those. If none is, the rhythm began or stopped there: the plain count stands.

    Args:
        peak_s: The times of the breaths, in order. Those outside the span have no effect.
        unusable_s: The merged spans in which breaths could not be seen.
        span_s: The start and the end of the time to count in.
    """
    usable_s = subtract_spans(np.array([span_s]), unusable_s)
    if not len(usable_s):
        return None
    parts = [peak_s[first:last] for first, last in np.searchsorted(peak_s, usable_s)]
    whole_s = np.concatenate([np.diff(part) for part in parts])

    def share(seen_s: float, otherwise: float) -> float:
        if not len(whole_s) or seen_s > whole_s.max() + _EDGE_S:
            return otherwise
        return float(np.mean(seen_s / whole_s[whole_s >= min(seen_s, whole_s.max())]))

    count = 0.0
    for (start_s, end_s), part in zip(usable_s, parts, strict=True):
        if len(part):
            at_edges = share(part[0] - start_s, 0.5) + share(end_s - part[-1], 0.5)
            count += len(part) - 1 + min(at_edges, 2)
        else:
            count += min(share(end_s - start_s, 0), 1)
    return float(count * (MINUTE_S / np.diff(usable_s).sum()))


def median_rate(peak_s: Floats, unusable_s: Floats) -> float | None:
    """Return a minute's rate from the median interval: equation 15 of Jaureguibeitia et al. 2020.

    Intervals that cross unusable time are left out, and the rate is None if all of them do. A
    minute with fewer than two breaths has their number as its rate.
    """
    if len(peak_s) < 2:
        return float(len(peak_s))
    intervals_s = np.diff(peak_s)[unbroken(peak_s, unusable_s)]
    return float(60 / np.median(intervals_s)) if len(intervals_s) else None


@dataclass(frozen=True, eq=False)
class Findings:
    """A detector's decisions, and the signal that they are about.

    Attributes:
        candidates: Every fluctuation that the detector considered, with its probability.
        accepted: Which of the candidates are breaths.
        unusable_s: The spans that were not searched.
        waveform: The ventilation waveform in the recording's unit, and zero where that is unusable.
            A baseline such as `lowpass` has none, and its rates are taken as they are.
    """

    candidates: Ventilations
    accepted: Bools
    unusable_s: Floats
    waveform: Recording | None

    @classmethod
    def of_rule(cls, peak_s: Floats, unusable_s: Floats) -> Findings:
        """Return the findings of a rule such as `lowpass`, which is sure of all its peaks."""
        ones = np.ones(len(peak_s))
        peaks = Ventilations(peak_s, peak_s, peak_s, ones, ones)
        return cls(peaks, np.ones(len(peak_s), bool), unusable_s, None)

    @cached_property
    def breaths(self) -> Ventilations:
        return self.candidates.select(self.accepted)

    @cached_property
    def breath_size(self) -> float | None:
        """The median amplitude of the breaths, or None if there are too few to say."""
        if len(self.breaths) < _MIN_BREATHS_FOR_SIZE:
            return None
        return float(np.median(self.breaths.amplitude))

    def read_minute(
        self, end_s: float, breath_size: float | None, earlier_breath_s: float | None = None
    ) -> RateReading:
        """Return the reading of the minute before `end_s`.

        Args:
            end_s: The end of the minute.
            breath_size: The amplitude of this patient's breaths, or None if that is not known.
            earlier_breath_s: The last breath before the minute, if none can have gone unseen
                between the two.
        """
        span_s = end_s - MINUTE_S, end_s
        part = slice(*np.searchsorted(self.candidates.peak_s, span_s))
        accepted, probability = self.accepted[part], self.candidates.probability[part]
        peak_s = self.candidates.peak_s[part][accepted]
        median = median_rate(peak_s, self.unusable_s)

        expected_errors = float(np.where(accepted, 1 - probability, probability).sum())
        usable_share = max(0.0, 1 - covered_s(self.unusable_s, *span_s) / MINUTE_S)
        quality = usable_share * 0.5 ** (expected_errors / _HALVING_ERRORS)

        noisy_s = self._noisy_gaps_s(span_s, breath_size)
        blind_s = merge_spans(np.r_[noisy_s, self.unusable_s])
        if covered_s(blind_s, *span_s) > (1 - MIN_USABLE_SHARE) * MINUTE_S:
            can_tell = False
        elif len(peak_s) < 2:
            can_tell = len(noisy_s) == 0
        else:
            confident = expected_errors <= _MAX_ERRORS_PER_BREATH * len(peak_s)
            amplitudes = self.candidates.amplitude[part][accepted]
            can_tell = confident and not self._could_be_pulse(median or 0, amplitudes)
        if not can_tell:
            return RateReading(float(end_s), None, min(quality, _CANNOT_TELL_QUALITY))
        rate = counted_rate(peak_s, self.unusable_s, span_s)
        last_s = peak_s[-1] if len(peak_s) else earlier_breath_s
        if last_s is None or covered_s(blind_s, last_s, end_s):
            return RateReading(float(end_s), rate, quality, None, median)
        return RateReading(float(end_s), rate, quality, float(end_s - last_s), median)

    def read_minutes(self, span_s: Span, every_s: float = MINUTE_S) -> list[RateReading]:
        """Read the whole minutes of `span_s`, one ending every `every_s` seconds."""
        peak_s, blind_s = self.breaths.peak_s, self.blind_s(span_s, self.breath_size)
        readings = []
        for end_s in np.arange(span_s[0] + MINUTE_S, span_s[1] + 1e-6, checked_step(every_s)):
            earlier_s = peak_s[: np.searchsorted(peak_s, end_s - MINUTE_S)]
            is_last = len(earlier_s) and not covered_s(blind_s, earlier_s[-1], end_s - MINUTE_S)
            last_s = earlier_s[-1] if is_last else None
            readings.append(self.read_minute(end_s, self.breath_size, last_s))
        return readings

    def blind_s(self, span_s: Span, breath_size: float | None) -> Floats:
        """Return the spans in which a breath could go unseen: unusable time and noisy gaps."""
        return merge_spans(np.r_[self._noisy_gaps_s(span_s, breath_size), self.unusable_s])

    def unclear_s(self, span_s: Span) -> Floats:
        """Return the usable time in which vdnet cannot tell: noisy gaps and unrated minutes."""
        start_s, end_s = span_s
        noisy_s = self._noisy_gaps_s(span_s, self.breath_size)
        spans_s = list(noisy_s)
        if end_s - start_s >= MINUTE_S:  # A last part of a minute is judged with what precedes it.
            for first_s, last_s in pairwise([*np.arange(start_s, end_s - 1e-3, MINUTE_S), end_s]):
                if covered_s(noisy_s, first_s, last_s) > MINUTE_S / 2:
                    continue  # The gap is why it has no rate, and the rest of the minute is clear.
                if self.read_minute(last_s, self.breath_size).rate_per_min is None:
                    # Overlap the next minute by a hair, so that rounding leaves no crack.
                    spans_s.append(np.array([first_s, min(last_s + 1e-9, end_s)]))
        return subtract_spans(merge_spans(np.reshape(spans_s, (-1, 2))), self.unusable_s)

    @cached_property
    def _gaps_s(self) -> Floats:
        """The spans between breaths, with the time before the first and after the last."""
        edges_s = np.column_stack([self.breaths.start_s, self.breaths.end_s]).ravel()
        return np.concatenate([[-np.inf], edges_s, [np.inf]]).reshape(-1, 2)

    def _noisy_gaps_s(self, span_s: Span, breath_size: float | None) -> Floats:
        """Return the long gaps that could hide breaths, judged up to a minute at a time."""
        if self.waveform is None:
            return np.empty((0, 2))
        noisy_s = []
        gaps_s = np.clip(self._gaps_s, *span_s)
        for start_s, end_s in gaps_s[gaps_s[:, 1] - gaps_s[:, 0] >= _MIN_GAP_S]:
            pieces = math.ceil((end_s - start_s) / MINUTE_S - 1e-6)
            for piece_s in pairwise(np.linspace(start_s, end_s, pieces + 1)):
                if _could_hide_breaths(self.waveform, piece_s, breath_size):
                    noisy_s.append(piece_s)
        return merge_spans(np.reshape(noisy_s, (-1, 2)))

    def _could_be_pulse(self, rate_per_min: float, amplitudes: Floats) -> bool:
        """Return whether fast "breaths" may be a slow pulse.

        The two differ only in amplitude, which can be judged only if the signal is in ohms.
        """
        if self.waveform is None or rate_per_min < _PULSE_PER_MIN:
            return False
        return self.waveform.unit != "ohm" or bool(np.median(amplitudes) <= _LARGEST_PULSE_OHM)


def _could_hide_breaths(waveform: Recording, span_s: Span, breath_size: float | None) -> bool:
    """Return whether the usable part of a span with no breaths found may have had some anyway.

    A detector rejects whatever it does not recognise, so finding no breath proves nothing.
    Breathing under heavy noise and apnoea under light noise differ only in size. So this compares
    the waveform with a breath, and asks nothing of the detector.
    """
    stride = max(1, int(waveform.fs // TRACE_FS_HZ))
    fs = waveform.fs / stride
    first, last = (max(0, round((time_s - waveform.start_s) * fs)) for time_s in span_s)
    samples = waveform.impedance[::stride][first:last]
    samples = samples[samples != 0]
    if len(samples) == 0:
        return False
    if breath_size is None and waveform.unit != "ohm":
        return True
    limit = _QUIET_OHM if breath_size is None else _QUIET_SHARE * breath_size
    width = round(_SWING_S * fs)
    swings = maximum_filter1d(samples, width) - minimum_filter1d(samples, width)
    return bool(np.percentile(swings, _SWING_PERCENTILE) >= limit)
