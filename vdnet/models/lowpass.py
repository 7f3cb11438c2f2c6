"""The baseline of every comparison: a band-pass filter and a peak finder."""

import numpy as np
from scipy.signal import butter, find_peaks, sosfiltfilt

from vdnet.frontend.filters import resample
from vdnet.models.protocol import Rule
from vdnet.recording import Recording, Ventilations

FS_HZ = 25
BAND_HZ = (0.05, 0.7)
MIN_SEPARATION_S = 1.5
PROMINENCE = 0.35
"""A breath's least prominence, as a share of the range from the 5th to the 95th percentile."""
_FILTER = butter(4, BAND_HZ, "bandpass", fs=FS_HZ, output="sos")


class Lowpass(Rule):
    """The model `lowpass`: every prominent peak of the filtered signal is a breath."""

    def detect(self, segment: Recording) -> list[Ventilations]:
        signal = resample(segment.impedance, segment.fs, FS_HZ)
        margin = min(len(signal) - 1, round(FS_HZ / BAND_HZ[0]))
        signal = sosfiltfilt(_FILTER, signal, padtype="even", padlen=margin)
        min_prominence = PROMINENCE * np.ptp(np.percentile(signal, [5, 95]))
        peaks, properties = find_peaks(
            signal,
            distance=MIN_SEPARATION_S * FS_HZ,
            prominence=min_prominence,
            width=0,
            rel_height=0.9,
        )
        start_s, peak_s, end_s = (
            segment.start_s + points / FS_HZ
            for points in (properties["left_ips"], peaks, properties["right_ips"])
        )
        return [
            Ventilations(start_s, peak_s, end_s, properties["prominences"], np.ones(len(peaks)))
        ]
