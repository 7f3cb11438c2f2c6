"""How sure a score is, and whether one model beats another beyond luck."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from vdnet.recording import Floats

ALPHA = 0.05
RESAMPLES = 10_000
_BATCH = 1000
_TIE_DECIMALS = 12
_MAX_PATIENTS_FOR_EXACT_TEST = 200


class FoldDesign:
    """The design of a cross-validation: which fit scored which patient.

    All the patients of a test fold are scored by the same fit, so they are not independent. Each
    score is modelled as the true mean, plus a patient effect, a fit effect and a residual.

    Args:
        rows: An index with the levels `repeat`, `fold` and `patient`.
        one_fit: Whether the mean in question is that of one further fit on all these patients, as
            in external validation, and not the mean over these rows.
    """

    def __init__(self, rows: pd.Index, one_fit: bool) -> None:
        self._patient = pd.factorize(rows.get_level_values("patient"))[0]
        self._fit = pd.factorize(rows.droplevel("patient"))[0]
        tested = np.zeros((self._patient.max() + 1, self._fit.max() + 1))
        tested[self._patient, self._fit] = 1
        self._fold_sizes, self._repeats = tested.sum(axis=0), int(tested[0].sum())
        # The share of the fit effect's variance that reaches the mean, and the part of that share
        # which does not show in the spread between patients.
        self._share_in_mean = self._share_hidden = 1.0
        if not one_fit:
            sizes, patients = self._fold_sizes, len(tested)
            self._share_in_mean = (sizes**2).sum() / len(rows) ** 2
            fits_per_pair = (sizes * (sizes - 1)).sum() / max(patients * (patients - 1), 1)
            self._share_hidden = fits_per_pair / self._repeats**2
        if self._repeats > 1:
            information = np.diag(self._fold_sizes) - tested.T @ tested / self._repeats
            self._inverse = np.linalg.pinv(information, rcond=1e-9, hermitian=True)
            self._trace = information.trace()
            self._rank = round((self._inverse * information).sum())

    def uncertainty(self, patients: Floats, rows: Floats) -> tuple[float, float]:
        """Return the variance of the mean difference, and that estimate's degrees of freedom.

        Args:
            patients: Each patient's difference, averaged over the repeats.
            rows: The difference in each row of the design.
        """
        if self._repeats == 1:
            return self._uncertainty_of_one_repeat(rows)
        fit_variance, fit_squares = self._fit_effect(len(patients), rows)
        variance = patients.var(ddof=1) / len(patients) + self._share_hidden * fit_variance
        # Satterthwaite's degrees of freedom, for a variance in two parts: one is estimated from
        # the few fits, and the other from the patients.
        from_fits = (
            self._share_hidden * fit_squares / self._trace
            + (self._share_in_mean - self._share_hidden) * fit_variance
        )
        from_patients = max(variance - from_fits, 0)
        denominator = from_patients**2 / (len(patients) - 1) + from_fits**2 / self._rank
        freedom = variance**2 / denominator if denominator else 0
        least_freedom = min(self._rank, len(patients) - 1)
        return variance, max(freedom, least_freedom)

    def _fit_effect(self, patients: int, rows: Floats) -> tuple[float, float]:
        """Return the variance of the fit effect, and the sum of squares that fits explain.

        The same patient under several fits shows the fit effect alone (Henderson's method 3).
        """
        within_patient = rows - (np.bincount(self._patient, rows) / self._repeats)[self._patient]
        totals = np.bincount(self._fit, within_patient)
        fit_squares = float(totals @ self._inverse @ totals)
        residual_freedom = len(rows) - patients - self._rank
        residual_variance = 0.0
        if residual_freedom > 0:
            residual_squares = max(within_patient @ within_patient - fit_squares, 0)
            residual_variance = residual_squares / residual_freedom
        return max(fit_squares - self._rank * residual_variance, 0) / self._trace, fit_squares

    def _uncertainty_of_one_repeat(self, rows: Floats) -> tuple[float, float]:
        """Estimate it from the spread between folds, since only whole folds are independent."""
        shares = self._fold_sizes / len(rows)
        if len(shares) < 2:
            return np.nan, 1
        totals = np.bincount(self._fit, rows - rows.mean()) / len(rows)
        return (totals**2 / (1 - shares)).sum(), max(1 / (shares**2).sum() - 1, 1)


@dataclass(frozen=True)
class Comparison:
    """One model's F1 against another's, on the same patients.

    Attributes:
        difference: The mean paired difference.
        low: The lower end of its 95% interval.
        high: The upper end.
        p: The larger of `p_patients` and `p_fits`, so that a difference must pass both tests.
        p_holm: `p`, corrected for the number of comparisons.
        p_patients: From Wilcoxon's signed-rank test over the patients.
        p_fits: From a t test that also allows for the randomness of training.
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
        """The verdict: "better" or "worse" if `p_holm` and the interval agree, or "cannot tell"."""
        if self.p_holm < ALPHA and self.low > 0:
            return "better"
        if self.p_holm < ALPHA and self.high < 0:
            return "worse"
        return "cannot tell"


def holm(p_values: Sequence[float]) -> Floats:
    """Correct p-values for their number, by Holm's step-down method."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def signed_rank_p(differences: Floats) -> float:
    """Return the p-value of Wilcoxon's two-sided test, over the patients who differ."""
    differing = differences[differences != 0]
    if len(differing) > _MAX_PATIENTS_FOR_EXACT_TEST:
        return float(stats.wilcoxon(differing).pvalue)
    # SciPy is exact only without ties. Tied ranks are halves, so twice a rank is whole.
    ranks = (2 * stats.rankdata(np.abs(differing))).astype(int)
    # `chance[n]` is the probability that the ranks with a random plus sign add up to n.
    chance = np.zeros(min(ranks[differing > 0].sum(), ranks[differing < 0].sum()) + 1)
    chance[0] = 1
    for rank in ranks:
        chance[rank:] += chance[:-rank].copy()
        chance /= 2
    return min(2 * float(chance.sum()), 1.0)


def least_patients(comparisons: int) -> int:
    """Return the fewest patients on whom a model that always wins passes the corrected test."""
    return math.floor(math.log2(2 * comparisons / ALPHA)) + 1


def mean_interval(scores: pd.Series, family: pd.Series, seed: int) -> tuple[float, float]:
    """Return the 95% interval of a mean over patients, whose scores lie between 0 and 1.

    This is a Bayesian bootstrap (Rubin 1981), with half a patient added who scores 0 for the lower
    limit and 1 for the upper, as in Jeffreys's interval for a proportion. Detectors fail on a few
    patients, and a plain bootstrap of a cohort that happens to have none of them is far too narrow.

    Scores that are NaN are left out, and the patients of one `family` are resampled together.
    """
    families = scores.dropna().groupby(family).agg(["sum", "count"]).to_numpy(float)
    if len(families) < 2:
        return np.nan, np.nan
    rng = np.random.default_rng(seed)
    batches = (rng.exponential(size=(_BATCH, len(families))) for _ in range(RESAMPLES // _BATCH))
    total, weight = np.concatenate([weights @ families for weights in batches]).T
    added = rng.gamma(0.5, size=len(total)) * families[:, 1].mean()
    low = np.quantile(total / (weight + added), ALPHA / 2)
    return float(low), float(np.quantile((total + added) / (weight + added), 1 - ALPHA / 2))


class _PairedTest(NamedTuple):
    """Both tests of one pair of models. `half_width` is that of the t test's 95% interval."""

    differences: Floats
    p_patients: float
    p_fits: float
    half_width: float

    @property
    def p(self) -> float:
        return max(self.p_patients, self.p_fits)

    def interval(self, seed: int, resamples: int) -> tuple[float, float]:
        """Return the interval that covers both the bootstrap's and the t test's."""
        mean = float(self.differences.mean())
        if len(self.differences) < 2:
            return np.nan, np.nan
        low, high = stats.bootstrap(
            (self.differences,),
            np.mean,
            n_resamples=resamples,
            batch=_BATCH,
            confidence_level=1 - ALPHA,
            method="percentile",
            rng=np.random.default_rng(seed),
        ).confidence_interval
        t_low, t_high = max(mean - self.half_width, -1.0), min(mean + self.half_width, 1.0)
        return float(min(low, t_low)), float(max(high, t_high))


class Contest:
    """Paired comparisons of models that were scored on the same patients.

    Args:
        f1: A column for each model, and a row for each patient.
        fits: The same columns, with a row for each `repeat`, `fold` and `patient`. None if the
            models were not trained here.
        one_fit: Whether `f1` comes from one further fit, and is not the mean of `fits`. Those then
            only show how much fits differ.
    """

    def __init__(
        self, f1: pd.DataFrame, fits: pd.DataFrame | None = None, *, one_fit: bool = False
    ) -> None:
        self._f1, self._fits = f1, fits
        self._design = None if fits is None else FoldDesign(fits.index, one_fit)

    def compare(
        self, against: str, seed: int, resamples: int = RESAMPLES, *, chosen: bool = False
    ) -> dict[str, Comparison]:
        """Compare each other model with one.

        `chosen` says that `against` was chosen because it scored best. Any pair could then have
        been among these comparisons, so the correction is for all pairs. The exception is a model
        that beats every other under the usual correction, since the best of equal models rarely
        leads the runner-up.
        """
        names = [name for name in self._f1.columns if name != against]
        if not names:
            return {}
        tests = [self._test(name, against) for name in names]
        p_values = [test.p for test in tests]
        corrected = holm(p_values)
        if chosen and (corrected >= ALPHA).any():
            other_pairs = [self._test(*pair).p for pair in combinations(names, 2)]
            corrected = holm(p_values + other_pairs)[: len(names)]
        comparisons = {}
        for name, test, p_holm in zip(names, tests, corrected, strict=True):
            mean, (low, high) = float(test.differences.mean()), test.interval(seed, resamples)
            comparisons[name] = Comparison(
                mean, low, high, test.p, float(p_holm), test.p_patients, test.p_fits
            )
        return comparisons

    def _test(self, name: str, against: str) -> _PairedTest:
        differences = (self._f1[name] - self._f1[against]).to_numpy().round(_TIE_DECIMALS)
        if len(differences) < 2 or not differences.any():
            return _PairedTest(differences, p_patients=1.0, p_fits=1.0, half_width=0.0)
        if self._design and self._fits is not None:
            by_fit = (self._fits[name] - self._fits[against]).to_numpy()
            variance, freedom = self._design.uncertainty(differences, by_fit)
        else:
            variance, freedom = differences.var(ddof=1) / len(differences), len(differences) - 1.0
        standard_error = math.sqrt(variance) + 10.0**-_TIE_DECIMALS
        t = abs(differences.mean()) / standard_error
        return _PairedTest(
            differences,
            p_patients=signed_rank_p(differences),
            p_fits=float(np.nan_to_num(2 * stats.t.sf(t, freedom), nan=1)),
            half_width=standard_error * stats.t.isf(ALPHA / 2, freedom),
        )
