"""Whether one model is better than another, with the patient as the unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from vdnet.recording import Floats

ALPHA = 0.05
RESAMPLES = 10_000
_TIE_DECIMALS = 12


@dataclass(frozen=True)
class Comparison:
    """A model's mean paired difference from another, with its 95% interval."""

    difference: float
    low: float
    high: float
    p: float
    p_holm: float

    @property
    def verdict(self) -> str:
        """A difference counts only if the corrected test and the interval agree on it."""
        if self.p_holm < ALPHA and self.low > 0:
            return "better"
        return "worse" if self.p_holm < ALPHA and self.high < 0 else "cannot tell"


def holm(p_values: Sequence[float]) -> Floats:
    """Holm's step-down adjustment."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _interval(differences: Floats, seed: int, resamples: int) -> tuple[float, float]:
    if len(differences) < 2:
        return np.nan, np.nan
    found = stats.bootstrap(
        (differences,),
        np.mean,
        n_resamples=resamples,
        batch=1000,
        confidence_level=1 - ALPHA,
        method="percentile",
        rng=np.random.default_rng(seed),
    ).confidence_interval
    return float(found.low), float(found.high)


def compare(
    f1: pd.DataFrame, against: str, seed: int, resamples: int = RESAMPLES
) -> dict[str, Comparison]:
    """Each column of `f1` against the column `against`.

    `f1` has one row a patient. Repeats must be averaged first: they are not new patients.
    """
    differences = {
        name: (f1[name] - f1[against]).to_numpy().round(_TIE_DECIMALS)
        for name in f1.columns
        if name != against
    }
    p = [float(stats.wilcoxon(d).pvalue) if d.any() else 1.0 for d in differences.values()]
    return {
        name: Comparison(float(d.mean()), *_interval(d, seed, resamples), raw, float(adjusted))
        for (name, d), raw, adjusted in zip(
            differences.items(), p, holm(p) if p else (), strict=True
        )
    }
