"""The fixed-threshold detector of Leturiondo et al.

"A Simple Algorithm for Ventilation Detection in the Capnography Signal During Cardiopulmonary
Resuscitation", sections 2.2 and 3.
"""

from __future__ import annotations

import numpy as np

from vdnet.recording import Floats, runs

THRESHOLD_MMHG = 3.0  # Th_amp
MIN_INSPIRATION_S = 0.11  # Th_in
MIN_EXPIRATION_S = 0.8  # Th_ex


class ThresholdRule:
    """A breath is a fall under 3 mmHg that is long enough, after an expiration that was too."""

    def __init__(self, usable_co2: Floats, fs: float, calibrated: bool) -> None:
        self._fs = fs

    def find_dips(self, co2: Floats) -> Floats:
        """Return the sample of each downstroke and of the upstroke after it."""
        below = runs(co2 < THRESHOLD_MMHG)
        # A dip too short for an inspiration is passed over, and the expiration runs on through it.
        long_enough = (below[:, 1] - below[:, 0]) / self._fs > MIN_INSPIRATION_S
        below = below[long_enough | (below[:, 0] == 0)]
        expired_s = (below[:, 0] - np.r_[0, below[:-1, 1]][: len(below)]) / self._fs
        return below[(expired_s > MIN_EXPIRATION_S) & (below[:, 1] < len(co2))].astype(float)

    def no_co2_level(self) -> float:
        """Return the level under which there is no exhaled CO2."""
        return THRESHOLD_MMHG
