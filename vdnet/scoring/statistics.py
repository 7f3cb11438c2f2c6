"""Whether one model is better than another, beyond the luck of patients and of training."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from vdnet.recording import Floats
from vdnet.scoring.fit_noise import Design

ALPHA = 0.05
RESAMPLES = 10_000
_TIE_DECIMALS = 12
_MOST_EXACT = 200


@dataclass(frozen=True)
class Comparison:
    """A model's mean paired difference from another, with its 95% interval.

    `p` is the larger of `p_patients` and `p_fits`, so a difference must outlast both kinds of luck.
    """

    difference: float
    low: float
    high: float
    p: float
    p_holm: float
    p_patients: float
    p_fits: float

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


def signed_rank_p(differences: Floats) -> float:
    """Wilcoxon's two-sided test, over every assignment of signs to the patients who differ."""
    differing = differences[differences != 0]
    if len(differing) > _MOST_EXACT:
        return float(stats.wilcoxon(differing).pvalue)
    # SciPy is exact only without ties. Tied ranks are halves, so twice a rank is whole.
    ranks = (2 * stats.rankdata(np.abs(differing))).astype(int)
    chance = np.zeros(min(ranks[differing > 0].sum(), ranks[differing < 0].sum()) + 1)
    chance[0] = 1
    for rank in ranks:
        chance[rank:] += chance[:-rank].copy()
        chance /= 2
    return min(2 * float(chance.sum()), 1.0)


def least_patients(comparisons: int) -> int:
    """With fewer, not even a model that wins on every patient passes the corrected test."""
    return math.floor(math.log2(2 * comparisons / ALPHA)) + 1


def _bootstrap(differences: Floats, seed: int, resamples: int) -> tuple[float, float]:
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


class Contest:
    """Models on the same patients. `f1` has a column a model and a row a patient.

    `fits` has the same columns for each `repeat`, `fold` and `patient`. If `f1` is not its mean but
    comes from `one_fit` more, it only shows how much fits differ. Without it nothing was fitted.
    """

    def __init__(
        self, f1: pd.DataFrame, fits: pd.DataFrame | None = None, *, one_fit: bool = False
    ) -> None:
        self._f1, self._fits = f1, fits
        self._design = None if fits is None else Design(fits.index, one_fit)

    def _test(self, name: str, against: str) -> tuple[Floats, float, float, float]:
        """The patients' differences, both p-values, and half the width of the t interval."""
        each = (self._f1[name] - self._f1[against]).to_numpy().round(_TIE_DECIMALS)
        if len(each) < 2 or not each.any():
            return each, 1.0, 1.0, 0.0
        variance, freedom = each.var(ddof=1) / len(each), len(each) - 1.0
        if self._design and self._fits is not None:
            rows = (self._fits[name] - self._fits[against]).to_numpy()
            variance, freedom = self._design.uncertainty(each, rows)
        error = math.sqrt(variance) + 10.0**-_TIE_DECIMALS
        p_fits = float(np.nan_to_num(2 * stats.t.sf(abs(each.mean()) / error, freedom), nan=1))
        return each, signed_rank_p(each), p_fits, error * stats.t.isf(ALPHA / 2, freedom)

    def compare(
        self, against: str, seed: int, resamples: int = RESAMPLES, *, chosen: bool = False
    ) -> dict[str, Comparison]:
        """Each model against one. If that was `chosen` for scoring best, every pair had its chance
        to be these comparisons, and the correction is for all. Only a win over every other model
        needs no more than the usual correction: the best of equals rarely leads the runner-up.
        """
        names = [name for name in self._f1.columns if name != against]
        tests = [self._test(name, against) for name in names]
        p = [max(test[1:3]) for test in tests]
        adjusted = holm(p) if p else np.empty(0)
        if chosen and (adjusted >= ALPHA).any():
            adjusted = holm(p + [max(self._test(*pair)[1:3]) for pair in combinations(names, 2)])
        found = {}
        for at, (each, p_patients, p_fits, reach) in enumerate(tests):
            mean, (low, high) = float(each.mean()), _bootstrap(each, seed, resamples)
            low, high = min(low, max(mean - reach, -1.0)), max(high, min(mean + reach, 1.0))
            found[names[at]] = Comparison(
                mean, low, high, p[at], float(adjusted[at]), p_patients, p_fits
            )
        return found


def compare(
    f1: pd.DataFrame, against: str, seed: int, resamples: int = RESAMPLES
) -> dict[str, Comparison]:
    """Each column of `f1` against the column `against`, for detectors that nothing trained here."""
    return Contest(f1).compare(against, seed, resamples)
