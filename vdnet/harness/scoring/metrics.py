"""Se, PPV and F1 (equation 14 of the 2020 paper), also by the phase of CPR and by tidal volume."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vdnet.harness.scoring.matching import match
from vdnet.recording import Bools, Floats, Reference, inside

COUNTS = ["tp", "fp", "fn"]
SCORES = ["se", "ppv", "f1"]


def count(peak_s: Floats, reference: Reference) -> tuple[int, int, int]:
    """Count the true detections, the false detections and the missed breaths: the `COUNTS`."""
    hits = int((match(peak_s, reference) >= 0).sum())
    return hits, len(peak_s) - hits, len(reference) - hits


def scores(counts: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Sum the `COUNTS` over each group of the columns `by`, and compute its `SCORES`.

    With no true breaths, Se is undefined. With no detections, PPV and F1 are 1 if there was
    nothing to find, and 0 otherwise.
    """
    tp, fp, fn = (counts.groupby(list(by), sort=False)[name].sum() for name in COUNTS)
    return pd.DataFrame(
        {
            "se": tp / (tp + fn),
            "ppv": (tp / (tp + fp)).fillna((fn == 0).astype(float)),
            "f1": (2 * tp / (2 * tp + fp + fn)).fillna(1.0),
        }
    )


def spread(values: pd.Series, low: int, high: int) -> dict[str, float]:
    """Return the median and the percentiles `low` and `high`, ignoring missing values."""
    known = values.dropna()
    points = np.percentile(known, [50, low, high]) if len(known) else [np.nan] * 3
    return dict(zip(("median", f"p{low}", f"p{high}"), map(float, points), strict=True))


COMPRESSIONS, PAUSES, UNCLEAR = "compressions", "pauses", "unclear"
PHASES = (COMPRESSIONS, PAUSES, UNCLEAR)


@dataclass(frozen=True, eq=False)
class Phases:
    """When a case has chest compressions. All other time counts as a pause.

    Attributes:
        compressing_s: The span from the first compression of each series to its last.
        unclear_s: The spans in which compressions cannot be told from a pulse.
        labelled: Whether the dataset gave the compressions. If not, they were detected.
    """

    compressing_s: Floats
    unclear_s: Floats
    labelled: bool

    def at(self, times_s: Floats) -> NDArray[np.str_]:
        """Return the name of the phase at each time."""
        where = [inside(times_s, self.compressing_s), inside(times_s, self.unclear_s)]
        return np.select(where, [COMPRESSIONS, UNCLEAR], PAUSES)


_EDGES_ML = (100, 250, 400, 600)
NOT_MEASURED = "not measured"
RANGES = (
    f"under {_EDGES_ML[0]}",
    *(f"{low} to {high - 1}" for low, high in pairwise(_EDGES_ML)),
    f"{_EDGES_ML[-1]} or more",
    NOT_MEASURED,
)
"""The names of the ranges of volume in mL, in order."""


def too_small(reference: Reference, min_volume_ml: float | None) -> Bools:
    """Tell which breaths were measured, and are smaller than `min_volume_ml`."""
    if min_volume_ml is None or reference.tidal_ml is None:
        return np.zeros(len(reference), bool)
    return reference.tidal_ml < min_volume_ml


def _found_and_false(peak_s: Floats, reference: Reference) -> tuple[Bools, Floats]:
    """Return which true breaths were found, and the times of the false detections."""
    matched = match(peak_s, reference)
    return np.isin(np.arange(len(reference)), matched), peak_s[matched < 0]


def phase_counts(
    peak_s: Floats, reference: Reference, phases: Phases | None
) -> Iterator[tuple[str, int, int, int]]:
    """Yield each phase's name with its `COUNTS`, which add up to those of the whole case.

    A true breath belongs to the phase in which the reference has its peak, so every model is
    scored on the same breaths. A false detection belongs to the phase in which it lies.
    """
    if phases is None:
        return
    found, false_s = _found_and_false(peak_s, reference)
    breath_phase, false_phase = phases.at(reference.peak_s), phases.at(false_s)
    for phase in PHASES:
        hits, false = found[breath_phase == phase], int((false_phase == phase).sum())
        if len(hits) or false:
            yield phase, int(hits.sum()), false, int((~hits).sum())


def volume_counts(peak_s: Floats, reference: Reference) -> Iterator[tuple[str, int, int]]:
    """Yield each range of tidal volume, with its numbers of found and of missed breaths."""
    if reference.tidal_ml is None:
        return
    found, _ = _found_and_false(peak_s, reference)
    ranges = np.array(RANGES)[np.digitize(reference.tidal_ml, _EDGES_ML)]
    ranges[np.isnan(reference.tidal_ml)] = NOT_MEASURED
    for name in RANGES:
        hits = found[ranges == name]
        if len(hits):
            yield name, int(hits.sum()), int((~hits).sum())


def pooled_scores(
    counts: pd.DataFrame, column: str, models: Sequence[str], order: Sequence[str], kept: list[str]
) -> list[dict[str, Any]]:
    """Score each model at each value of `column`, over all its breaths and repeats together.

    Means over patients would be dominated by those who have only a breath or two there. The rows
    follow `order`, and have the scores named in `kept`.
    """
    if counts.empty:
        return []
    keys = ["model", column]
    counts = counts.astype(dict.fromkeys(COUNTS, int))
    with_breaths = counts[counts["tp"] + counts["fn"] > 0]
    first_repeat = with_breaths[with_breaths["repeat"] == 0].groupby(keys)
    table = scores(counts, keys).assign(
        patients=first_repeat["patient"].nunique(),
        breaths=first_repeat["tp"].sum() + first_repeat["fn"].sum(),
    )
    sizes = ["patients", "breaths"]
    table[sizes] = table[sizes].fillna(0).astype(int)
    ordered = [(model, part) for model in models for part in order if (model, part) in table.index]
    return table.loc[ordered, [*sizes, *kept]].reset_index().to_dict("records")
