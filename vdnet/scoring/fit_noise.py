"""The uncertainty of a mean difference in F1, allowing for the randomness of training.

All the patients of a test fold are scored by the same fit, so they are not independent. Each
difference is modelled as the true mean, plus a patient effect, a fit effect and a residual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from vdnet.recording import Floats


class Uncertainty(NamedTuple):
    """The variance of the mean, and the degrees of freedom of that estimate."""

    variance: float
    freedom: float


class FoldDesign:
    """The design of a cross-validation: which fit scored which patient.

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

    def uncertainty(self, patients: Floats, rows: Floats) -> Uncertainty:
        """Estimate the uncertainty of the mean difference.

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
        return Uncertainty(variance, max(freedom, least_freedom))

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

    def _uncertainty_of_one_repeat(self, rows: Floats) -> Uncertainty:
        """Estimate it from the spread between folds, since only whole folds are independent."""
        shares = self._fold_sizes / len(rows)
        if len(shares) < 2:
            return Uncertainty(np.nan, 1)
        totals = np.bincount(self._fit, rows - rows.mean()) / len(rows)
        return Uncertainty((totals**2 / (1 - shares)).sum(), max(1 / (shares**2).sum() - 1, 1))
