"""One resuscitation: its events, its rates over time and its summary."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from vdnet.detector.compressions.pauses import (
    MIN_PAUSE_S,
    VENTILATION_PAUSE_S,
    Pauses,
    find_pauses,
    series_spans,
)
from vdnet.detector.detection import Detection, cannot_tell_spans
from vdnet.detector.rates import counted_rate
from vdnet.recording import (
    Bools,
    Floats,
    Reference,
    Ventilations,
    covered_s,
    inside,
    merge_spans,
    no_spans,
    subtract_spans,
)
from vdnet.tools.review import rates, trials
from vdnet.tools.review.headlines import headlines, sources, trial_headlines
from vdnet.tools.review.rates import COMPRESSION_GUIDELINE_PER_MIN, share
from vdnet.tools.timeline.clock import format_time

SUMMARY_FORMAT = 1
_ALL_TIME_S = np.array([[-np.inf, np.inf]])


def _total_s(spans_s: Floats) -> float:
    return float(np.diff(spans_s).sum())


def _longest(spans_s: Floats) -> tuple[float | None, float | None]:
    """Give the length and the start of the longest span."""
    if not len(spans_s):
        return None, None
    start_s, end_s = spans_s[np.diff(spans_s, axis=1).argmax()]
    return float(end_s - start_s), float(start_s)


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """The review of one resuscitation, as `vdnet.review` returns it.

    Times are seconds on the recording's clock. Spans are the `(start_s, end_s)` rows of an array.

    Attributes:
        start_s: Where the review starts.
        end_s: Where it ends.
        compressions_s: The time of full depth of each compression in the review.
        detection: The ventilation detector's result for the whole recording.
        compression_detector: "forest" or "emd".
        hyperventilation_above_per_min: Rates above this count as hyperventilation.
        notes: What a reader must know before trusting the figures.
        excluded_s: The spans that were left out on request.
        uncertain_s: The spans in which a pulse cannot be told from compressions.
        cut_short_s: The spans beside unusable time that may hold a few compressions.
        reference: The breaths that were used in place of the detector's, if any.
        airway_s: When an advanced airway was placed, if known.
        detector: The ventilation detector's file name and hash.
        pause_model: The same for the pause model; None for "emd".
    """

    start_s: float
    end_s: float
    compressions_s: Floats
    detection: Detection
    compression_detector: str
    hyperventilation_above_per_min: float
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    excluded_s: Floats = field(default_factory=no_spans)
    uncertain_s: Floats = field(default_factory=no_spans)
    cut_short_s: Floats = field(default_factory=no_spans)
    reference: Reference | None = None
    airway_s: float | None = None
    detector: str = ""
    pause_model: str | None = None

    def __repr__(self) -> str:
        return (
            f"<Review of {self.detection.recording.name!r}, {format_time(self.start_s)} to "
            f"{format_time(self.end_s)}: {len(self.compressions_s)} compressions, "
            f"{len(self.pauses)} pauses, {len(self.ventilations)} breaths>"
        )

    def _repr_html_(self) -> str:
        summary, left = self.summary(), 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{escape(line.label)}</th><td>{escape(line.value)}</td>"
            f"<td {left}>{escape(line.detail)}</td></tr>"
            for line in (*headlines(summary), *trial_headlines(summary))
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in (*self.notes, sources(summary)))
        return f"<table><caption>{escape(repr(self)[1:-1])}</caption>{rows}</table>{notes}"

    def _clip_to_review(self, spans_s: Floats) -> Floats:
        return subtract_spans(np.clip(spans_s, self.start_s, self.end_s), self.excluded_s)

    @cached_property
    def _reviewed_s(self) -> Floats:
        return self._clip_to_review(_ALL_TIME_S)

    def covers(self, times_s: Floats) -> Bools:
        """Tell which of `times_s` lie in the review, and are not excluded."""
        return inside(times_s, self._reviewed_s)

    @cached_property
    def unusable_s(self) -> Floats:
        """The spans of the review in which the signal is lost or faulty."""
        return self._clip_to_review(self.detection.unusable_s)

    @cached_property
    def cannot_tell_s(self) -> Floats:
        """Usable time in which breaths could be neither found nor ruled out."""
        return subtract_spans(self._clip_to_review(self._unseen_s), self.unusable_s)

    @cached_property
    def _unseen_s(self) -> Floats:
        """All time, in the review or not, in which a breath would not have been seen."""
        found, given = self.detection, self.reference
        unclear_s = cannot_tell_spans(found) if given is None else given.unscored_s
        outside_s = [(-np.inf, found.recording.start_s), (found.recording.end_s, np.inf)]
        return merge_spans(np.vstack([found.unusable_s, unclear_s, outside_s]))

    @cached_property
    def _all_breaths(self) -> Ventilations:
        if self.reference is None:
            return self.detection
        given = self.reference.select(~inside(self.reference.peak_s, self.reference.unscored_s))
        none = np.full(len(given), np.nan)
        start_s = none if given.inspiration_s is None else given.inspiration_s
        return Ventilations(start_s, given.peak_s, none, none, none)

    @cached_property
    def ventilations(self) -> Ventilations:
        """The reviewed breaths. A reference gives only times, so its other columns are NaN."""
        return self._all_breaths.select(self.covers(self._all_breaths.peak_s))

    @cached_property
    def pauses(self) -> Pauses:
        """The pauses between the reviewed compressions."""
        return find_pauses(self.compressions_s, self._compressions_unknown_s)

    @cached_property
    def idle_s(self) -> Floats:
        """The stretches in which compressions are known to be absent, the pauses among them.

        A moment between a compression and unknown time is none, for the series may have gone on.
        """
        busy_s = merge_spans(np.r_[series_spans(self.compressions_s), self._compressions_unknown_s])
        spans_s = subtract_spans(self._reviewed_s, busy_s)
        return spans_s[np.diff(spans_s)[:, 0] >= MIN_PAUSE_S]

    @cached_property
    def breaths_in_pauses(self) -> Floats:
        """The number of breaths in each pause; NaN if there is none but one could be hidden."""
        spans_s = self.pauses.spans_s
        count = np.diff(np.searchsorted(self.ventilations.peak_s, spans_s)).reshape(-1)
        hidden = np.array([covered_s(self.cannot_tell_s, *span_s) > 0 for span_s in spans_s], bool)
        return np.where((count == 0) & (hidden | ~self.pauses.whole), np.nan, count)

    @cached_property
    def breathless_s(self) -> Floats:
        """The stretches in which there is known to be no breath."""
        return self._between_breaths_s(self._breaths_unknown_s)

    def _between_breaths_s(self, unknown_s: Floats) -> Floats:
        edges_s = np.r_[self.start_s, self.ventilations.peak_s, self.end_s]
        return subtract_spans(np.c_[edges_s[:-1], edges_s[1:]], unknown_s)

    @cached_property
    def times_s(self) -> Floats:
        """The middle of each second, at which the two rates are given."""
        return (self._edges_s[:-1] + self._edges_s[1:]) / 2

    @cached_property
    def compression_rate_per_min(self) -> Floats:
        """The compression rate at each of `times_s`; NaN away from compressions."""
        return rates.compression_rate(
            self.compressions_s, self._compressions_unknown_s, self.times_s
        )

    @cached_property
    def ventilation_rate_per_min(self) -> Floats:
        """The ventilation rate at each of `times_s`; NaN where too little is known."""
        left_out_s = subtract_spans(subtract_spans(_ALL_TIME_S, self._reviewed_s), self._unseen_s)
        rate = rates.within_reviewed_minutes(self._minute_rates, self.times_s, left_out_s)
        return np.where(self._breaths_known_s > 1e-3, rate, np.nan)

    @cached_property
    def _minute_rates(self) -> Floats:
        """The rate around each of `times_s` in the whole recording, whatever is left out."""
        return rates.minute_rates(self._all_breaths.peak_s, self._unseen_s, self.times_s)

    @cached_property
    def _edges_s(self) -> Floats:
        """The edges of those seconds of the recording that the review has a part of."""
        zero_s = self.detection.recording.start_s
        first, last = math.floor(self.start_s - zero_s), math.ceil(self.end_s - zero_s - 1e-6)
        return zero_s + np.arange(first, last + 1)

    @cached_property
    def _breaths_known_s(self) -> Floats:
        """How much of each of those seconds is reviewed, and would have shown a breath."""
        edges_s = self._edges_s.clip(self.start_s, self.end_s)
        return rates.known_seconds(edges_s, self._breaths_unknown_s)

    @cached_property
    def _unusable_or_excluded_s(self) -> Floats:
        return merge_spans(np.r_[self.unusable_s, self.excluded_s])

    @cached_property
    def _compressions_unknown_s(self) -> Floats:
        return merge_spans(np.r_[self._unusable_or_excluded_s, self.uncertain_s, self.cut_short_s])

    @cached_property
    def _breaths_unknown_s(self) -> Floats:
        return merge_spans(np.r_[self._unusable_or_excluded_s, self.cannot_tell_s])

    def _compression_figures(self) -> dict[str, Any]:
        times_s, unknown_s = self.compressions_s, self._compressions_unknown_s
        intervals_s = rates.compression_intervals(times_s, unknown_s)[1]
        first_s, last_s = (times_s[0], times_s[-1]) if len(times_s) else (None, None)
        rate = self.compression_rate_per_min.round()
        low, high = COMPRESSION_GUIDELINE_PER_MIN
        in_range = (rate >= low) & (rate <= high)
        series_s = intervals_s.sum()
        first_to_last_s = series_s + self.pauses.duration_s.sum()
        known_s = series_s + _total_s(self.idle_s)
        if not len(times_s) and len(self.uncertain_s):
            known_s = 0.0  # The uncertain rhythm may be compressions, so give no fraction of 0.
        return {
            "compressions": len(times_s),
            "first_compression_s": first_s,
            "last_compression_s": last_s,
            "compression_rate_per_min": 60 / np.median(intervals_s) if len(intervals_s) else None,
            "compression_rate_in_range_fraction": share(in_range.sum(), np.isfinite(rate).sum()),
            "compression_fraction": share(series_s, known_s),
            "compression_fraction_first_to_last": share(series_s, first_to_last_s),
        }

    def _pause_figures(self) -> dict[str, Any]:
        pauses, breaths = self.pauses, self.breaths_in_pauses
        longest_s, at_s = _longest(pauses.spans_s)
        if longest_s is None and len(self.compressions_s):
            longest_s = 0.0
        for_ventilation = np.array(pauses.kind, str) == "ventilation"
        long_enough = pauses.duration_s.round(3) >= VENTILATION_PAUSE_S[0]

        def share_with_breath(chosen: Bools) -> float | None:
            return share((breaths[chosen] > 0).sum(), np.isfinite(breaths[chosen]).sum())

        return {
            "pauses": len(pauses),
            "ventilation_pauses": int(for_ventilation.sum()),
            "long_pauses": pauses.kind.count("long"),
            "longest_pause_s": longest_s,
            "longest_pause_start_s": at_s,
            "cut_pauses": int((~pauses.whole).sum()),
            "pauses_with_breath_fraction": share_with_breath(long_enough),
            "ventilation_pauses_with_breath_fraction": share_with_breath(for_ventilation),
        }

    def _ventilation_figures(self) -> dict[str, Any]:
        known_s, rate = self._breaths_known_s, self.ventilation_rate_per_min
        with_rate_s = known_s[np.isfinite(rate)].sum()
        # A second must be fast in the whole recording too, so leaving time out never adds any.
        excess = np.minimum(rate, self._minute_rates) - self.hyperventilation_above_per_min
        fast_s = known_s[excess >= rates.ABOVE_LIMIT_PER_MIN].sum()
        span_s = self.start_s, self.end_s
        overall = counted_rate(self.ventilations.peak_s, self._breaths_unknown_s, span_s)
        longest_s, at_s = _longest(self.breathless_s)
        at_most_s, _ = _longest(self._between_breaths_s(self._unusable_or_excluded_s))
        return {
            "ventilations": len(self.ventilations),
            "ventilation_rate_per_min": overall if known_s.sum() > 1e-3 else None,
            "hyperventilation_above_per_min": self.hyperventilation_above_per_min,
            "hyperventilation_s": fast_s if with_rate_s else None,
            "hyperventilation_fraction": share(fast_s, with_rate_s),
            "longest_without_breath_s": longest_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_start_s": at_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_at_most_s": at_most_s,
        }

    def _trial_figures(self) -> dict[str, Any]:
        peak_s, unknown_s = self.ventilations.peak_s, self._breaths_unknown_s
        recording = self.detection.recording
        # With no airway, the figures of both trials cover the whole review.
        idris_end_s = math.inf if self.airway_s is None else self.airway_s
        wang_start_s = recording.start_s if self.airway_s is None else self.airway_s
        idris = trials.idris_figures(
            recording, self.compressions_s, self.pauses, peak_s, unknown_s, idris_end_s
        )
        all_s, span_s = self._all_breaths.peak_s, (self.start_s, self.end_s)
        return idris | trials.wang_figures(all_s, wang_start_s, span_s, unknown_s, self.excluded_s)

    def summary(self) -> dict[str, Any]:
        """Return the content of `summary.json`. A figure that the signal cannot give is None."""
        given = self.reference
        source = "detector" if given is None else f"reference ({given.origin or 'origin unknown'})"
        figures = {
            "format": SUMMARY_FORMAT,
            "recording": self.detection.recording.name,
            "compression_detector": self.compression_detector,
            "start_s": self.start_s,
            "end_s": self.end_s,
            "usable_s": _total_s(subtract_spans(self._reviewed_s, self.unusable_s)),
            "unusable_s": _total_s(self.unusable_s),
            "cannot_tell_s": _total_s(self.cannot_tell_s),
            **self._compression_figures(),
            **self._pause_figures(),
            **self._ventilation_figures(),
            "notes": " ".join(self.notes),
            "excluded_s": _total_s(self.excluded_s),
            "compressions_uncertain_s": _total_s(self.uncertain_s) + _total_s(self.cut_short_s),
            "breaths_from": source,
            "airway_s": self.airway_s,
            **self._trial_figures(),
            "detector": self.detector,
            "pause_model": self.pause_model,
        }
        return {k: round(float(v), 4) if isinstance(v, float) else v for k, v in figures.items()}
