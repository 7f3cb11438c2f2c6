"""One person's labels of one recording, as the editor holds them and a label folder stores them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from vdnet.recording import Floats, Reference, merge_spans, subtract_spans
from vdnet.settings import Settings

Span = tuple[float, float]
Breath = tuple[float | None, float]
"""The inspiration onset, if it is marked, and the peak."""
Reason = Literal["no CO2", "no flow log", "detector unsure", "cannot tell", "not recorded"]
Stretch = Span | tuple[float, float, Reason]
"""Unscored time, and why. Where no reason is given, the editor works it out from the signals."""

UNNAMED = "unnamed"
_STEP_ORDER = ("detector", "flow log", "capnogram", "editor", "assisted", "blind", "settled")


def join_origins(*origins: str) -> str:
    """Join the steps of several origins. Labels stop being blind once any step had a detector."""
    steps = {step for origin in origins for step in origin.split(" + ")}
    if steps & {"detector", "editor", "assisted"}:
        steps.discard("blind")
    return " + ".join(step for step in _STEP_ORDER if step in steps)


def as_spans(spans: Sequence[Stretch]) -> Floats:
    """Return a list of spans as a sorted and merged (n, 2) array."""
    return merge_spans(np.array([span[:2] for span in spans], float).reshape(-1, 2))


class Co2Marks(Settings):
    """The marks that came from the CO2 and that no hand has moved. Only they follow its delay.

    Args:
        breaths: Each one's onset and peak on the CO2's clock, and its peak among the labels. That
            is None while the delay puts it outside the recording, or on another breath.
        edges: Each edge of a stretch with no CO2, on the CO2's clock and among the labels.
    """

    breaths: list[tuple[float | None, float, float | None]]
    edges: list[tuple[float, float]]


class Labels(Settings):
    """The editor's state. All times are seconds on the recording's clock.

    Args:
        format: Format 1 has no reasons, `co2`, `no_signal` or `signal`.
        span: The start and the end of the recording.
        breaths: The breaths, in order of time.
        unscored: Where nothing is known about breaths. Stretches of two reasons may overlap.
        checked: What the person has looked at. The editor takes out time that becomes scored.
        delay: How late the CO2 is.
        origin: How the labels came about, as in `Reference.origin`.
        annotator: The person's name, if one was given.
        co2: What came from the CO2. If None, the editor takes what lies where the CO2 puts it.
        no_signal: Where the impedance is unusable, so that there is nothing to look at.
        signal: The `signal_id` of the recording, by which copied labels find it.
    """

    format: Literal[1, 2] = 2
    span: Span
    breaths: list[Breath]
    unscored: list[Stretch]
    checked: list[Span]
    delay: float
    origin: str
    annotator: str = ""
    co2: Co2Marks | None = None
    no_signal: list[Span] = Field(default_factory=list)
    signal: str = Field(default="", pattern=r"^\w*$")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.span[0] >= self.span[1]:
            raise ValueError("the recording has no length")
        if any(start > end for start, end, *_ in [*self.unscored, *self.checked]):
            raise ValueError("a stretch ends before it starts")
        if any(onset is not None and onset > peak for onset, peak in self.breaths):
            raise ValueError("a breath peaks before it starts")
        if any(first[1] >= second[1] for first, second in pairwise(self.breaths)):
            raise ValueError("the breaths are not in order of time")
        return self

    @classmethod
    def from_reference(cls, reference: Reference, span: Span, delay_s: float) -> Self:
        """Make labels from a reference, with nothing checked yet."""
        peaks = reference.peak_s.round(3).tolist()
        onset_s = reference.inspiration_s
        onsets = [None] * len(peaks) if onset_s is None else onset_s.round(3).tolist()
        onset_by_peak = dict(zip(peaks, onsets, strict=True))
        return cls(
            span=span,
            breaths=[(onset, peak) for peak, onset in onset_by_peak.items()],
            unscored=merge_spans(reference.unscored_s.clip(*span)).round(3).tolist(),
            checked=[],
            delay=round(delay_s, 3),
            origin=reference.origin,
        )

    @property
    def display_name(self) -> str:
        """The annotator's name for display. It also works with --annotator."""
        return self.annotator or UNNAMED

    @property
    def peak_s(self) -> Floats:
        return np.array([peak for _, peak in self.breaths], float)

    @property
    def unchecked_s(self) -> Floats:
        """The spans that the person has not looked at."""
        return subtract_spans(as_spans([self.span]), as_spans(self.checked))

    @property
    def scored_s(self) -> Floats:
        """The spans that the person has looked at, less those where they cannot tell."""
        return subtract_spans(as_spans(self.checked), as_spans(self.unscored))

    @property
    def checked_share(self) -> float:
        """The share of the time with a signal that has been looked at, from 0 to 1."""
        with_signal_s = subtract_spans(as_spans([self.span]), as_spans(self.no_signal))
        left_s = float(np.diff(subtract_spans(with_signal_s, as_spans(self.checked))).sum())
        return 1 - left_s / float(np.diff(with_signal_s).sum()) if left_s else 1.0

    def to_reference(self) -> Reference:
        """Return these labels as a reference. What was not looked at is unscored."""
        breaths = [breath for breath in self.breaths if self.span[0] <= breath[1] <= self.span[1]]
        onset_s, peak_s = np.array(breaths, float).reshape(-1, 2).T
        return Reference(
            peak_s,
            None if np.isnan(onset_s).any() else onset_s,
            subtract_spans(as_spans([self.span]), self.scored_s),
            self.origin,
            annotator=self.annotator,
        )
