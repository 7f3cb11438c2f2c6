"""Everything that no fold changes, computed once: candidates, labels, inputs and rules' output."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vdnet.dataset import Case, Dataset, Source
from vdnet.detector.quality import median_rate
from vdnet.errors import VdnetError, warn
from vdnet.frontend.polarity import looks_inverted
from vdnet.harness.data.analyser import AnalysedSpan, Analyser, Requirements
from vdnet.harness.data.array_store import ArrayStore
from vdnet.harness.data.fingerprints import Fingerprint, fingerprint_of
from vdnet.harness.data.signal_cache import SignalCache
from vdnet.progress import track
from vdnet.recording import Bools, Floats, Recording, Reference, covered_s, inside, merge_spans
from vdnet.scoring.matching import match
from vdnet.scoring.phases import Phases
from vdnet.scoring.volumes import too_small
from vdnet.workers import Failure, run_tasks

LEAST_SCORED_S = 10.0
"""Less than this with no breath in it is no apnoea: it is the gap between two slow breaths."""
_SERIAL_SOURCES = 8
"""Up to this many recordings take less time to prepare than workers take to start."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What counts in a case: the breaths of the whole `reference` that are `counted`, and the time
    outside `unscored_s`."""

    reference: Reference
    counted: Bools
    unscored_s: Floats

    def holds(self, peak_s: Floats) -> Bools:
        """Which detections are scored. One at an edge goes where its true breath goes."""
        breath = match(peak_s, self.reference)
        by_breath = np.r_[self.counted, False][breath]
        return np.where(breath >= 0, by_breath, ~inside(peak_s, self.unscored_s))


@dataclass(frozen=True, eq=False)
class PreparedCase:
    """One case, cut to what is scored. `place` is its source and its position there.

    `minutes` pairs each past-only minute with its true rate, or with None if it is not scored.
    `seconds_per_hour` has the time that the front end, each input and each rule took. Patients who
    share a recording are one `family`, which no split divides. `number` counts the dataset's cases.
    `views` has the same case for each model that is behind another front end.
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
    minutes: Sequence[tuple[AnalysedSpan, float | None]]
    seconds_per_hour: dict[object, float]
    unit: str
    marks: Fingerprint
    family: str
    scope: Scope
    small_breaths: int = 0
    """In scored time, but under the least volume."""
    phases: Phases | None = None
    number: int = 0
    views: Mapping[str, PreparedCase] = field(default_factory=dict)

    @property
    def usable(self) -> bool:
        """Whether there is anything to be right or wrong about."""
        return len(self.reference) > 0 or self.scored_s >= LEAST_SCORED_S


def cases_for_model(name: str, cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    """The cases behind one model's front end. Which time and breaths count depends on none."""
    return [
        replace(
            case.views.get(name, case),
            family=case.family,
            number=case.number,
            phases=case.phases,
            views={},
        )
        for case in cases
    ]


def without_minutes(cases: Iterable[PreparedCase]) -> list[PreparedCase]:
    def bare(case: PreparedCase) -> PreparedCase:
        return replace(case, minutes=[], views={n: bare(view) for n, view in case.views.items()})

    return [bare(case) for case in cases]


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


def _rated(
    minutes: list[AnalysedSpan], reference: Reference
) -> Iterator[tuple[AnalysedSpan, float | None]]:
    for minute in minutes:
        truth_s = reference.peak_s[inside(reference.peak_s, np.array(minute.span_s))]
        known = not covered_s(reference.unscored_s, *minute.span_s)
        yield minute, median_rate(truth_s, reference.unscored_s) if known else None


def _cut(
    case: Case, place: tuple[int, int], analyser: Analyser, needs: Requirements, marks: Fingerprint
) -> PreparedCase:
    """Keep what lies in the case's interval, in time with both a usable signal and a reference."""
    whole = analyser.whole
    recording = case.recording
    start_s = recording.start_s if case.start_s is None else max(case.start_s, recording.start_s)
    end_s = recording.end_s if case.end_s is None else min(case.end_s, recording.end_s)
    if end_s <= start_s:
        raise VdnetError(
            f"{recording.name} runs from {recording.start_s:g} to {recording.end_s:g} s, so the "
            f"interval of patient {case.patient} is empty. Check start_s and end_s."
        )
    outside = np.array([[-np.inf, start_s], [end_s, np.inf]])
    unknown_s = merge_spans(np.concatenate([whole.unusable_s, case.reference.unscored_s]))
    unscored_s = merge_spans(np.concatenate([outside, unknown_s]))
    in_scored_time = ~inside(case.reference.peak_s, unscored_s)
    small = too_small(case.reference, needs.min_volume_ml)
    counted = in_scored_time & ~small
    scope = Scope(case.reference, counted, unscored_s)
    keep = scope.holds(whole.candidates.peak_s)
    candidates, reference = whole.candidates.select(keep), case.reference.select(counted)
    rules = {
        name: found if isinstance(found, Failure) else [p[scope.holds(p)] for p in found]
        for name, found in whole.rules.items()
    }
    inputs = {kind: rows[keep] for kind, rows in whole.inputs.items()}
    return PreparedCase(
        patient=case.patient,
        recording=recording.name,
        groups=case.groups,
        place=place,
        digest=_digest(case, (start_s, end_s), small),
        scored_s=end_s - start_s - covered_s(unknown_s, start_s, end_s),
        unscored_breaths=int((~inside(case.reference.peak_s, outside) & ~in_scored_time).sum()),
        reference=reference,
        whole=AnalysedSpan(
            (start_s, end_s), unknown_s, candidates, inputs, rules, whole.signal, whole.impedance
        ),
        labels=match(candidates.peak_s, reference) >= 0,
        minutes=list(
            _rated(analyser.minutes((start_s, end_s)) if needs.live else [], case.reference)
        ),
        seconds_per_hour=analyser.seconds_per_hour,
        unit=recording.unit,
        marks=marks,
        family=case.patient,
        scope=scope,
        small_breaths=int((in_scored_time & small).sum()),
    )


def _prepare_source(
    shared: tuple[Requirements, SignalCache], task: tuple[int, Source]
) -> tuple[list[PreparedCase], list[str]]:
    """A source's cases, and the names of its recordings that look upside down."""
    (needs, cache), (number, source) = shared, task
    prepared, inverted, analysed = [], [], None
    marks: dict[tuple[Recording, Reference], Fingerprint] = {}
    cases = source.load()
    phases = needs.find_phases(cases, cache) if needs.find_phases else [None] * len(cases)
    for position, case in enumerate(cases):
        if (labelled := (case.recording, case.reference)) not in marks:
            marks[labelled] = fingerprint_of(*labelled)
        if case.recording is not analysed:
            analysed = case.recording
            analysers = [Analyser(analysed, n, cache) for n in (needs, *needs.others.values())]
            if len(case.reference) and looks_inverted(analysed):
                inverted.append(f"{analysed.name} of patient {case.patient}")
        main, *others = (
            _cut(case, (number, position), each, needs, marks[labelled]) for each in analysers
        )
        behind = zip(needs.others, others, strict=True)
        views = {name: view for names, view in behind for name in names}
        prepared.append(replace(main, phases=phases[position], views=views))
    return prepared, inverted


def _with_stored_minutes(case: PreparedCase, store: ArrayStore[PreparedCase]) -> PreparedCase:
    views = {name: _with_stored_minutes(view, store) for name, view in case.views.items()}
    return replace(case, minutes=store.stored_list(case.minutes), views=views)


def prepare(
    dataset: Dataset,
    needs: Requirements,
    jobs: int | None,
    progress: bool,
    cache: SignalCache | None = None,
) -> list[PreparedCase]:
    """Every case of a dataset, in its order. Their arrays are on disk, mapped read-only."""
    tasks = list(enumerate(dataset.sources))
    jobs = jobs if len(tasks) > _SERIAL_SOURCES else 1
    done = run_tasks(_prepare_source, (needs, cache or SignalCache()), tasks, jobs=jobs)
    store: ArrayStore[PreparedCase] = ArrayStore()
    inverted = []
    for _, result in track(done, "Finding candidates", len(tasks), show=progress):
        if isinstance(result, Failure):
            raise result.error()
        for case in result[0]:
            store.add(_with_stored_minutes(case, store))
        inverted += result[1]
    if inverted and not dataset.simulated:
        warn(
            f"{min(inverted)} looks upside down"
            f"{f', and so do {len(inverted) - 1} more' if inverted[1:] else ''}. "
            "Breaths should go upward; if they go downward in all, use --invert."
        )
    cases = sorted(store.load(), key=lambda case: case.place)
    return [replace(case, number=number) for number, case in enumerate(cases)]


def data_digest(cases: Iterable[PreparedCase]) -> str:
    """A fingerprint of the signals, references, intervals and patients."""
    return hashlib.sha256(
        repr([(case.patient, case.digest) for case in cases]).encode()
    ).hexdigest()


def describe_data(dataset: Dataset, cases: list[PreparedCase]) -> dict[str, object]:
    """What a dataset holds, without naming any patient or path."""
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
