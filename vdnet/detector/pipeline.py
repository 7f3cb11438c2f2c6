"""The steps from a recording to a model's decisions, shared by detection and the live monitors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from vdnet.detector.rates import Findings
from vdnet.detector.stream import LiveFrontEnd, Past
from vdnet.frontend import whole_signal
from vdnet.frontend.analysis import Analysis, analyse
from vdnet.frontend.faults import STUCK, Faults, find_faults
from vdnet.frontend.inputs import Arrays, Input, reads_whole_signal
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Floats, Recording, inside
from vdnet.settings import Settings

_BATCH_CANDIDATES = 256


class Header(Settings):
    """A detector file's metadata, beside its format and task."""

    frontend: FrontEnd | None = None
    """None for a model that reads the whole signal."""
    inputs: dict[str, Input] = Field(min_length=1)
    threshold: float = Field(ge=0, le=1)
    provenance: dict[str, Any]

    @model_validator(mode="after")
    def _check_front_end(self) -> Self:
        if (self.frontend is None) != reads_whole_signal(self.inputs):
            raise ValueError("a detector has a frontend unless it reads the whole signal")
        return self


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A model's `predict`, with the front end before it and the threshold after it."""

    header: Header
    predict: Callable[[Arrays], Floats] = field(repr=False)

    def run(self, recording: Recording) -> Findings:
        """Find every candidate of a recording, and decide which of them are breaths."""
        if self.header.frontend:
            return self._classify(analyse(recording, self.header.frontend))
        faults = find_faults(recording)
        signal = whole_signal.downsample(faults)
        peaks = whole_signal.predict_peaks(self.predict, signal)
        return self._measure(peaks, signal, faults)

    def live(self) -> Callable[[Past], Findings]:
        """Return a `run` for a monitor, which gives the findings of each past's last minute."""
        if self.header.frontend:
            frontend = LiveFrontEnd(self.header.frontend)
            return lambda past: self._classify(frontend.analyse(past.minute))

        def run_minute(past: Past) -> Findings:
            signal, minute = past.whole_signal(), past.minute
            peaks = whole_signal.predict_peaks(self.predict, signal)
            return self._measure(peaks[peaks[:, 0] >= minute.start_s], signal, find_faults(minute))

        return run_minute

    def live_peaks(self) -> Callable[[Past], Floats]:
        """Like `live`, but give only the breaths' `(peak_s, probability)` rows, which is faster."""
        run_minute = self.live()

        def find_peaks(past: Past) -> Floats:
            if self.header.frontend:
                breaths = run_minute(past).breaths
                return np.column_stack([breaths.peak_s, breaths.probability])
            peaks = whole_signal.predict_peaks(self.predict, past.whole_signal())
            return peaks[peaks[:, 1] >= self.header.threshold]

        return find_peaks

    def _classify(self, analysis: Analysis) -> Findings:
        """Run a classifier on the front end's candidates."""
        inputs = {name: kind.extract(analysis) for name, kind in self.header.inputs.items()}
        probability = np.empty(len(analysis.points))
        for at in range(0, len(probability), _BATCH_CANDIDATES):
            part = slice(at, at + _BATCH_CANDIDATES)
            batch = {name: np.asarray(rows[part]) for name, rows in inputs.items()}
            probability[part] = self.predict(batch)
        candidates = analysis.candidates(probability)
        is_stuck = inside(candidates.peak_s, analysis.unusable_s)  # No other fault has candidates.
        accepted = (probability >= self.header.threshold) & ~is_stuck
        fs = analysis.settings.fs_hz
        waveform = Recording(analysis.waveform, fs, start_s=analysis.start_s, unit=analysis.unit)
        return Findings(candidates, accepted, analysis.unusable_s, waveform)

    def _measure(self, peaks: Floats, signal: Recording, faults: Faults) -> Findings:
        """Turn a whole-signal model's `(peak_s, probability)` rows into candidates."""
        peak_s, probability = peaks.T
        accepted = (probability >= self.header.threshold) & ~inside(peak_s, faults.causes[STUCK])
        waveform = whole_signal.breathing_band(signal)
        candidates = whole_signal.measure_peaks(waveform, peak_s, probability, accepted)
        return Findings(candidates, accepted, faults.unusable_s, waveform)
