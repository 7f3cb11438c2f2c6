"""Se, PPV and F1, for each patient and then averaged (equation 14 of the 2020 paper)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vdnet.harness.scoring.matching import match
from vdnet.recording import Floats, Reference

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
