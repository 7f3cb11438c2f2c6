"""One resuscitation: its events, its rates over time and its summary."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from vdnet.cpr import rates
from vdnet.cpr.pauses import VENTILATION_PAUSE_S, Pauses, find_pauses
from vdnet.detector.detection import Detection
from vdnet.recording import Floats, Ventilations, covered_s, merge_spans

FORMAT = 1
COMPRESSION_GUIDELINE_PER_MIN = (100.0, 120.0)
VENTILATION_GUIDELINE_PER_MIN = (8.0, 12.0)
"""The guidelines ask for 10 a minute once the airway is secured."""


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 1e-6 else None


def _longest(spans_s: Floats) -> tuple[float | None, float | None]:
    """The length and the start of the longest span."""
    if not len(spans_s):
        return None, None
    start_s, end_s = spans_s[np.diff(spans_s, axis=1).argmax()]
    return float(end_s - start_s), float(start_s)


@dataclass(frozen=True, eq=False)
class Review:
    """What happened from `start_s` to `end_s`. `detection` covers the whole recording."""

    start_s: float
    end_s: float
    compressions_s: Floats = field(repr=False)
    detection: Detection = field(repr=False)
    compression_detector: str
    hyperventilation_above_per_min: float
    notes: tuple[str, ...] = ()

    @cached_property
    def unusable_s(self) -> Floats:
        return merge_spans(np.clip(self.detection.unusable_s, self.start_s, self.end_s))

    @cached_property
    def cannot_tell_s(self) -> Floats:
        """Usable time in which breaths could be neither found nor ruled out."""
        found, whole = self.detection, self.detection.recording
        spans_s = rates.cannot_tell(
            found.candidates, found.accepted, found.unusable_s, (whole.start_s, whole.end_s)
        )
        return merge_spans(np.clip(spans_s, self.start_s, self.end_s))

    @cached_property
    def ventilations(self) -> Ventilations:
        peak_s = self.detection.peak_s
        return self.detection.select((peak_s >= self.start_s) & (peak_s < self.end_s))

    @cached_property
    def pauses(self) -> Pauses:
        return find_pauses(self.compressions_s, self.unusable_s)

    @cached_property
    def breaths_in_pauses(self) -> Floats:
        """The breaths that peak in each pause; NaN where there is none but one could be hidden."""
        spans_s = np.column_stack([self.pauses.start_s, self.pauses.end_s])
        count = np.diff(np.searchsorted(self.ventilations.peak_s, spans_s)).reshape(-1)
        doubt = np.array([covered_s(self.cannot_tell_s, *span_s) > 0 for span_s in spans_s], bool)
        return np.where((count == 0) & (doubt | ~self.pauses.whole), np.nan, count)

    @cached_property
    def times_s(self) -> Floats:
        """The middle of each second, at which the two rates are given."""
        return (self._edges_s[:-1] + self._edges_s[1:]) / 2

    @cached_property
    def compression_rate_per_min(self) -> Floats:
        return rates.compression_rate(self.compressions_s, self.unusable_s, self.times_s)

    @cached_property
    def ventilation_rate_per_min(self) -> Floats:
        return rates.ventilation_rate(self.ventilations.peak_s, self._edges_s, self._unknown_s)

    @cached_property
    def _edges_s(self) -> Floats:
        seconds = np.arange(math.ceil(self.end_s - self.start_s - 1e-6))
        return np.r_[self.start_s + seconds, self.end_s]

    @cached_property
    def _unknown_s(self) -> Floats:
        return merge_spans(np.concatenate([self.unusable_s, self.cannot_tell_s]))

    def _usable_s(self, start_s: float, end_s: float) -> float:
        return max(end_s - start_s - covered_s(self.unusable_s, start_s, end_s), 0.0)

    def _compression_figures(self) -> dict[str, Any]:
        times_s = self.compressions_s
        intervals_s = rates.compression_intervals(times_s, self.unusable_s)[1]
        first_s, last_s = (times_s[0], times_s[-1]) if len(times_s) else (None, None)
        rate = self.compression_rate_per_min.round()
        low, high = COMPRESSION_GUIDELINE_PER_MIN
        return {
            "compressions": len(times_s),
            "first_compression_s": first_s,
            "last_compression_s": last_s,
            "compression_rate_per_min": 60 / np.median(intervals_s) if len(intervals_s) else None,
            "compression_rate_in_range_fraction": _ratio(
                ((rate >= low) & (rate <= high)).sum(), np.isfinite(rate).sum()
            ),
            "compression_fraction": _ratio(
                intervals_s.sum(), self._usable_s(self.start_s, self.end_s)
            ),
            "compression_fraction_first_to_last": _ratio(
                intervals_s.sum(), self._usable_s(first_s or 0.0, last_s or 0.0)
            ),
        }

    def _pause_figures(self) -> dict[str, Any]:
        pauses, breaths = self.pauses, self.breaths_in_pauses
        longest_s, at_s = _longest(np.column_stack([pauses.start_s, pauses.end_s]))
        for_breaths = np.array(pauses.kind, str) == "ventilation"
        long_enough = pauses.duration_s.round(3) >= VENTILATION_PAUSE_S[0]
        with_breath = [
            _ratio((breaths[chosen] > 0).sum(), np.isfinite(breaths[chosen]).sum())
            for chosen in (long_enough, for_breaths)
        ]
        return {
            "pauses": len(pauses),
            "ventilation_pauses": int(for_breaths.sum()),
            "long_pauses": pauses.kind.count("long"),
            "longest_pause_s": 0.0 if longest_s is None and len(self.compressions_s) else longest_s,
            "longest_pause_start_s": at_s,
            "cut_pauses": int((~pauses.whole).sum()),
            "pauses_with_breath_fraction": with_breath[0],
            "ventilation_pauses_with_breath_fraction": with_breath[1],
        }

    def _ventilation_figures(self) -> dict[str, Any]:
        peak_s, span_s = self.ventilations.peak_s, (self.start_s, self.end_s)
        known_s = rates.known_seconds(self._edges_s, self._unknown_s)
        rate = self.ventilation_rate_per_min
        rated_s = known_s[np.isfinite(rate)].sum()
        fast_s = known_s[rate.round() > self.hyperventilation_above_per_min].sum()
        longest_s, at_s = _longest(rates.breathless(peak_s, span_s, self._unknown_s))
        at_most_s, _ = _longest(rates.breathless(peak_s, span_s, self.unusable_s))
        return {
            "ventilations": len(peak_s),
            "ventilation_rate_per_min": _ratio(60 * len(peak_s), known_s.sum()),
            "hyperventilation_above_per_min": self.hyperventilation_above_per_min,
            "hyperventilation_s": fast_s if rated_s else None,
            "hyperventilation_fraction": _ratio(fast_s, rated_s),
            "longest_without_breath_s": longest_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_start_s": at_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_at_most_s": at_most_s,
        }

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`. A figure that the signal cannot give is None."""
        figures = {
            "format": FORMAT,
            "recording": self.detection.recording.name,
            "compression_detector": self.compression_detector,
            "start_s": self.start_s,
            "end_s": self.end_s,
            "usable_s": self._usable_s(self.start_s, self.end_s),
            "unusable_s": covered_s(self.unusable_s, self.start_s, self.end_s),
            "cannot_tell_s": covered_s(self.cannot_tell_s, self.start_s, self.end_s),
            **self._compression_figures(),
            **self._pause_figures(),
            **self._ventilation_figures(),
            "notes": " ".join(self.notes),
        }
        return {k: round(float(v), 4) if isinstance(v, float) else v for k, v in figures.items()}
