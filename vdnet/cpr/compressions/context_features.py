"""Features of what surrounds a 1 s window. They stand in for the ohms that the pause paper had.

One second of a pulse looks like one second of compressions once its size is unknown. But
compressions are about the strongest lasting rhythm of a recording, stand far above its quiet
moments, start and stop at once, and are seldom much smaller than its breaths.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from vdnet.cpr.compressions.rhythm import PERIODS_S
from vdnet.cpr.compressions.window_features import FS_HZ
from vdnet.recording import Floats, Ints

NAMES = (
    "size_to_neighbours",
    "size_to_strongest",
    "size_to_quiet",
    "size_to_slow_waves",
    "rhythm_to_strongest",
    "rhythm_to_quiet",
    "rhythm_to_slow_waves",
    "regularity",
    "lasting_regularity",
    "edge_to_size",
    "swell",
)
"""A "size" is the window's own, and a "rhythm" the median size of the windows around it."""

# The lengths of moving windows. There is one value a second, so they are also counts.
_NEIGHBOURS_S = 9
_NEARBY_S = 41
_QUIET_S = 601
_LASTING_S = 15
_EDGE_S = 121
_SWELL_S = 4


def regularity(band: Floats, first_samples: Ints) -> Floats:
    """Measure how well the 2 s around each window match the signal a cycle earlier or later."""
    lags = range(round(PERIODS_S[0] * FS_HZ), round(PERIODS_S[1] * FS_HZ) + 1)
    padded = np.pad(band, 2 * FS_HZ)
    starts = first_samples + 2 * FS_HZ - FS_HZ // 2

    def sums(values: Floats, at: Ints) -> Floats:
        return values[at + 2 * FS_HZ] - values[at]

    energy = np.r_[0, np.cumsum(padded * padded)]
    best = np.zeros(len(starts))
    for lag in lags:
        product = np.r_[0, np.cumsum(padded[lag:] * padded[:-lag])]
        for at in (starts, starts - lag):
            both = sums(energy, at) + sums(energy, at + lag)
            best = np.maximum(best, 2 * sums(product, at) / (both + 1e-12 * energy[-1] + 1e-300))
    return best


def nearby_size(size: Floats) -> Floats:
    """Give the largest lasting size near each window: the unit of the amplitude features."""
    return maximum_filter1d(median_filter(size, 5, mode="mirror"), _NEARBY_S)


def _edges(size: Floats) -> Floats:
    """Measure the jump in size, beyond a doubling, where a lasting rhythm starts or stops."""
    lasting = np.pad(minimum_filter1d(size, 5), 3, mode="edge")
    beside = np.pad(size, 1, mode="edge")
    return np.maximum(lasting[6:] - 2 * beside[:-2], lasting[:-6] - 2 * beside[2:]).clip(0)


def _swell(size: Floats) -> Floats:
    """Measure how much the size usually changes in a few seconds."""
    level = np.pad(np.log(median_filter(size, 3, mode="mirror")), _SWELL_S // 2, mode="edge")
    return median_filter(np.abs(level[_SWELL_S:] - level[:-_SWELL_S]), _NEARBY_S, mode="mirror")


def context_features(size: Floats, slow_size: Floats, regular: Floats) -> Floats:
    """Compute a row of `NAMES` for each usable window of a whole recording.

    `size` is a window's RMS in the band of compressions, and `slow_size` in that of breaths.
    """
    rhythm = median_filter(size, _NEIGHBOURS_S, mode="mirror")
    neighbours = maximum_filter1d(median_filter(size, 3, mode="mirror"), _NEIGHBOURS_S)
    strongest = median_filter(size * np.maximum(regular, 0.1) ** 2, _LASTING_S, mode="mirror").max()
    quiet = minimum_filter1d(maximum_filter1d(size, 2), _QUIET_S)
    slow = median_filter(uniform_filter1d(slow_size, 7), _NEARBY_S, mode="mirror")
    return np.column_stack(
        [
            *(size / unit for unit in (neighbours, strongest, quiet, slow)),
            *(rhythm / unit for unit in (strongest, quiet, slow)),
            regular,
            median_filter(regular, _NEIGHBOURS_S, mode="mirror"),
            maximum_filter1d(_edges(size), _EDGE_S) / size,
            _swell(size),
        ]
    )
