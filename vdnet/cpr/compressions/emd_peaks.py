"""The compression detector of Alonso et al. 2014, section 3.3."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from vdnet.frontend.decomposition import FS_HZ, decompose
from vdnet.frontend.faults import Faults
from vdnet.frontend.fluctuations import Fluctuations, find_fluctuations, pass_dynamic_threshold
from vdnet.recording import Floats

MEMORY = 6
_FORGET_S = 2.0
_LASTING_PEAKS = 31


@dataclass(frozen=True)
class Thresholds:
    """The detector's thresholds.

    The paper gives no values. These are the best of `scripts/measure_cpr.py emd-thresholds`.

    Attributes:
        min_duration_s: A shorter fluctuation is no compression.
        amplitude_share: A compression reaches this share of the running average amplitude.
        refractory_s: The least time from one compression to the next.
        start_share: The average starts at this share of the strongest lasting rhythm.
    """

    min_duration_s: float = 0.2
    amplitude_share: float = 0.6
    refractory_s: float = 0.35
    start_share: float = 0.5


def compression_fluctuations(faults: Faults) -> list[Fluctuations]:
    """Find the fluctuations in the compressions' component of each usable stretch."""
    return [
        find_fluctuations(decompose(segment)[0], FS_HZ, segment.start_s)
        for segment in faults.segments()
    ]


def pick_compressions(stretches: list[Fluctuations], thresholds: Thresholds) -> Floats:
    """Give the times of the fluctuations that pass the paper's dynamic threshold.

    With no scale in ohms, the threshold starts from the recording's strongest lasting rhythm.
    """
    amplitudes = [(found.rise + found.fall) / 2 for found in stretches]
    lasting = median_filter(np.concatenate([[0.0], *amplitudes]), _LASTING_PEAKS, mode="mirror")
    times_s: list[Floats] = [np.empty(0)]
    for found, amplitude in zip(stretches, amplitudes, strict=True):
        accepted = pass_dynamic_threshold(
            found.peak_s,
            np.where(found.end_s - found.start_s > thresholds.min_duration_s, amplitude, 0.0),
            amplitude,
            np.full(len(amplitude), thresholds.start_share * lasting.max()),
            thresholds.amplitude_share,
            MEMORY,
            thresholds.refractory_s,
            _FORGET_S,
        )
        times_s.append(found.peak_s[accepted])
    return np.concatenate(times_s)
