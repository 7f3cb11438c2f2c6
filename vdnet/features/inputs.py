"""Inputs as settings, so that a detector file can say what its graph needs."""

from collections.abc import Mapping, Sequence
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
Trace = Literal["waveform", "compressions", "noise", "step"]


class Features(Settings):
    """The 14 waveform features."""

    kind: Literal["features"] = "features"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(waveform.FEATURE_NAMES),)

    def extract(self, analysis: Analysis) -> Rows:
        return waveform.waveform_features(analysis).astype(np.float32)


class Polynomials(Settings):
    """Risdal's 18 features at the start, the peak and the middle of each phase."""

    kind: Literal["polynomials"] = "polynomials"
    window_s: float = Field(default=polynomial.WINDOW_S, ge=0.1, le=10)
    time_origin: polynomial.Origin = "centre"

    @property
    def shape(self) -> tuple[int, ...]:
        return len(polynomial.POINTS), len(polynomial.LAYOUT)

    def extract(self, analysis: Analysis) -> Rows:
        return polynomial.polynomial_features(analysis, self.window_s, self.time_origin).astype(
            np.float32
        )


class Window(Settings):
    """The signal for `context_s` either side of the peak, at 5 Hz."""

    kind: Literal["window"] = "window"
    channels: tuple[Trace, ...] = Field(default=("waveform",), min_length=1)
    context_s: float = Field(default=8.0, ge=1, le=120)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.channels), 2 * round(self.context_s * TRACE_FS_HZ)

    def extract(self, analysis: Analysis) -> Rows:
        return windows.windows(analysis, [TRACES.index(c) for c in self.channels], self.shape[1])


class Neighbours(Settings):
    """The timing and size of `each_side` candidates before and after."""

    kind: Literal["neighbours"] = "neighbours"
    each_side: int = Field(default=12, ge=1, le=100)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(windows.NEIGHBOUR_FEATURES), 2 * self.each_side + 1

    def extract(self, analysis: Analysis) -> Rows:
        return windows.neighbours(analysis, self.each_side).astype(np.float32)


class Summaries(Settings):
    """The 14 features, and the level and spread of each trace in spans around the peak."""

    kind: Literal["summaries"] = "summaries"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(waveform.FEATURE_NAMES) + windows.SUMMARIES,)

    def extract(self, analysis: Analysis) -> Rows:
        parts = waveform.waveform_features(analysis), windows.summaries(analysis)
        return np.hstack(parts, dtype=np.float32)


class WholeSignal(Settings):
    """The recording itself, for a model that has no front end and finds its own candidates."""

    kind: Literal["whole signal"] = "whole signal"

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,)

    def extract(self, analysis: Analysis) -> Rows:
        """Nothing: it has no use for the front end's candidates."""
        return np.empty((len(analysis.points), 0), np.float32)


Input = Annotated[
    Features | Polynomials | Window | Neighbours | Summaries | WholeSignal,
    Field(discriminator="kind"),
]


def reads_whole_signal(inputs: Mapping[str, Input]) -> bool:
    return WholeSignal() in inputs.values()


def stack_inputs(wanted: Mapping[str, Input], parts: Sequence[Mapping[Input, Rows]]) -> Arrays:
    """The wanted inputs of several stretches as one array each, filled in place."""
    arrays = {}
    for name, layout in wanted.items():
        ends = np.cumsum([0, *(len(part[layout]) for part in parts)])
        arrays[name] = np.empty((ends[-1], *layout.shape), np.float32)
        for part, first, last in zip(parts, ends, ends[1:], strict=False):
            arrays[name][first:last] = np.asarray(part[layout])
    return arrays
