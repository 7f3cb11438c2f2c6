"""The kinds of input that a classifier can ask for.

Each kind is a block of settings, so a detector file can store what its graph needs. Its `shape` is
that of one candidate's values, and `extract` computes them for every candidate of a recording.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from vdnet.frontend.analysis import TRACES, Analysis
from vdnet.frontend.compiled import compiled
from vdnet.frontend.features import FEATURE_NAMES, waveform_features
from vdnet.frontend.polynomials import LAYOUT, POINTS, WINDOW_S, Origin, polynomial_features
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Floats, Ints
from vdnet.settings import Settings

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


def windows_around_peaks(analysis: Analysis, rows: Ints, length: int) -> Windows:
    """Return `length` samples of the traces in `rows`, with each peak at `length // 2`."""
    centres = analysis.points[:, 1] / (analysis.settings.fs_hz // TRACE_FS_HZ)
    return Windows(analysis.traces, rows, centres, analysis.scale, length)


Rows = Floats | Windows
"""An input with a row for each candidate; `np.asarray` makes it float32."""
Arrays = dict[str, Floats]
"""A model's inputs, by the names that it gave them."""
Trace = Literal["waveform", "compressions", "noise", "step"]


class Features(Settings):
    """The 14 waveform features of Jaureguibeitia et al. 2020.

    They are the duration, the amplitude and five moments of a candidate's rise and of its fall.
    """

    kind: Literal["features"] = "features"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(FEATURE_NAMES),)

    def extract(self, analysis: Analysis) -> Rows:
        return waveform_features(analysis).astype(np.float32)


class Polynomials(Settings):
    """The 18 polynomial features of Risdal et al. 2005, at four points of a candidate.

    The points are its start, its peak, and the middles of its rise and its fall.

    Args:
        window_s: The length of the waveform that is fitted around each point.
        time_origin: Where a window's time is 0: at its "centre" or at its "start".
    """

    kind: Literal["polynomials"] = "polynomials"
    window_s: float = Field(default=WINDOW_S, ge=0.1, le=10)
    time_origin: Origin = "centre"

    @property
    def shape(self) -> tuple[int, ...]:
        return len(POINTS), len(LAYOUT)

    def extract(self, analysis: Analysis) -> Rows:
        features = polynomial_features(analysis, self.window_s, self.time_origin)
        return features.astype(np.float32)


class Window(Settings):
    """The signal around a candidate's peak, at 5 Hz, shaped (channel, sample).

    Args:
        channels: Any of "waveform" (the ventilation waveform), "compressions" (the envelope of the
            compressions), "noise" (the envelope of what is left of them after filtering) and
            "step" (the slope of the baseline's jumps at pauses).
        context_s: The seconds on each side of the peak.
    """

    kind: Literal["window"] = "window"
    channels: tuple[Trace, ...] = Field(default=("waveform",), min_length=1)
    context_s: float = Field(default=8.0, ge=1, le=120)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.channels), 2 * round(self.context_s * TRACE_FS_HZ)

    def extract(self, analysis: Analysis) -> Rows:
        trace_rows = np.array([TRACES.index(channel) for channel in self.channels])
        return windows_around_peaks(analysis, trace_rows, self.shape[1])


class Neighbours(Settings):
    """The timing and size of a candidate and of those around it, shaped (feature, candidate).

    Args:
        each_side: How many candidates to include before it, and how many after.
    """

    kind: Literal["neighbours"] = "neighbours"
    each_side: int = Field(default=12, ge=1, le=100)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(NEIGHBOUR_FEATURES), 2 * self.each_side + 1

    def extract(self, analysis: Analysis) -> Rows:
        """Return `NEIGHBOUR_FEATURES` of the candidates around each one, and zero where none is."""
        count, fs = len(analysis.points), analysis.settings.fs_hz
        index = np.arange(count)[:, None] + np.arange(-self.each_side, self.each_side + 1)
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
        return (np.stack(features, axis=1) * present[:, None, :]).astype(np.float32)


class Summaries(Settings):
    """The 14 features, and the level and spread of each trace in spans around the peak."""

    kind: Literal["summaries"] = "summaries"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(FEATURE_NAMES) + N_SUMMARIES,)

    def extract(self, analysis: Analysis) -> Rows:
        """Add the mean, standard deviation, minimum and maximum of each trace in each span."""
        windows = windows_around_peaks(analysis, np.arange(len(TRACES)), np.ptp(_SPAN_EDGES))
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
        return np.hstack([waveform_features(analysis), result], dtype=np.float32)


class WholeSignal(Settings):
    """The recording itself, for a model that has no front end and finds its own candidates."""

    kind: Literal["whole signal"] = "whole signal"

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,)

    def extract(self, analysis: Analysis) -> Rows:
        """Return empty rows, since such a model has no use for the front end's candidates."""
        return np.empty((len(analysis.points), 0), np.float32)


Input = Annotated[
    Features | Polynomials | Window | Neighbours | Summaries | WholeSignal,
    Field(discriminator="kind"),
]


def reads_whole_signal(inputs: Mapping[str, Input]) -> bool:
    return WholeSignal() in inputs.values()


def stack_inputs(wanted: Mapping[str, Input], parts: Sequence[Mapping[Input, Rows]]) -> Arrays:
    """Concatenate the rows of several recordings into one array for each wanted input.

    The arrays are filled one part at a time, so that only one part's windows are cut at once.
    """
    arrays = {}
    for name, kind in wanted.items():
        ends = np.cumsum([0, *(len(part[kind]) for part in parts)])
        arrays[name] = np.empty((ends[-1], *kind.shape), np.float32)
        for part, (first, last) in zip(parts, pairwise(ends), strict=True):
            arrays[name][first:last] = np.asarray(part[kind])
    return arrays
