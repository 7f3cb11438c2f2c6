"""One resuscitation: its events, its rates over time and its summary."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from vdnet.detector.compressions.pauses import VENTILATION_PAUSE_S, Pauses, find_pauses
from vdnet.detector.detection import Detection, cannot_tell_spans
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
from vdnet.tools.review.rates import COMPRESSION_GUIDELINE_PER_MIN, share
from vdnet.tools.review.wording import headlines, sources, trial_headlines
from vdnet.tools.timeline.clock import format_time

SUMMARY_FORMAT = 1


def _time_outside_s(spans_s: Floats, start_s: float, end_s: float) -> float:
    return max(end_s - start_s - covered_s(spans_s, start_s, end_s), 0.0)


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

    def covers(self, times_s: Floats) -> Bools:
        """Tell which of `times_s` lie in the review, and are not excluded."""
        return inside(times_s, self._clip_to_review(np.array([[-np.inf, np.inf]])))

    @cached_property
    def unusable_s(self) -> Floats:
        """The spans of the review in which the signal is lost or faulty."""
        return self._clip_to_review(self.detection.unusable_s)

    @cached_property
    def cannot_tell_s(self) -> Floats:
        """Usable time in which breaths could be neither found nor ruled out."""
        found = self.detection
        spans_s = cannot_tell_spans(found) if self.reference is None else self.reference.unscored_s
        return subtract_spans(self._clip_to_review(spans_s), found.unusable_s)

    @cached_property
    def ventilations(self) -> Ventilations:
        """The reviewed breaths. A reference gives only times, so its other columns are NaN."""
        breaths: Ventilations = self.detection
        if self.reference is not None:
            given = self.reference.select(~inside(self.reference.peak_s, self.reference.unscored_s))
            none = np.full(len(given), np.nan)
            start_s = none if given.inspiration_s is None else given.inspiration_s
            breaths = Ventilations(start_s, given.peak_s, none, none, none)
        return breaths.select(self.covers(breaths.peak_s))

    @cached_property
    def pauses(self) -> Pauses:
        """The pauses between the reviewed compressions."""
        return find_pauses(self.compressions_s, self._compressions_unknown_s)

    @cached_property
    def breaths_in_pauses(self) -> Floats:
        """The number of breaths in each pause; NaN if there is none but one could be hidden."""
        spans_s = np.column_stack([self.pauses.start_s, self.pauses.end_s])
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
        return rates.ventilation_rate(
            self._counted_breaths_s, self._edges_s, self._breaths_unknown_s
        )

    @cached_property
    def _edges_s(self) -> Floats:
        """The edges of the review's seconds. The last second may be shorter."""
        seconds = np.arange(math.ceil(self.end_s - self.start_s - 1e-6))
        return np.r_[self.start_s + seconds, self.end_s]

    @cached_property
    def _unusable_or_excluded_s(self) -> Floats:
        return merge_spans(np.r_[self.unusable_s, self.excluded_s])

    @cached_property
    def _compressions_unknown_s(self) -> Floats:
        return merge_spans(np.r_[self._unusable_or_excluded_s, self.uncertain_s])

    @cached_property
    def _breaths_unknown_s(self) -> Floats:
        return merge_spans(np.r_[self._unusable_or_excluded_s, self.cannot_tell_s])

    @cached_property
    def _counted_breaths_s(self) -> Floats:
        """The breaths that rates count. Those in unknown time are left out, as that time is."""
        peak_s = self.ventilations.peak_s
        return peak_s[~inside(peak_s, self._breaths_unknown_s)]

    def _compression_figures(self) -> dict[str, Any]:
        times_s, unknown_s = self.compressions_s, self._compressions_unknown_s
        intervals_s = rates.compression_intervals(times_s, unknown_s)[1]
        first_s, last_s = (times_s[0], times_s[-1]) if len(times_s) else (None, None)
        rate = self.compression_rate_per_min.round()
        low, high = COMPRESSION_GUIDELINE_PER_MIN
        known_s = _time_outside_s(unknown_s, self.start_s, self.end_s)
        if not len(times_s) and len(self.uncertain_s):
            known_s = 0.0  # The uncertain rhythm may be compressions, so give no fraction of 0.
        return {
            "compressions": len(times_s),
            "first_compression_s": first_s,
            "last_compression_s": last_s,
            "compression_rate_per_min": 60 / np.median(intervals_s) if len(intervals_s) else None,
            "compression_rate_in_range_fraction": share(
                ((rate >= low) & (rate <= high)).sum(), np.isfinite(rate).sum()
            ),
            "compression_fraction": share(intervals_s.sum(), known_s),
            "compression_fraction_first_to_last": share(
                intervals_s.sum(), _time_outside_s(unknown_s, first_s or 0.0, last_s or 0.0)
            ),
        }

    def _pause_figures(self) -> dict[str, Any]:
        pauses, breaths = self.pauses, self.breaths_in_pauses
        longest_s, at_s = _longest(np.column_stack([pauses.start_s, pauses.end_s]))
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
        known_s = rates.known_seconds(self._edges_s, self._breaths_unknown_s)
        rate = self.ventilation_rate_per_min
        with_rate_s = known_s[np.isfinite(rate)].sum()
        fast_s = known_s[rate.round() > self.hyperventilation_above_per_min].sum()
        longest_s, at_s = _longest(self.breathless_s)
        at_most_s, _ = _longest(self._between_breaths_s(self._unusable_or_excluded_s))
        return {
            "ventilations": len(self.ventilations),
            "ventilation_rate_per_min": share(60 * len(self._counted_breaths_s), known_s.sum()),
            "hyperventilation_above_per_min": self.hyperventilation_above_per_min,
            "hyperventilation_s": fast_s if with_rate_s else None,
            "hyperventilation_fraction": share(fast_s, with_rate_s),
            "longest_without_breath_s": longest_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_start_s": at_s if known_s.sum() > 1e-3 else None,
            "longest_without_breath_at_most_s": at_most_s,
        }

    def _trial_figures(self) -> dict[str, Any]:
        peak_s, unknown_s = self.ventilations.peak_s, self._breaths_unknown_s
        if self.airway_s is None:  # Then the figures of both trials cover the whole review.
            idris_end_s, wang_start_s = math.inf, self.start_s
        else:
            idris_end_s, wang_start_s = self.airway_s, max(self.airway_s, self.start_s)
        recording = self.detection.recording
        idris = trials.idris_figures(
            recording, self.compressions_s, self.pauses, peak_s, unknown_s, idris_end_s
        )
        wang = trials.wang_figures(peak_s, (wang_start_s, self.end_s), unknown_s, self.excluded_s)
        return idris | wang

    def summary(self) -> dict[str, Any]:
        """Return the content of `summary.json`. A figure that the signal cannot give is None."""
        span_s, given = (self.start_s, self.end_s), self.reference
        source = "detector" if given is None else f"reference ({given.origin or 'origin unknown'})"
        figures = {
            "format": SUMMARY_FORMAT,
            "recording": self.detection.recording.name,
            "compression_detector": self.compression_detector,
            "start_s": self.start_s,
            "end_s": self.end_s,
            "usable_s": _time_outside_s(self._unusable_or_excluded_s, *span_s),
            "unusable_s": covered_s(self.unusable_s, *span_s),
            "cannot_tell_s": covered_s(self.cannot_tell_s, *span_s),
            **self._compression_figures(),
            **self._pause_figures(),
            **self._ventilation_figures(),
            "notes": " ".join(self.notes),
            "excluded_s": covered_s(self.excluded_s, *span_s),
            "compressions_uncertain_s": covered_s(self.uncertain_s, *span_s),
            "breaths_from": source,
            "airway_s": self.airway_s,
            **self._trial_figures(),
            "detector": self.detector,
            "pause_model": self.pause_model,
        }
        return {k: round(float(v), 4) if isinstance(v, float) else v for k, v in figures.items()}
