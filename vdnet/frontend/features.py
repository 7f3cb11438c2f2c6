"""The 14 waveform features of Jaureguibeitia et al. 2020, section III-C."""

import numpy as np

from vdnet.frontend.analysis import Analysis
from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats, Ints

ORDERS = 5
FEATURE_NAMES = (
    "insufflation_s",
    "expiration_s",
    "insufflation_amplitude",
    "expiration_amplitude",
    *(f"insufflation_moment_{order}" for order in range(1, ORDERS + 1)),
    *(f"expiration_moment_{order}" for order in range(1, ORDERS + 1)),
)


@compiled
def moments(waveform: Floats, first: Ints, last: Ints) -> Floats:
    """Return the moments (equations 12 and 13) of each phase, less that phase's minimum.

    A phase runs from sample `first` to sample `last`, both included.
    """
    result = np.zeros((len(first), ORDERS))
    for i in range(len(first)):
        phase = waveform[first[i] : last[i] + 1]
        floor, total = phase.min(), 0.0
        for n in range(len(phase)):
            term = phase[n] - floor
            total += term
            for order in range(ORDERS):
                term *= n / len(phase)
                result[i, order] += term
        if total > 0:
            result[i] /= total
    return result


def waveform_features(analysis: Analysis) -> Floats:
    """Return one row for each candidate, in the order of `FEATURE_NAMES`."""
    waveform, scale, fs = analysis.waveform, analysis.scale, analysis.settings.fs_hz
    start, peak, end = (column.copy() for column in analysis.points.T)
    return np.column_stack(
        [
            (peak - start) / fs,
            (end - peak) / fs,
            (waveform[peak] - waveform[start]) / scale,
            (waveform[peak] - waveform[end]) / scale,
            moments(waveform, start, peak),
            moments(waveform, peak, end),
        ]
    )
