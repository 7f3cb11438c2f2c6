"""The front end's ventilation waveform, as the plain `Recording` that `Findings` holds."""

from vdnet.frontend.analysis import Analysis
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Recording


def waveform_of(analysis: Analysis) -> Recording:
    """Return the waveform at the front end's working rate."""
    fs = analysis.settings.fs_hz
    return Recording(analysis.waveform, fs, start_s=analysis.start_s, unit=analysis.unit)


def coarse_waveform_of(analysis: Analysis) -> Recording:
    """Return only the samples that the rule for silence reads, which take far less memory."""
    return Recording(analysis.traces[0], TRACE_FS_HZ, start_s=analysis.start_s, unit=analysis.unit)
