"""The ventilation detector of Alonso et al. 2014 (Computing in Cardiology 41), section 3.4."""

from itertools import product
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.ndimage import percentile_filter

from vdnet.frontend.emd import FS_HZ, decompose, find_fluctuations, pass_dynamic_threshold
from vdnet.models.protocol import Rule
from vdnet.recording import Recording, Ventilations
from vdnet.settings import Settings

MEMORY = 5
"""The threshold follows the average of this many past breaths."""
MIN_INFLATION_S = (0.4, 0.7, 1.0, 1.2)
REFRACTORY_S = (1.4, 2.2)
"""The paper gives neither of these thresholds, so the harness picks among their combinations."""
_FORGET_S = 12.0
"""After this long with no breath, the average restarts from the usual size of nearby peaks."""
_USUAL_PERCENTILE = 75
_USUAL_PEAKS = 61


class EmdSettings(Settings):
    amplitude_factors: tuple[PositiveFloat, ...] = Field(
        default=(0.3, 0.45, 0.6, 0.75), min_length=1
    )
    """Multiples of the running average to try as the threshold. The paper has no such factor, so
    there a breath must be larger than the average of those before it."""


class Emd(Rule):
    """The model `emd`: empirical mode decomposition, then a threshold that follows the peaks."""

    live = False

    def __init__(self, **settings: Any) -> None:
        self.settings = EmdSettings.parse(settings, "settings")

    def detect(self, segment: Recording) -> list[Ventilations]:
        _, ventilation_signal = decompose(segment)
        found = find_fluctuations(ventilation_signal, FS_HZ, segment.start_s)
        smaller = np.minimum(found.rise, found.fall)
        usual = percentile_filter(smaller, _USUAL_PERCENTILE, _USUAL_PEAKS, mode="reflect")
        candidates = Ventilations(
            found.start_s, found.peak_s, found.end_s, found.rise, np.ones(len(smaller))
        )
        results = []
        for inflation_s, share, refractory_s in product(
            MIN_INFLATION_S, self.settings.amplitude_factors, REFRACTORY_S
        ):
            tested = np.where(found.peak_s - found.start_s > inflation_s, found.rise, 0.0)
            accepted = pass_dynamic_threshold(
                found.peak_s, tested, smaller, usual, share, MEMORY, refractory_s, _FORGET_S
            )
            results.append(candidates.select(accepted))
        return results
