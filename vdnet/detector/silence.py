"""The rule for silence: time without breaths is apnoea only if a breath would have shown.

A detector rejects whatever it does not recognise, so finding no breath proves nothing. Breathing
under heavy noise and apnoea under light noise differ only in size. The rule therefore compares the
waveform with a breath, and asks nothing of the detector.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Recording

_SWING_S = 3.0
"""A swing is the waveform's range over this time: a breath rises within it, and drift does not."""
_SWING_PERCENTILE = 75
"""Four breaths a minute raise this percentile of the swings, and a touch or two does not."""
_QUIET_SHARE = 0.3
"""The largest swing of an apnoea, as a share of the amplitude of the recording's breaths."""
_QUIET_OHM = 0.45
"""The limit if that amplitude is unknown. Idris et al. 2023 count a ventilation from 0.5 Ω."""


def could_hide_breaths(
    waveform: Recording, span_s: tuple[float, float], breath_size: float | None
) -> bool:
    """Return whether a span in which no breath was found may have had some all the same.

    Args:
        waveform: The ventilation waveform, zero where the recording is unusable.
        span_s: The start and end of the time to judge. Its unusable part is left out.
        breath_size: The amplitude of this recording's breaths, or None if that is not known.
    """
    stride = max(1, int(waveform.fs // TRACE_FS_HZ))
    fs = waveform.fs / stride
    first, last = (max(0, round((time_s - waveform.start_s) * fs)) for time_s in span_s)
    samples = waveform.impedance[::stride][first:last]
    samples = samples[samples != 0]
    if len(samples) == 0:
        return False
    if breath_size is not None:
        limit = _QUIET_SHARE * breath_size
    elif waveform.unit == "ohm":
        limit = _QUIET_OHM
    else:
        return True
    width = round(_SWING_S * fs)
    swings = maximum_filter1d(samples, width) - minimum_filter1d(samples, width)
    return bool(np.percentile(swings, _SWING_PERCENTILE) >= limit)
