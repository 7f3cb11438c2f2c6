"""The front end, the inputs and the rules, on a whole recording or on each of its live minutes."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from vdnet.dataset import Case
from vdnet.detector.minutes import LiveFrontEnd, MinuteBuffer
from vdnet.detector.quality import MINUTE_S
from vdnet.detector.waveform import coarse_waveform_of
from vdnet.features.inputs import Input, Rows, WholeSignal
from vdnet.features.whole_signal import SignalHistory, downsample
from vdnet.frontend.analysis import Analysis, analyse
from vdnet.frontend.faults import find_faults
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.data.signal_cache import Kept, SignalCache
from vdnet.models.protocol import Classifier, Model, Rule
from vdnet.recording import Floats, Recording, Ventilations
from vdnet.scoring.phases import Phases
from vdnet.workers import Failure

FRONT_END = ("front end",)
Span = tuple[float, float]
Peaks = list[Floats] | Failure
_ANALYSED = [each.name for each in fields(Analysis) if each.name != "settings"]


@dataclass(frozen=True)
class Requirements:
    """What to compute. With `live`, it is also computed on each past-only minute.

    `others` has the needs of the models that are behind another front end, by their names.
    """

    frontend: FrontEnd
    inputs: tuple[Input, ...] = ()
    rules: Mapping[str, Rule] = field(default_factory=dict)
    live: bool = False
    others: Mapping[tuple[str, ...], Requirements] = field(default_factory=dict)
    min_volume_ml: float | None = None
    """Smaller breaths are neither found nor missed."""
    find_phases: Callable[[Sequence[Case], SignalCache], list[Phases]] | None = None
    """Says when compressions go on in a recording's cases."""

    @classmethod
    def for_models(
        cls, models: Mapping[str, Model], frontend: FrontEnd, live: bool = False
    ) -> Requirements:
        rules = {name: model for name, model in models.items() if isinstance(model, Rule)}
        return cls(frontend, inputs_of(models.values()), rules, live)


def inputs_of(models: Iterable[Model]) -> tuple[Input, ...]:
    classifiers = (model for model in models if isinstance(model, Classifier))
    return tuple(dict.fromkeys(kind for model in classifiers for kind in model.inputs.values()))


@dataclass(frozen=True, eq=False)
class AnalysedSpan:
    """Candidates with their inputs, and each rule's peaks at each of its settings.

    `signal` is the ventilation waveform. `impedance` is there if a model reads the whole signal:
    all of the recording, or a live minute with its past.
    """

    span_s: Span
    unusable_s: Floats
    candidates: Ventilations
    inputs: dict[Input, Rows]
    rules: dict[str, Peaks]
    signal: Recording
    impedance: Recording | None = None

    @classmethod
    def of(cls, analysis: Analysis, span_s: Span, impedance: Recording | None) -> AnalysedSpan:
        found, signal = analysis.candidates(), coarse_waveform_of(analysis)
        return cls(span_s, analysis.unusable_s, found, {}, {}, signal, impedance)


def _whole_signal(recording: Recording, needs: Requirements) -> Recording | None:
    if WholeSignal() not in needs.inputs:
        return None
    return downsample(find_faults(recording))


def rule_peaks(rule: Rule, recording: Recording) -> Peaks:
    """A rule's peaks at each setting, over the same usable stretches as the front end has."""
    try:
        found = [rule.detect(segment) for segment in find_faults(recording).segments()]
        settings = zip(*found, strict=True)
        return [np.concatenate([part.peak_s for part in parts]) for parts in settings]
    except Exception as error:
        return Failure(f"{error!r} on {recording.name}")


class Analyser:
    """One recording behind one front end. What the cache holds is not computed again.

    `analysis` and `whole` are of all of it, and `seconds_per_hour` has what each part of that took.
    """

    def __init__(self, recording: Recording, needs: Requirements, cache: SignalCache) -> None:
        self.recording, self._needs, self._cache = recording, needs, cache
        samples = hashlib.sha256(recording.impedance.data).hexdigest() if cache.code else ""
        self._key = samples, recording.fs, recording.start_s, recording.unit
        seconds: dict[object, float] = {}
        (self.analysis,), seconds[FRONT_END] = self._analyses(
            None, lambda: [analyse(recording, needs.frontend)]
        )
        span_s = recording.start_s, recording.end_s
        self.whole = AnalysedSpan.of(self.analysis, span_s, _whole_signal(recording, needs))
        for kind in needs.inputs:
            began = time.process_time()
            self.whole.inputs[kind] = kind.extract(self.analysis)
            seconds[kind] = time.process_time() - began
        for name in needs.rules:
            (self.whole.rules[name],), seconds[name] = self._peaks(name, None, [recording])
        hours = max(recording.duration_s, 1) / 3600
        self.seconds_per_hour = {key: taken / hours for key, taken in seconds.items()}

    def minutes(self, span_s: Span) -> list[AnalysedSpan]:
        """The past minute, every 15 s of a span, as a monitor would have it."""
        recording, needs = self.recording, self._needs
        first, last = (round((time_s - recording.start_s) * recording.fs) for time_s in span_s)

        def cut() -> Iterator[tuple[float, Recording]]:
            minutes = MinuteBuffer(recording.fs, span_s[0], recording.unit)
            return minutes.push(recording.impedance[first:last])

        frontend = LiveFrontEnd(needs.frontend)
        analyses, _ = self._analyses(span_s, lambda: [frontend.analyse(m) for _, m in cut()])
        stretches, history = [], SignalHistory()
        for (end_s, minute), analysis in zip(cut(), analyses, strict=True):
            impedance = _whole_signal(minute, needs)
            with_past = history.add(impedance) if impedance else None
            stretches.append(AnalysedSpan.of(analysis, (end_s - MINUTE_S, end_s), with_past))
            stretches[-1].inputs.update({kind: kind.extract(analysis) for kind in needs.inputs})
        for name in (name for name, rule in needs.rules.items() if rule.live):
            found, _ = self._peaks(name, span_s, (minute for _, minute in cut()))
            for stretch, peaks in zip(stretches, found, strict=True):
                stretch.rules[name] = peaks
        return stretches

    def _analyses(
        self, span_s: Span | None, compute: Callable[[], Sequence[Analysis]]
    ) -> tuple[Sequence[Analysis], float]:
        frontend = self._needs.frontend
        key = self._key, span_s, frontend.model_dump()
        if kept := self._cache.load(key):
            rows = ([part if part.ndim else part.item() for part in row] for row in kept[1:])
            parts: Iterable[dict[str, Any]] = (
                dict(zip(_ANALYSED, row, strict=True)) for row in rows
            )
            return [Analysis(settings=frontend, **each) for each in parts], float(kept[0][0])
        began = time.process_time()
        analyses = compute()
        taken = time.process_time() - began
        arrays = ([np.asarray(getattr(each, name)) for name in _ANALYSED] for each in analyses)
        self._cache.save(key, [[np.array(taken)], *arrays])
        return analyses, taken

    def _peaks(
        self, name: str, span_s: Span | None, recordings: Iterable[Recording]
    ) -> tuple[Sequence[Peaks], float]:
        known = self._cache.rules.get(name)
        key = self._key, span_s, known
        if known and (kept := self._cache.load(key)):
            return kept[1:], float(kept[0][0])
        began = time.process_time()
        found = [rule_peaks(self._needs.rules[name], recording) for recording in recordings]
        taken = time.process_time() - began
        sound: Kept = [peaks for peaks in found if not isinstance(peaks, Failure)]
        if known and len(sound) == len(found):
            self._cache.save(key, [[np.array(taken)], *sound])
        return found, taken
