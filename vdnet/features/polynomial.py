"""The 18 polynomial features of Risdal et al. 2005, equations 2 to 4."""

from functools import cache

import numpy as np

from vdnet.frontend.analysis import Analysis
from vdnet.recording import Floats

WINDOW_S = 1.1
FS_HZ = 100
ORDERS = (1, 2, 3, 4)
POINTS = ("start", "peak", "mid-insufflation", "mid-expiration")
LAYOUT = tuple((order, power) for order in ORDERS for power in (*range(order + 1), None))
"""Each feature's polynomial order and power; None is that fit's mean squared error."""

_OFFSETS_S = (np.arange(round(WINDOW_S * FS_HZ)) - (WINDOW_S * FS_HZ - 1) / 2) / FS_HZ


@cache
def _design(order: int) -> tuple[Floats, Floats]:
    """The matrix T of equation 3, with time rescaled to run from -1 to 1, and its inverse."""
    design = np.vander(np.linspace(-1, 1, len(_OFFSETS_S)), order + 1, increasing=True)
    return design, np.linalg.pinv(design)


def fit_polynomials(windows: Floats) -> Floats:
    """The features of each row of `windows`, in the order of `LAYOUT`."""
    centred = windows - windows.mean(axis=1, keepdims=True)
    columns = []
    for order in ORDERS:
        design, inverse = _design(order)
        coefficients = centred @ inverse.T
        columns += [coefficients, np.square(coefficients @ design.T - centred).mean(axis=1)]
    return np.column_stack(columns)


def polynomial_features(analysis: Analysis) -> Floats:
    """The features at each of a candidate's `POINTS`: candidates by points by features."""
    start, peak, end = analysis.points.T
    offsets = _OFFSETS_S * analysis.settings.fs_hz
    samples, scale = np.arange(len(analysis.waveform)), analysis.scale[:, None]
    features = [
        fit_polynomials(np.interp(centre[:, None] + offsets, samples, analysis.waveform) / scale)
        for centre in (start, peak, (start + peak) / 2, (peak + end) / 2)
    ]
    return np.stack(features, axis=1)


def uncorrelated(features: Floats, limit: float = 0.9) -> list[int]:
    """The paper's selection: of two correlated features the lower order stays, then the higher
    power. A constant feature goes."""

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
    return sorted(kept) or [1]
