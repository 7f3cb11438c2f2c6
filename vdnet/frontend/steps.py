"""Finding the step that the baseline takes where compressions start or stop.

Compressions shift the average impedance, so the baseline jumps at each pause. After filtering, that
jump looks like a breath or hides one.

The chest's resting level lies at some fraction of the way from the compressions' troughs to their
crests. The fraction is fitted by least squares, as the one that leaves the smallest steps at the
pauses nearby. The distance from that level to the compressions' average is the shift to remove.
"""

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.frontend.filters import (
    envelope,
    moving_extremes,
    moving_mean,
    multiply_by_coarse,
    odd_width,
    ramp,
    zero_phase,
)
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Floats

_CYCLE_S = 0.85
"""A window this long holds a whole compression."""
_EDGE_S = 2.6
"""The window in which an edge, the start or the end of a series of compressions, is sought."""
_EDGE_WIDTH = odd_width(_EDGE_S, TRACE_FS_HZ)
_FIT_WINDOW_S = 60.0
_SMOOTHING_HZ = 1.6
_TINY = np.finfo(float).tiny


def step_slope(signal: Floats, fs: int) -> Floats:
    """Return the slope of the baseline's steps, per sample. Its running sum is the steps."""
    stride = fs // TRACE_FS_HZ
    height_slope, swing_slope, largest_swing = _compression_slopes(signal, fs)
    at_edge = _edge_weights(signal, largest_swing, fs)
    trough_fall = height_slope[::stride] - _smooth_slope(signal, fs)[::stride]
    resting_fraction = _fit_resting_fraction(trough_fall, swing_slope[::stride], at_edge)
    height_slope -= multiply_by_coarse(swing_slope, resting_fraction, stride)
    return multiply_by_coarse(height_slope, at_edge, stride)


def _compression_slopes(signal: Floats, fs: int) -> tuple[Floats, Floats, Floats]:
    """Measure the compressions from their troughs and crests.

    Returns:
        The slope of the signal's height above the troughs, the slope of the swing from troughs to
        crests, and, at `TRACE_FS_HZ`, the largest swing nearby.
    """
    stride, cycle = fs // TRACE_FS_HZ, odd_width(_CYCLE_S, fs)
    troughs = moving_extremes(signal, cycle, np.minimum, np.maximum)
    swing = moving_extremes(signal, cycle, np.maximum, np.minimum)
    swing -= troughs
    largest_swing = moving_extremes(swing[::stride], _EDGE_WIDTH, np.maximum) + _TINY
    height = np.subtract(signal, troughs, out=troughs)
    _fade_out_pauses(height, swing, largest_swing, stride)
    return _smooth_slope(height, fs), _smooth_slope(swing, fs), largest_swing


@compiled
def _fade_out_pauses(height: Floats, swing: Floats, largest_swing: Floats, stride: int) -> None:
    """Fade `height` and `swing` out in place as the swing falls from 45% to 25% of the largest."""
    for coarse in range(len(largest_swing)):
        gain = 1 / (0.2 * max(largest_swing[coarse], 1e-300))
        for n in range(coarse * stride, min((coarse + 1) * stride, len(swing))):
            compressing = min(max(swing[n] * gain - 1.25, 0.0), 1.0)
            height[n] *= compressing
            swing[n] *= compressing


def _edge_weights(signal: Floats, largest_swing: Floats, fs: int) -> Floats:
    """Return, at `TRACE_FS_HZ`, a weight from 0 to 1 that is high where compressions start or stop.

    Such an edge has seconds of steady, fast oscillation on one side and little on the other. The
    peak of a breath also has a swing, but it is neither fast nor steady.
    """
    oscillation = envelope(signal, moving_mean(signal, 0.5, fs), _CYCLE_S, fs)
    quiet_side = moving_extremes(oscillation[:: fs // TRACE_FS_HZ], _EDGE_WIDTH, np.minimum)
    steady_side = moving_extremes(quiet_side, 2 * _EDGE_WIDTH + 1, np.maximum)
    contrast = 1 - quiet_side / (steady_side + _TINY)
    is_edge = ramp(contrast, 0.4, 0.6) * ramp(steady_side / largest_swing, 0.06, 0.1)
    return moving_mean(is_edge, _CYCLE_S, TRACE_FS_HZ)


def _fit_resting_fraction(trough_fall: Floats, swing_slope: Floats, at_edge: Floats) -> Floats:
    """Regress how fast the troughs fall on how fast the swing grows, over the edges nearby."""

    def local_product(values: Floats) -> Floats:
        once = moving_mean(at_edge * values * swing_slope, _FIT_WINDOW_S, TRACE_FS_HZ)
        return moving_mean(once, _FIT_WINDOW_S, TRACE_FS_HZ)

    power = local_product(swing_slope)
    fraction = local_product(trough_fall) / (power + 1e-9 * power.max() + _TINY)
    return np.clip(fraction, -0.5, 1.5)


def _smooth_slope(values: Floats, fs: int) -> Floats:
    return _differentiate(zero_phase(values, "lowpass", _SMOOTHING_HZ, fs))


@compiled
def _differentiate(values: Floats) -> Floats:
    """Do what `np.gradient` does, but in place."""
    before, last = 2 * values[0] - values[1], values[-1] - values[-2]
    for n in range(len(values) - 1):
        before, values[n] = values[n], (values[n + 1] - before) / 2
    values[-1] = last
    return values
