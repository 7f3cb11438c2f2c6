"""Computing once what no fold changes: candidates, labels, inputs and the rules' peaks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from vdnet.dataset import Case, Dataset, Source, scored_span
from vdnet.errors import VdnetError, warn
from vdnet.frontend.polarity import looks_inverted
from vdnet.harness.cases.analyser import AnalysedSpan, Analyser, Requirements
from vdnet.harness.cases.fingerprints import Fingerprint, fingerprint_of
from vdnet.harness.cases.phases import find_phases
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.scoring.matching import match
from vdnet.harness.scoring.metrics import Phases, too_small
from vdnet.recording import Bools, Floats, Reference, covered_s, inside, merge_spans
from vdnet.runtime.array_store import ArrayStore
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, run_tasks

LEAST_SCORED_S = 10.0
"""A shorter case with no breath is not scored: it may be the gap between two slow breaths."""
_MAX_SOURCES_WITHOUT_WORKERS = 8
"""Up to this many recordings take less time to prepare than workers take to start."""
Minutes = Sequence[AnalysedSpan]


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a case comes from.

    Attributes:
        recording: The recording's name.
        unit: The unit of its impedance.
        groups: The subgroups that the case is in.
        place: The position of its source in the dataset, and its position in that source.
        digest: A digest of its signal, its reference and its interval.
        fingerprint: What recognises its recording under another name.
    """

    recording: str
    unit: str
    groups: Mapping[str, str]
    place: tuple[int, int]
    digest: str
    fingerprint: Fingerprint


@dataclass(frozen=True, eq=False)
class Truth:
    """What a case is scored against. It is the same for every model.

    Attributes:
        all_breaths: The true breaths of the whole recording.
        counted: Which of those breaths are scored.
        unscored_s: The spans that lie outside the case, or have no usable signal or reference.
        scored_s: How many seconds are scored.
        unscored_breaths: How many true breaths lie in the case, but in unscored time.
        unlabelled_breaths: How many of those lie where the signal is usable.
        small_breaths: How many true breaths lie in scored time, but are under the least volume.
        phases: When there are chest compressions, if that was asked for.
    """

    all_breaths: Reference
    counted: Bools
    unscored_s: Floats
    scored_s: float
    unscored_breaths: int
    unlabelled_breaths: int
    small_breaths: int
    phases: Phases | None

    @cached_property
    def reference(self) -> Reference:
        """The true breaths that are scored."""
        return self.all_breaths.select(self.counted)

    def is_scored(self, peak_s: Floats) -> Bools:
        """Tell which detections are scored.

        One that matches a true breath is scored if that breath is, even if an edge of the scored
        time lies between the two. Any other is scored if it lies in scored time.
        """
        scored = ~inside(peak_s, self.unscored_s)
        breath = match(peak_s, self.all_breaths)
        matched = breath >= 0
        scored[matched] = self.counted[breath[matched]]
        return scored


@dataclass(frozen=True, eq=False)
class PreparedCase:
    """A case with all that the models need of it, cut to the part that is scored.

    Attributes:
        patient: The patient's name.
        family: The first by name of the patients who share a recording with this one. For most
            cases that is the patient. No split divides a family.
        origin: Where it comes from.
        truth: What it is scored against.
        whole: The analysis of the whole case.
        minutes: The analyses of its live minutes, if they were asked for.
        other_frontends: Its `whole` and `minutes` from another front end, under the name of each
            model that uses one. `cases_for_model` puts them in place.
        number: Its position among all the dataset's cases.
    """

    patient: str
    family: str
    origin: Origin
    truth: Truth
    whole: AnalysedSpan
    minutes: Minutes
    other_frontends: Mapping[str, tuple[AnalysedSpan, Minutes]]
    number: int = 0

    @property
    def reference(self) -> Reference:
        """The true breaths that are scored."""
        return self.truth.reference

    @property
    def labels(self) -> Bools:
        """Which of the candidates in `whole` are true breaths."""
        return match(self.whole.candidates.peak_s, self.reference) >= 0

    @property
    def usable(self) -> bool:
        """Whether the case has a breath to find, or enough time in which to find none."""
        return len(self.reference) > 0 or self.truth.scored_s >= LEAST_SCORED_S


def cases_for_model(name: str, cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    """Return the cases as one model's front end prepares them."""
    chosen = []
    for case in cases:
        whole, minutes = case.other_frontends.get(name, (case.whole, case.minutes))
        chosen.append(replace(case, whole=whole, minutes=minutes, other_frontends={}))
    return chosen


def without_minutes(cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    """Return the cases without their live minutes."""
    return [_convert_minutes(case, lambda minutes: []) for case in cases]


def _convert_minutes(case: PreparedCase, convert: Callable[[Minutes], Minutes]) -> PreparedCase:
    """Apply `convert` to the case's live minutes, those of every front end."""
    others = {name: (whole, convert(m)) for name, (whole, m) in case.other_frontends.items()}
    return replace(case, minutes=convert(case.minutes), other_frontends=others)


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


def _truth(case: Case, faults_s: Floats, small: Bools, phases: Phases | None) -> Truth:
    """Score what lies in the case's interval, in time with both a usable signal and a reference."""
    unusable_s = merge_spans(np.r_[faults_s, case.reference.unscored_s])
    start_s, end_s = scored_span(case)
    outside_s = np.array([[-np.inf, start_s], [end_s, np.inf]])
    unscored_s = merge_spans(np.concatenate([outside_s, unusable_s]))
    in_interval = ~inside(case.reference.peak_s, outside_s)
    in_scored_time = ~inside(case.reference.peak_s, unscored_s)
    lost = in_interval & ~in_scored_time
    return Truth(
        all_breaths=case.reference,
        counted=in_scored_time & ~small,
        unscored_s=unscored_s,
        scored_s=end_s - start_s - covered_s(unusable_s, start_s, end_s),
        unscored_breaths=int(lost.sum()),
        unlabelled_breaths=int((lost & ~inside(case.reference.peak_s, faults_s)).sum()),
        small_breaths=int((in_scored_time & small).sum()),
        phases=phases,
    )


def _scored_part(whole: AnalysedSpan, truth: Truth) -> AnalysedSpan:
    """Drop the candidates and the rules' peaks that are not scored."""
    keep = truth.is_scored(whole.candidates.peak_s)
    rules = dict(whole.rules)
    for name, by_setting in whole.rules.items():
        if not isinstance(by_setting, Failure):
            rules[name] = [peak_s[truth.is_scored(peak_s)] for peak_s in by_setting]
    inputs = {kind: rows[keep] for kind, rows in whole.inputs.items()}
    return replace(whole, candidates=whole.candidates.select(keep), inputs=inputs, rules=rules)


def _prepare_case(
    case: Case,
    place: tuple[int, int],
    fingerprint: Fingerprint,
    phases: Phases | None,
    analysers: Sequence[Analyser],
    required: Requirements,
) -> PreparedCase:
    """Cut a case from its recording's analyses: the main front end's, and then the others'."""
    recording, span_s, faults_s = case.recording, scored_span(case), analysers[0].whole.unusable_s
    if span_s[1] <= span_s[0]:
        raise VdnetError(
            f"{recording.name} runs from {recording.start_s:g} to {recording.end_s:g} s, so the "
            f"interval of patient {case.patient} is empty. Check start_s and end_s."
        )
    unusable_s = merge_spans(np.r_[faults_s, case.reference.unscored_s])
    small = too_small(case.reference, required.min_volume_ml)
    truth, digest = _truth(case, faults_s, small, phases), _digest(case, span_s, small)
    (whole, minutes), *others = (
        (
            replace(_scored_part(analyser.whole, truth), span_s=span_s, unusable_s=unusable_s),
            analyser.analyse_minutes(span_s) if required.live else [],
        )
        for analyser in analysers
    )
    by_names = zip(required.other_frontends, others, strict=True)
    by_name = {name: other for names, other in by_names for name in names}
    origin = Origin(recording.name, recording.unit, case.groups, place, digest, fingerprint)
    return PreparedCase(case.patient, case.patient, origin, truth, whole, minutes, by_name)


def _prepare_source(
    shared: tuple[Requirements, SignalCache], task: tuple[int, Source]
) -> tuple[list[PreparedCase], list[str]]:
    """Prepare a source's cases, and name those of its recordings that look upside down."""
    (required, cache), (source_number, source) = shared, task
    cases = source.load()
    phases = find_phases(cases, cache) if required.phases else [None] * len(cases)
    cached_fingerprint = lru_cache(maxsize=None)(fingerprint_of)
    prepared, inverted, recording = [], [], None
    for at, case in enumerate(cases):
        if case.recording is not recording:
            recording = case.recording
            frontends = required, *required.other_frontends.values()
            analysers = [Analyser(recording, each, cache) for each in frontends]
            if len(case.reference) and looks_inverted(recording):
                inverted.append(f"{recording.name} of patient {case.patient}")
        place, fingerprint = (source_number, at), cached_fingerprint(recording, case.reference)
        prepared.append(_prepare_case(case, place, fingerprint, phases[at], analysers, required))
    return prepared, inverted


def prepare(
    dataset: Dataset,
    required: Requirements,
    jobs: int | None,
    progress: bool,
    cache: SignalCache | None = None,
) -> list[PreparedCase]:
    """Prepare every case of a dataset, in its order. The arrays are on disk, mapped read-only.

    `cache` has the front end's output from earlier runs, and keeps this run's.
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
        more = f", and so do {len(all_inverted) - 1} more" if len(all_inverted) > 1 else ""
        warn(
            f"{min(all_inverted)} looks upside down{more}. "
            "Breaths should go upward; if they go downward in all, use --invert."
        )
    cases = sorted(store.load(), key=lambda case: case.origin.place)
    return [replace(case, number=number) for number, case in enumerate(cases)]


def data_digest(cases: Iterable[PreparedCase]) -> str:
    """Return a digest of the signals, references, intervals and patients."""
    return hashlib.sha256(
        repr([(case.patient, case.origin.digest) for case in cases]).encode()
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
        "minutes": round(sum(case.truth.scored_s for case in usable) / 60, 1),
        "ventilations": sum(len(case.reference) for case in cases),
        "unscored_ventilations": sum(case.truth.unscored_breaths for case in cases),
        "unlabelled_ventilations": sum(case.truth.unlabelled_breaths for case in cases),
        "detector_labelled_patients": len({c.patient for c in usable if c.reference.from_detector}),
    }
