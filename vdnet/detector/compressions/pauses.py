"""Series of compressions and the pauses between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdnet.recording import Bools, Floats, Ints, merge_spans, subtract_spans

MIN_PAUSE_S = 2.0
"""Compressions that lie closer together than this belong to one series."""

VENTILATION_PAUSE_S = (3.0, 15.0)
"""The shortest and the longest pause that can be one for ventilation, as in 30:2."""


@dataclass(frozen=True, eq=False)
class Pauses:
    """The pauses in compressions, each from the last compression to the next.

    A pause that is not `whole` borders on unusable time, so its true length is unknown.
    """

    start_s: Floats
    end_s: Floats
    whole: Bools

    def __len__(self) -> int:
        return len(self.start_s)

    @property
    def spans_s(self) -> Floats:
        return np.column_stack([self.start_s, self.end_s])

    @property
    def duration_s(self) -> Floats:
        return self.end_s - self.start_s

    @property
    def kind(self) -> list[str]:
        """Each pause's kind: "short", "ventilation" or "long"; "cut" if its length is open."""
        duration_s, (shortest_s, longest_s) = self.duration_s.round(3), VENTILATION_PAUSE_S
        conditions = [duration_s > longest_s, ~self.whole, duration_s >= shortest_s]
        return np.select(conditions, ["long", "cut", "ventilation"], "short").tolist()


def split_series(times_s: Floats, gap_s: float) -> list[Ints]:
    """Give the indices of each run of times that follow each other in under `gap_s`."""
    breaks = np.flatnonzero(np.diff(times_s) >= gap_s) + 1
    return np.split(np.arange(len(times_s)), breaks) if len(times_s) else []


def series_spans(compressions_s: Floats) -> Floats:
    """Give the span from the first compression of each series to its last."""
    intervals = np.column_stack([compressions_s[:-1], compressions_s[1:]])
    return merge_spans(intervals[np.diff(compressions_s) < MIN_PAUSE_S])


def find_pauses(compressions_s: Floats, unusable_s: Floats) -> Pauses:
    """Find every usable stretch of `MIN_PAUSE_S` or more between two compressions."""
    intervals = np.column_stack([compressions_s[:-1], compressions_s[1:]])
    parts = subtract_spans(intervals[np.diff(compressions_s) >= MIN_PAUSE_S], unusable_s)
    parts = parts[parts[:, 1] - parts[:, 0] >= MIN_PAUSE_S]
    return Pauses(parts[:, 0], parts[:, 1], np.all(np.isin(parts, compressions_s), axis=1))
