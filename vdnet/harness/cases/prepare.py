"""Computing once what no fold changes: candidates, labels, inputs and the rules' peaks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vdnet.dataset import Case, Dataset, Source
from vdnet.detector.rates import median_rate
from vdnet.errors import VdnetError, warn
from vdnet.frontend.polarity import looks_inverted
from vdnet.harness.cases.analyser import AnalysedSpan, Analyser, Requirements
from vdnet.harness.cases.fingerprints import Fingerprint, fingerprint_of
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.scoring.breakdown import Phases, too_small
from vdnet.harness.scoring.matching import match
from vdnet.recording import Bools, Floats, Reference, covered_s, inside, merge_spans
from vdnet.runtime.array_store import ArrayStore
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, run_tasks

LEAST_SCORED_S = 10.0
"""A shorter case with no breath is not scored: it may be the gap between two slow breaths."""
_MAX_SOURCES_WITHOUT_WORKERS = 8
"""Up to this many recordings take less time to prepare than workers take to start."""


@dataclass(frozen=True, eq=False)
class ScoringScope:
    """Which part of a recording is scored in a case.

    Attributes:
        reference: The true breaths of the whole recording.
        counted: Which of those breaths are scored.
        unscored_s: The spans that lie outside the case, or have no usable signal or reference.
    """

    reference: Reference
    counted: Bools
    unscored_s: Floats

    def is_scored(self, peak_s: Floats) -> Bools:
        """Tell which detections are scored.

        One that matches a true breath is scored if that breath is, even if an edge of the scored
        time lies between the two. Any other is scored if it lies in scored time.
        """
        scored = ~inside(peak_s, self.unscored_s)
        breath = match(peak_s, self.reference)
        matched = breath >= 0
        scored[matched] = self.counted[breath[matched]]
        return scored


class LiveMinute(NamedTuple):
    """An analysed live minute, and its true rate. That is None if the minute is not scored."""

    span: AnalysedSpan
    true_rate_per_min: float | None


@dataclass(frozen=True, eq=False)
class PreparedCase:
    """A case with all that the models need of it, cut to the part that is scored.

    Attributes:
        patient: The patient's name.
        recording: The recording's name.
        groups: The subgroups that the case is in.
        place: The position of its source in the dataset, and its position in that source.
        digest: A digest of its signal, its reference and its interval.
        scored_s: How many seconds are scored.
        unscored_breaths: How many true breaths lie in its interval, but in unscored time.
        reference: The true breaths that are scored.
        whole: The analysis of the whole case.
        labels: Which of the candidates in `whole` are true breaths.
        minutes: Its live minutes, if they were asked for.
        seconds_per_hour: What each part of the analysis cost, as in `Analyser`.
        unit: The unit of the impedance.
        fingerprint: What recognises its recording under another name.
        family: The first by name of the patients who share a recording with this one. For most
            cases that is the patient. No split divides a family.
        scope: Which part of the recording is scored.
        small_breaths: How many true breaths lie in scored time, but are under the least volume.
        phases: When there are chest compressions, if that was asked for.
        number: Its position among all the dataset's cases.
        with_other_frontend: The same case as another front end prepares it, under the name of each
            model that uses one. Use `cases_for_model` to get it.
    """

    patient: str
    recording: str
    groups: Mapping[str, str]
    place: tuple[int, int]
    digest: str
    scored_s: float
    unscored_breaths: int
    reference: Reference
    whole: AnalysedSpan
    labels: Bools
    minutes: Sequence[LiveMinute]
    seconds_per_hour: dict[object, float]
    unit: str
    fingerprint: Fingerprint
    family: str
    scope: ScoringScope
    small_breaths: int = 0
    phases: Phases | None = None
    number: int = 0
    with_other_frontend: Mapping[str, PreparedCase] = field(default_factory=dict)

    @property
    def usable(self) -> bool:
        """Whether the case has a breath to find, or enough time in which to find none."""
        return len(self.reference) > 0 or self.scored_s >= LEAST_SCORED_S


def cases_for_model(name: str, cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    """Return the cases as one model's front end prepares them.

    The time and the breaths that are scored are the same for every front end.
    """
    return [
        replace(
            case.with_other_frontend.get(name, case),
            family=case.family,
            number=case.number,
            phases=case.phases,
            with_other_frontend={},
        )
        for case in cases
    ]


def family_numbers(cases: Sequence[PreparedCase]) -> list[int]:
    """Number the families from 0 in order of name, and return each case's number."""
    return np.unique([case.family for case in cases], return_inverse=True)[1].tolist()


def without_minutes(cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    """Return the cases without their live minutes."""
    return [_convert_minutes(case, lambda minutes: []) for case in cases]


def _convert_minutes(
    case: PreparedCase, convert: Callable[[Sequence[LiveMinute]], Sequence[LiveMinute]]
) -> PreparedCase:
    """Apply `convert` to the case's live minutes, those of every front end."""
    others = {
        name: _convert_minutes(other, convert) for name, other in case.with_other_frontend.items()
    }
    return replace(case, minutes=convert(case.minutes), with_other_frontend=others)


def _digest(case: Case, span_s: tuple[float, float], small: Bools) -> str:
    recording, reference = case.recording, case.reference
    digest = hashlib.sha256(repr((recording.fs, recording.start_s, span_s)).encode())
    for part in (
        recording.impedance,
        reference.peak_s,
        reference.inspiration_s,
        reference.unscored_s,
    ):
        digest.update(np.ascontiguousarray(() if part is None else part, dtype=float).data)
        digest.update(b"|")
    if small.any():
        digest.update(small.tobytes())
    return digest.hexdigest()


def _interval_s(case: Case) -> tuple[float, float]:
    """Return the part of the case's interval that its recording covers."""
    recording = case.recording
    start_s = recording.start_s if case.start_s is None else max(case.start_s, recording.start_s)
    end_s = recording.end_s if case.end_s is None else min(case.end_s, recording.end_s)
    if end_s <= start_s:
        raise VdnetError(
            f"{recording.name} runs from {recording.start_s:g} to {recording.end_s:g} s, so the "
            f"interval of patient {case.patient} is empty. Check start_s and end_s."
        )
    return start_s, end_s


def _with_true_rate(minute: AnalysedSpan, reference: Reference) -> LiveMinute:
    if covered_s(reference.unscored_s, *minute.span_s):
        return LiveMinute(minute, None)
    true_s = reference.peak_s[inside(reference.peak_s, np.array(minute.span_s))]
    return LiveMinute(minute, median_rate(true_s, reference.unscored_s))


def _scored_detections(whole: AnalysedSpan, scope: ScoringScope) -> AnalysedSpan:
    """Drop the candidates and the rules' peaks that are not scored."""
    keep = scope.is_scored(whole.candidates.peak_s)
    rules = dict(whole.rules)
    for name, by_setting in whole.rules.items():
        if not isinstance(by_setting, Failure):
            rules[name] = [peak_s[scope.is_scored(peak_s)] for peak_s in by_setting]
    inputs = {kind: rows[keep] for kind, rows in whole.inputs.items()}
    return replace(whole, candidates=whole.candidates.select(keep), inputs=inputs, rules=rules)


def _prepare_case(
    case: Case,
    place: tuple[int, int],
    analyser: Analyser,
    required: Requirements,
    fingerprint: Fingerprint,
) -> PreparedCase:
    """Keep what lies in the case's interval, in time with both a usable signal and a reference."""
    span_s = start_s, end_s = _interval_s(case)
    outside_s = np.array([[-np.inf, start_s], [end_s, np.inf]])
    unusable_s = merge_spans(np.concatenate([analyser.whole.unusable_s, case.reference.unscored_s]))
    unscored_s = merge_spans(np.concatenate([outside_s, unusable_s]))

    in_interval = ~inside(case.reference.peak_s, outside_s)
    in_scored_time = ~inside(case.reference.peak_s, unscored_s)
    small = too_small(case.reference, required.min_volume_ml)
    scope = ScoringScope(case.reference, in_scored_time & ~small, unscored_s)

    reference = case.reference.select(scope.counted)
    whole = replace(_scored_detections(analyser.whole, scope), span_s=span_s, unusable_s=unusable_s)
    minutes = analyser.analyse_minutes(span_s) if required.live else []
    return PreparedCase(
        patient=case.patient,
        recording=case.recording.name,
        groups=case.groups,
        place=place,
        digest=_digest(case, span_s, small),
        scored_s=end_s - start_s - covered_s(unusable_s, start_s, end_s),
        unscored_breaths=int((in_interval & ~in_scored_time).sum()),
        reference=reference,
        whole=whole,
        labels=match(whole.candidates.peak_s, reference) >= 0,
        minutes=[_with_true_rate(minute, case.reference) for minute in minutes],
        seconds_per_hour=analyser.seconds_per_hour,
        unit=case.recording.unit,
        fingerprint=fingerprint,
        family=case.patient,
        scope=scope,
        small_breaths=int((in_scored_time & small).sum()),
    )


def _prepare_source(
    shared: tuple[Requirements, SignalCache], task: tuple[int, Source]
) -> tuple[list[PreparedCase], list[str]]:
    """Prepare a source's cases, and name those of its recordings that look upside down."""
    (required, cache), (source_number, source) = shared, task
    cases = source.load()
    phases = required.find_phases(cases, cache) if required.find_phases else [None] * len(cases)
    cached_fingerprint = lru_cache(maxsize=None)(fingerprint_of)
    prepared, inverted, recording = [], [], None
    for position, case in enumerate(cases):
        if case.recording is not recording:
            recording = case.recording
            main_analyser = Analyser(recording, required, cache)
            other_analysers = {
                names: Analyser(recording, theirs, cache)
                for names, theirs in required.other_frontends.items()
            }
            if len(case.reference) and looks_inverted(recording):
                inverted.append(f"{recording.name} of patient {case.patient}")
        place, fingerprint = (
            (source_number, position),
            cached_fingerprint(recording, case.reference),
        )
        main = _prepare_case(case, place, main_analyser, required, fingerprint)
        others: dict[str, PreparedCase] = {}
        for names, analyser in other_analysers.items():
            other = _prepare_case(case, place, analyser, required, fingerprint)
            others |= dict.fromkeys(names, other)
        prepared.append(replace(main, phases=phases[position], with_other_frontend=others))
    return prepared, inverted


def _warn_inverted(names: list[str]) -> None:
    more = f", and so do {len(names) - 1} more" if len(names) > 1 else ""
    warn(
        f"{min(names)} looks upside down{more}. "
        "Breaths should go upward; if they go downward in all, use --invert."
    )


def prepare(
    dataset: Dataset,
    required: Requirements,
    jobs: int | None,
    progress: bool,
    cache: SignalCache | None = None,
) -> list[PreparedCase]:
    """Prepare every case of a dataset, in its order. The arrays are on disk, mapped read-only.

    Args:
        dataset: The labelled recordings.
        required: What to compute for each case.
        jobs: The number of processes. None uses every core.
        progress: Whether to show a progress bar.
        cache: The front end's output from earlier runs, and where to keep this run's.
    """
    tasks = list(enumerate(dataset.sources))
    if len(tasks) <= _MAX_SOURCES_WITHOUT_WORKERS:
        jobs = 1
    done = run_tasks(_prepare_source, (required, cache or SignalCache()), tasks, jobs=jobs)
    store: ArrayStore[PreparedCase] = ArrayStore()
    all_inverted = []
    for _, result in track(done, "Finding candidates", len(tasks), show=progress):
        if isinstance(result, Failure):
            raise result.error()
        prepared, inverted = result
        for case in prepared:
            store.add(_convert_minutes(case, store.stored_list))
        all_inverted += inverted
    if all_inverted and not dataset.simulated:
        _warn_inverted(all_inverted)
    cases = sorted(store.load(), key=lambda case: case.place)
    return [replace(case, number=number) for number, case in enumerate(cases)]


def data_digest(cases: Iterable[PreparedCase]) -> str:
    """Return a digest of the signals, references, intervals and patients."""
    return hashlib.sha256(
        repr([(case.patient, case.digest) for case in cases]).encode()
    ).hexdigest()


def describe_data(dataset: Dataset, cases: list[PreparedCase]) -> dict[str, object]:
    """Describe what a dataset holds, without naming any patient or path."""
    usable = [case for case in cases if case.usable]
    return {
        "description": dataset.description,
        "simulated": dataset.simulated,
        "credit": dataset.credit,
        "patients": len({case.patient for case in usable}),
        "intervals": len(usable),
        "minutes": round(sum(case.scored_s for case in usable) / 60, 1),
        "ventilations": sum(len(case.reference) for case in cases),
        "unscored_ventilations": sum(case.unscored_breaths for case in cases),
        "detector_labelled_patients": len({c.patient for c in usable if c.reference.from_detector}),
    }
