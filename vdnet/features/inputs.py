"""The kinds of input that a classifier can ask for.

Each kind is a block of settings, so a detector file can store what its graph needs. Its `shape` is
that of one candidate's values, and `extract` computes them for every candidate of a recording.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from vdnet.features import polynomial, waveform, windows
from vdnet.frontend.analysis import TRACES, Analysis
from vdnet.frontend.settings import TRACE_FS_HZ
from vdnet.recording import Floats
from vdnet.settings import Settings

Rows = Floats | windows.Windows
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
        return (len(waveform.FEATURE_NAMES),)

    def extract(self, analysis: Analysis) -> Rows:
        return waveform.waveform_features(analysis).astype(np.float32)


class Polynomials(Settings):
    """The 18 polynomial features of Risdal et al. 2005, at four points of a candidate.

    The points are its start, its peak, and the middles of its rise and its fall.

    Args:
        window_s: The length of the waveform that is fitted around each point.
        time_origin: Where a window's time is 0: at its "centre" or at its "start".
    """

    kind: Literal["polynomials"] = "polynomials"
    window_s: float = Field(default=polynomial.WINDOW_S, ge=0.1, le=10)
    time_origin: polynomial.Origin = "centre"

    @property
    def shape(self) -> tuple[int, ...]:
        return len(polynomial.POINTS), len(polynomial.LAYOUT)

    def extract(self, analysis: Analysis) -> Rows:
        features = polynomial.polynomial_features(analysis, self.window_s, self.time_origin)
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
        trace_rows = [TRACES.index(channel) for channel in self.channels]
        return windows.windows_around_peaks(analysis, trace_rows, self.shape[1])


class Neighbours(Settings):
    """The timing and size of a candidate and of those around it, shaped (feature, candidate).

    Args:
        each_side: How many candidates to include before it, and how many after.
    """

    kind: Literal["neighbours"] = "neighbours"
    each_side: int = Field(default=12, ge=1, le=100)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(windows.NEIGHBOUR_FEATURES), 2 * self.each_side + 1

    def extract(self, analysis: Analysis) -> Rows:
        return windows.neighbour_features(analysis, self.each_side).astype(np.float32)


class Summaries(Settings):
    """The 14 features, and the level and spread of each trace in spans around the peak."""

    kind: Literal["summaries"] = "summaries"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(waveform.FEATURE_NAMES) + windows.N_SUMMARIES,)

    def extract(self, analysis: Analysis) -> Rows:
        parts = waveform.waveform_features(analysis), windows.summary_features(analysis)
        return np.hstack(parts, dtype=np.float32)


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
