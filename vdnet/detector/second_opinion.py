"""The former name of the coarse waveform, until its callers have moved."""

from vdnet.detector.waveform import coarse_waveform_of


class SlowSignal:
    of = staticmethod(coarse_waveform_of)
