"""The 18 polynomial features of Risdal et al. 2005, equations 2 to 4."""

from functools import cache
from typing import Literal

import numpy as np

from vdnet.frontend.analysis import Analysis
from vdnet.recording import Floats

WINDOW_S = 1.1
FS_HZ = 100
ORDERS = (1, 2, 3, 4)
POINTS = ("start", "peak", "mid-insufflation", "mid-expiration")
LAYOUT = tuple((order, power) for order in ORDERS for power in (*range(order + 1), None))
"""Each feature's polynomial order and power; None is that fit's mean squared error."""

Origin = Literal["centre", "start"]
"""Where a window's time is 0; it is 1 at the end. The paper counts samples from the start.

That differs from "start" by a factor for each power, which standardising the features removes.
"""


@cache
def _design(order: int, samples: int, origin: Origin) -> tuple[Floats, Floats]:
    """Return the matrix T of equation 3, and its pseudo-inverse."""
    time = np.linspace(-1 if origin == "centre" else 0, 1, samples)
    design = np.vander(time, order + 1, increasing=True)
    return design, np.linalg.pinv(design)


def fit_polynomials(windows: Floats, origin: Origin = "centre") -> Floats:
    """Return the features of each row of `windows`, in the order of `LAYOUT`."""
    centred = windows - windows.mean(axis=1, keepdims=True)
    columns = []
    for order in ORDERS:
        design, inverse = _design(order, windows.shape[1], origin)
        coefficients = centred @ inverse.T
        columns += [coefficients, np.square(coefficients @ design.T - centred).mean(axis=1)]
    return np.column_stack(columns)


def polynomial_features(analysis: Analysis, window_s: float, origin: Origin) -> Floats:
    """Return the features at each candidate's `POINTS`, shaped (candidate, point, feature)."""
    start, peak, end = analysis.points.T
    count = round(window_s * FS_HZ)
    offsets = (np.arange(count) - (count - 1) / 2) / FS_HZ * analysis.settings.fs_hz
    samples, scale = np.arange(len(analysis.waveform)), analysis.scale[:, None]
    features = []
    for centre in (start, peak, (start + peak) / 2, (peak + end) / 2):
        windows = np.interp(centre[:, None] + offsets, samples, analysis.waveform) / scale
        features.append(fit_polynomials(windows, origin))
    return np.stack(features, axis=1)


def select_uncorrelated(features: Floats, limit: float = 0.9) -> list[int]:
    """Return the columns that the paper's feature selection keeps.

    Of two features whose correlation exceeds `limit`, the one of the lower order stays, and within
    an order the one of the higher power. Constant features are dropped.
    """

    def preference(column: int) -> tuple[int, int]:
        order, power = LAYOUT[column]
        return order, 1 if power is None else -power

    centred = features.astype(float) - features.mean(axis=0, dtype=float)
    covariance = centred.T @ centred
    spread = np.sqrt(np.diag(covariance))
    kept: list[int] = []
    for column in sorted(range(len(LAYOUT)), key=preference):
        varies = spread[column] > 1e-6 * spread.max()
        if varies and all(abs(covariance[column, kept]) <= limit * spread[column] * spread[kept]):
            kept.append(column)
    return sorted(kept) or [LAYOUT.index((1, 1))]  # A network needs an input: the slope.
