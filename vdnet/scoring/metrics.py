"""Se, PPV and F1, for each patient and then averaged (equation 14 of the 2020 paper)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vdnet.recording import Floats, Reference
from vdnet.scoring.matching import match

COUNTS = ["tp", "fp", "fn"]
SCORES = ["se", "ppv", "f1"]


def count(peak_s: Floats, reference: Reference) -> tuple[int, int, int]:
    """True and false detections, and missed breaths, whether or not they were ever candidates."""
    hits = int((match(peak_s, reference) >= 0).sum())
    return hits, len(peak_s) - hits, len(reference) - hits


def scores(counts: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Scores of the counts summed over each group of `by`.

    With no true breaths, Se is undefined, and silence scores 1. Finding none of some scores 0.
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
    """The median and two percentiles."""
    known = values.dropna()
    points = np.percentile(known, [50, low, high]) if len(known) else [np.nan] * 3
    return dict(zip(("median", f"p{low}", f"p{high}"), map(float, points), strict=True))
