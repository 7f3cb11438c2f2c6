"""The signal around each candidate, and its neighbours, as networks see them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vdnet.frontend.analysis import TRACES, Analysis
from vdnet.frontend.compiled import compiled
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Floats, Ints

NEIGHBOUR_FEATURES = ("present", "offset_s", "rise_s", "fall_s", "rise", "fall", "height")
_SPAN_EDGES = np.array([-128, -40, -15, -5, 5, 15, 40, 128])
"""The summarised spans' edges, in samples from the peak: 1, 3, 8 and 25.6 s on each side."""
N_SUMMARIES = 4 * len(TRACES) * (len(_SPAN_EDGES) - 1)
_BATCH_ROWS = 1024


@compiled
def _cut_windows(traces: Floats, rows: Ints, centres: Floats, scale: Floats, length: int) -> Floats:
    """Interpolate the traces around each centre and scale them. Outside the traces is zero."""
    windows = np.zeros((len(centres), len(rows), length), np.float32)
    for i in range(len(centres)):
        first = int(centres[i]) - length // 2
        late = centres[i] - int(centres[i])
        early_weight, late_weight = (1 - late) / scale[i], late / scale[i]
        low, high = max(0, -first), min(length, traces.shape[1] - 1 - first)
        for channel in range(len(rows)):
            part = traces[rows[channel], first + low : first + high + 1]
            window = windows[i, channel, low:high]
            for n in range(high - low):
                window[n] = early_weight * part[n] + late_weight * part[n + 1]
    return windows


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows around candidates, which are only cut out when `np.asarray` asks for them.

    Windows overlap, so the traces take far less memory than the windows would.

    Attributes:
        traces: A recording's traces, as in `Analysis`.
        rows: Which of the traces the windows have as channels.
        centres: Each candidate's peak, as a fractional index of the traces.
        scale: What each candidate's window is divided by.
        length: The samples in a window.
    """

    traces: Floats
    rows: Ints
    centres: Floats
    scale: Floats
    length: int

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, keep: Any) -> "Windows":
        return Windows(self.traces, self.rows, self.centres[keep], self.scale[keep], self.length)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return _cut_windows(self.traces, self.rows, self.centres, self.scale, self.length)


def windows_around_peaks(analysis: Analysis, rows: list[int], length: int) -> Windows:
    """Return `length` samples of the traces in `rows`, with each peak at `length // 2`."""
    centres = analysis.points[:, 1] / (analysis.settings.fs_hz // TRACE_FS_HZ)
    return Windows(analysis.traces, np.array(rows), centres, analysis.scale, length)


def summary_features(analysis: Analysis) -> Floats:
    """Return the mean, standard deviation, minimum and maximum of each trace in each span."""
    windows = windows_around_peaks(analysis, list(range(len(TRACES))), int(np.ptp(_SPAN_EDGES)))
    starts, sizes = _SPAN_EDGES[:-1] - _SPAN_EDGES[0], np.diff(_SPAN_EDGES)
    result = np.empty((len(windows), N_SUMMARIES), np.float32)
    for first in range(0, len(windows), _BATCH_ROWS):
        rows = slice(first, first + _BATCH_ROWS)
        batch = np.asarray(windows[rows]).astype(float)
        mean = np.add.reduceat(batch, starts, axis=2) / sizes
        mean_square = np.add.reduceat(batch**2, starts, axis=2) / sizes
        statistics = [
            mean,
            np.sqrt(np.maximum(mean_square - mean**2, 0)),
            np.minimum.reduceat(batch, starts, axis=2),
            np.maximum.reduceat(batch, starts, axis=2),
        ]
        result[rows] = np.stack(statistics, axis=1).reshape(len(batch), -1)
    return result


def neighbour_features(analysis: Analysis, each_side: int) -> Floats:
    """Return `NEIGHBOUR_FEATURES` of the candidates around each one, and zero where none is."""
    count, fs = len(analysis.points), analysis.settings.fs_hz
    index = np.arange(count)[:, None] + np.arange(-each_side, each_side + 1)
    present = (index >= 0) & (index < count)
    start, peak, end = np.moveaxis(analysis.points[np.where(present, index, 0)], -1, 0)
    height, scale = analysis.waveform[peak], analysis.scale[:, None]
    features = [
        present,
        (peak - analysis.points[:, 1:2]) / fs,
        (peak - start) / fs,
        (end - peak) / fs,
        (height - analysis.waveform[start]) / scale,
        (height - analysis.waveform[end]) / scale,
        height / scale,
    ]
    return np.stack(features, axis=1) * present[:, None, :]
