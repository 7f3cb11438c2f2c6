"""The phases of CPR, by which scores are split: chest compressions, and the pauses in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vdnet.recording import Floats, inside

MIN_PAUSE_S = 2.0
"""Compressions that lie closer together than this belong to one series."""
COMPRESSIONS, PAUSES, UNCLEAR = "compressions", "pauses", "unclear"
PHASES = (COMPRESSIONS, PAUSES, UNCLEAR)


@dataclass(frozen=True, eq=False)
class Phases:
    """When a case has chest compressions. All other time counts as a pause.

    Attributes:
        compressing_s: The span from the first compression of each series to its last.
        unclear_s: The spans in which compressions cannot be told from a pulse.
        labelled: Whether the dataset gave the compressions. If not, they were detected.
    """

    compressing_s: Floats
    unclear_s: Floats
    labelled: bool

    def at(self, times_s: Floats) -> NDArray[np.str_]:
        """Return the name of the phase at each time."""
        where = [inside(times_s, self.compressing_s), inside(times_s, self.unclear_s)]
        return np.select(where, [COMPRESSIONS, UNCLEAR], PAUSES)
