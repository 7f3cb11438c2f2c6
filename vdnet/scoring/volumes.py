"""Tidal volumes: the breaths that are too small to score, and the ranges that split sensitivity."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from vdnet.recording import Bools, Floats, Reference

_EDGES_ML = (100, 250, 400, 600)
NOT_MEASURED = "not measured"
RANGES = (
    f"under {_EDGES_ML[0]}",
    *(f"{low} to {high - 1}" for low, high in pairwise(_EDGES_ML)),
    f"{_EDGES_ML[-1]} or more",
    NOT_MEASURED,
)
"""The names of the ranges of volume in mL, in order."""


def volume_ranges(tidal_ml: Floats) -> NDArray[np.str_]:
    """Return the name of each volume's range."""
    names = np.array(RANGES)[np.digitize(tidal_ml, _EDGES_ML)]
    return np.where(np.isnan(tidal_ml), NOT_MEASURED, names)


def too_small(reference: Reference, min_volume_ml: float | None) -> Bools:
    """Tell which breaths were measured, and are smaller than `min_volume_ml`."""
    if min_volume_ml is None or reference.tidal_ml is None:
        return np.zeros(len(reference), bool)
    return reference.tidal_ml < min_volume_ml
