"""How uncertain a mean difference is, given that all the patients of one fit share its luck.

A difference is taken as the sum of a true mean, a patient's part, a fit's part and a remainder.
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


class Design:
    """Which fit scored which patient, from rows indexed by `repeat`, `fold` and `patient`.

    With `one_fit`, the mean in question is that of one further fit on all these patients.
    """

    def __init__(self, rows: pd.Index, one_fit: bool) -> None:
        self._patient = pd.factorize(rows.get_level_values("patient"))[0]
        self._fit = pd.factorize(rows.droplevel("patient"))[0]
        tested = np.zeros((self._patient.max() + 1, self._fit.max() + 1))
        tested[self._patient, self._fit] = 1
        self._sizes, self._repeats = tested.sum(axis=0), int(tested[0].sum())
        count = len(tested)
        # The share of a fit's variance that is in the mean, and the part of that which does not
        # show in the spread of patients.
        self._in_mean = 1.0 if one_fit else (self._sizes**2).sum() / len(rows) ** 2
        pairs = (self._sizes * (self._sizes - 1)).sum() / max(count * (count - 1), 1)
        self._hidden = 1.0 if one_fit else pairs / self._repeats**2
        if self._repeats > 1:
            information = np.diag(self._sizes) - tested.T @ tested / self._repeats
            self._inverse = np.linalg.pinv(information, rcond=1e-9, hermitian=True)
            self._trace = information.trace()
            self._rank = round((self._inverse * information).sum())

    def uncertainty(self, patients: Floats, rows: Floats) -> Uncertainty:
        """The uncertainty of the mean difference.

        Args:
            patients: Each patient's difference, averaged over the repeats.
            rows: The difference in each row of the design.
        """
        if self._repeats == 1:
            return self._between_folds(rows)
        # The same patient under several fits shows the fits' part alone (Henderson's method 3).
        within = rows - (np.bincount(self._patient, rows) / self._repeats)[self._patient]
        totals = np.bincount(self._fit, within)
        explained = totals @ self._inverse @ totals
        residual_freedom = len(rows) - len(patients) - self._rank
        remainder = (
            max(within @ within - explained, 0) / residual_freedom if residual_freedom > 0 else 0.0
        )
        fit_variance = max(explained - self._rank * remainder, 0) / self._trace
        variance = patients.var(ddof=1) / len(patients) + self._hidden * fit_variance
        # Satterthwaite's degrees of freedom, from the part that rests on few fits and the rest.
        from_fits = (
            self._hidden * explained / self._trace + (self._in_mean - self._hidden) * fit_variance
        )
        instability = (
            max(variance - from_fits, 0) ** 2 / (len(patients) - 1) + from_fits**2 / self._rank
        )
        least_freedom = min(self._rank, len(patients) - 1)
        freedom = variance**2 / instability if instability else 0
        return Uncertainty(variance, max(freedom, least_freedom))

    def _between_folds(self, rows: Floats) -> Uncertainty:
        """The uncertainty from one repeat, in which only whole folds are independent."""
        shares = self._sizes / len(rows)
        if len(shares) < 2:
            return Uncertainty(np.nan, 1)
        totals = np.bincount(self._fit, rows - rows.mean()) / len(rows)
        return Uncertainty((totals**2 / (1 - shares)).sum(), max(1 / (shares**2).sum() - 1, 1))
