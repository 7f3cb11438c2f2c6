"""Running the front end, the inputs and the rules on a recording and on its live minutes."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vdnet.detector.rates import MINUTE_S
from vdnet.detector.stream import LiveFrontEnd, Past, StreamBuffer
from vdnet.frontend.analysis import Analysis, analyse
from vdnet.frontend.faults import find_faults
from vdnet.frontend.inputs import Input, Rows, WholeSignal
from vdnet.frontend.settings import TRACE_FS_HZ, FrontEnd
from vdnet.frontend.whole_signal import downsample
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.models.protocol import Learner, Model, Rule
from vdnet.recording import Floats, Recording, Ventilations
from vdnet.runtime.workers import Failure

FRONT_END = ("front end",)
"""The front end's key in `seconds_per_hour`. Being a tuple, it cannot be a rule's name."""
Span = tuple[float, float]
RulePeaks = list[Floats] | Failure
"""The times of the breaths that a rule found at each of its settings, or why it failed."""
_CACHED_FIELDS = [each.name for each in fields(Analysis) if each.name != "settings"]


@dataclass(frozen=True)
class Requirements:
    """What the models need to have computed for each case.

    Attributes:
        frontend: The front end that proposes the candidates.
        inputs: What the classifiers want to see of each candidate.
        rules: The rules to run, by name.
        live: Whether to compute all this on each live minute too.
        other_frontends: The requirements of the models that use another front end, under the
            names of those models.
        min_volume_ml: Breaths of a smaller tidal volume count as neither found nor missed.
        phases: Whether to find when there are compressions.
    """

    frontend: FrontEnd
    inputs: tuple[Input, ...] = ()
    rules: Mapping[str, Rule] = field(default_factory=dict)
    live: bool = False
    other_frontends: Mapping[tuple[str, ...], Requirements] = field(default_factory=dict)
    min_volume_ml: float | None = None
    phases: bool = False


def inputs_of(models: Iterable[Model]) -> tuple[Input, ...]:
    """Return the different inputs that some models want."""
    classifiers = (model for model in models if isinstance(model, Learner))
    return tuple(dict.fromkeys(kind for model in classifiers for kind in model.inputs.values()))


@dataclass(frozen=True, eq=False)
class AnalysedSpan:
    """What the front end and the rules found in a case, or in one live minute.

    Attributes:
        span_s: Its start and end.
        unusable_s: The spans in which nothing can be scored.
        candidates: The front end's candidates.
        inputs: Each kind of input, with a row for each candidate.
        rules: Each rule's peaks, by the rule's name.
        signal: The ventilation waveform.
        impedance: What a whole-signal model reads, if there is such a model: all of the recording,
            or a live minute with its past.
        seconds_per_hour: For a case, the CPU seconds that an hour of signal took, under
            `FRONT_END`, under each kind of input and under each rule's name.
    """

    span_s: Span
    unusable_s: Floats
    candidates: Ventilations
    inputs: dict[Input, Rows]
    rules: dict[str, RulePeaks]
    signal: Recording
    impedance: Recording | None = None
    seconds_per_hour: dict[object, float] = field(default_factory=dict)

    def whole_signal(self) -> Recording:
        """Return `impedance`, for a model that asked for it."""
        assert self.impedance is not None
        return self.impedance


def _analysed_span(analysis: Analysis, span_s: Span, impedance: Recording | None) -> AnalysedSpan:
    """Start a span from the front end's output. The caller adds its inputs and rules."""
    return AnalysedSpan(
        span_s,
        analysis.unusable_s,
        analysis.candidates(),
        inputs={},
        rules={},
        # Only the samples that the rule for silence reads, which take far less memory.
        signal=Recording(
            analysis.traces[0], TRACE_FS_HZ, start_s=analysis.start_s, unit=analysis.unit
        ),
        impedance=impedance,
    )


def rule_peaks(rule: Rule, recording: Recording) -> RulePeaks:
    """Run a rule on the usable segments of a recording, which are the front end's too."""
    try:
        found = [rule.detect(segment) for segment in find_faults(recording).segments()]
        settings = zip(*found, strict=True)
        return [np.concatenate([part.peak_s for part in parts]) for parts in settings]
    except Exception as error:
        return Failure(f"{error!r} on {recording.name}")


class Analyser:
    """Analyses one recording with one front end, reusing whatever the cache holds.

    Attributes:
        whole: The analysis of the whole recording.
    """

    def __init__(self, recording: Recording, required: Requirements, cache: SignalCache) -> None:
        self._recording, self._required, self._cache = recording, required, cache
        self._key = cache.key_of(recording)
        seconds: dict[object, float] = {}
        (analysis,), seconds[FRONT_END] = self._cached_analyses(
            None, lambda: [analyse(recording, required.frontend)]
        )
        span_s = recording.start_s, recording.end_s
        impedance = downsample(find_faults(recording)) if WholeSignal() in required.inputs else None
        self.whole = whole = _analysed_span(analysis, span_s, impedance)
        for kind in required.inputs:
            began = time.process_time()
            whole.inputs[kind] = kind.extract(analysis)
            seconds[kind] = time.process_time() - began
        for name in required.rules:
            (whole.rules[name],), seconds[name] = self._cached_rule_peaks(name, None, [recording])
        hours = max(recording.duration_s, 1) / 3600
        whole.seconds_per_hour.update({part: taken / hours for part, taken in seconds.items()})

    def analyse_minutes(self, span_s: Span) -> list[AnalysedSpan]:
        """Analyse each live minute of a span."""
        recording, required = self._recording, self._required
        first, last = (round((time_s - recording.start_s) * recording.fs) for time_s in span_s)

        def cut_minutes() -> Iterator[Past]:
            buffer = StreamBuffer(recording.fs, span_s[0], recording.unit)
            return buffer.push(recording.impedance[first:last])

        frontend = LiveFrontEnd(required.frontend)
        analyses, _ = self._cached_analyses(
            span_s, lambda: [frontend.analyse(past.minute) for past in cut_minutes()]
        )
        spans = []
        for past, analysis in zip(cut_minutes(), analyses, strict=True):
            impedance = past.whole_signal() if WholeSignal() in required.inputs else None
            span = _analysed_span(analysis, (past.time_s - MINUTE_S, past.time_s), impedance)
            span.inputs.update({kind: kind.extract(analysis) for kind in required.inputs})
            spans.append(span)
        for name, rule in required.rules.items():
            if rule.live:
                minutes = (past.minute for past in cut_minutes())
                found, _ = self._cached_rule_peaks(name, span_s, minutes)
                for span, peaks in zip(spans, found, strict=True):
                    span.rules[name] = peaks
        return spans

    def _cached_analyses(
        self, span_s: Span | None, compute: Callable[[], Sequence[Analysis]]
    ) -> tuple[Sequence[Analysis], float]:
        """Load or compute the front end's output, with the CPU seconds that computing it took.

        `span_s` is the span whose live minutes are wanted, or None for the whole recording.
        """
        frontend = self._required.frontend
        key = self._key, span_s, frontend.model_dump()
        rows, seconds = self._cache.cached(key, lambda: list(map(_analysis_as_arrays, compute())))
        return [_analysis_from_arrays(frontend, row) for row in rows], seconds

    def _cached_rule_peaks(
        self, name: str, span_s: Span | None, recordings: Iterable[Recording]
    ) -> tuple[Sequence[RulePeaks], float]:
        """Do the same for a rule's peaks in each of `recordings`. A failure is never cached."""
        rule, digest = self._required.rules[name], self._cache.rules.get(name)
        key = (self._key, span_s, digest) if digest else None
        return self._cache.cached(key, lambda: [rule_peaks(rule, each) for each in recordings])


def _analysis_as_arrays(analysis: Analysis) -> list[NDArray[Any]]:
    return [np.asarray(getattr(analysis, name)) for name in _CACHED_FIELDS]


def _analysis_from_arrays(frontend: FrontEnd, arrays: list[NDArray[Any]]) -> Analysis:
    values: list[Any] = [array if array.ndim else array.item() for array in arrays]
    return Analysis(settings=frontend, **dict(zip(_CACHED_FIELDS, values, strict=True)))
