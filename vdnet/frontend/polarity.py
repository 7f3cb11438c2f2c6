"""Whether a recording looks upside down."""

import numpy as np

from vdnet.errors import warn
from vdnet.frontend.analysis import Analysis, analyse
from vdnet.frontend.settings import TRACE_FS_HZ, FrontEnd
from vdnet.recording import Recording

_BLOCK_S = 30
_MIN_BLOCKS = 2
_SKEW_LIMIT = -0.5


def dips_downward(analysis: Analysis) -> bool:
    """Breaths are brief rises from a resting level, so a waveform of brief dips is inverted.

    Fast breathing is nearly symmetric, and cannot be judged either way.
    """
    width, waveform = _BLOCK_S * TRACE_FS_HZ, analysis.traces[0]
    blocks = waveform[: len(waveform) // width * width].reshape(-1, width).astype(float)
    blocks = blocks[(blocks != 0).all(axis=1)]
    if len(blocks) < _MIN_BLOCKS:
        return False
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    blocks /= blocks.std(axis=1, keepdims=True)
    return bool(np.median((blocks * blocks * blocks).mean(axis=1)) < _SKEW_LIMIT)


def warn_of_inversion(name: str, analysis: Analysis) -> None:
    if dips_downward(analysis):
        warn(f"{name} looks upside down: breaths should go upward. If so, use --invert.")


def looks_inverted(recording: Recording) -> bool:
    return dips_downward(analyse(recording, FrontEnd()))


def warn_if_inverted(recording: Recording) -> None:
    if looks_inverted(recording):
        warn(f"{recording.name} looks upside down: breaths should go upward. If so, use --invert.")
