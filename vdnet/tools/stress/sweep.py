"""Runs the detectors and the baseline on each case, under each disturbance at each severity."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vdnet.data.simulate.retiming import MIN_SIGNAL_S
from vdnet.dataset import Case, Dataset, Source
from vdnet.detector.detector import Detector, as_detector
from vdnet.detector.rates import MINUTE_S, Findings, RateReading
from vdnet.errors import VdnetError, VdnetWarning, warn
from vdnet.frontend.faults import find_faults
from vdnet.harness.cases.prepare import LEAST_SCORED_S
from vdnet.harness.scoring.matching import PEAK_TOLERANCE_S, match_events
from vdnet.harness.summary import Row
from vdnet.harness.tables import true_rate
from vdnet.models.lowpass import Lowpass
from vdnet.recording import Floats, Recording, Reference, covered_s, inside, merge_spans
from vdnet.resources import DEFAULT_DETECTOR
from vdnet.runtime.workers import run_all
from vdnet.tools.stress.perturbations import PERTURBATIONS, Library, Severities

BASELINE = "lowpass"
"""The name of the simple rule that runs beside the detectors in every stress test."""
UNDISTURBED = "none"
"""The `kind` of the rows for the recordings as they are."""
INTERVAL_SHARE = 1 / 3
"""A detection matches a breath only within this share of the interval to the next or previous one.
At 60 breaths a minute, the usual tolerance of a second would match any peak at all."""
EDGE_S = 1.0
"""A breath this near the edge of a minute may be counted on either side."""
_MAX_SERIAL_RECORDINGS = 3
"""So few recordings are done sooner without starting worker processes."""

Model = Detector | str | Path | None
"""An opened detector, its file, or the name of a shipped one. None is the default."""
Models = Model | Sequence[Model] | Mapping[str, Model]


def name_models(models: Models) -> dict[str, Model]:
    """Give each model a name that neither the baseline nor another model has."""
    if models is None or isinstance(models, Detector | str | PathLike):
        models = [models]
    if isinstance(models, Mapping):
        pairs = [(str(name), model) for name, model in models.items()]
    else:
        listed = list(models)
        pairs = [(_default_name(model, listed), model) for model in listed]
    named: dict[str, Model] = {}
    for wanted, model in pairs or [(DEFAULT_DETECTOR, None)]:
        name, number = wanted, 1
        while name in named or name == BASELINE:
            number += 1
            name = f"{wanted} ({number})"
        named[name] = model
    return named


def _default_name(model: Model, listed: Sequence[Model]) -> str:
    """Name a file by its stem, and by its folder too if another listed file has that stem."""
    if model is None:
        return DEFAULT_DETECTOR
    if isinstance(model, Detector):
        return str(model.provenance.get("model", "detector"))
    path = Path(model)
    stems = [Path(each).stem for each in listed if isinstance(each, str | PathLike)]
    return f"{path.resolve().parent.name}/{path.stem}" if stems.count(path.stem) > 1 else path.stem


@dataclass(frozen=True)
class Sweep:
    """The severities of each kind of disturbance, the real artefacts if any, and the seed."""

    severities: Severities
    library: Library
    seed: int


class StressedCase(NamedTuple):
    """The rows that one case adds to the tables. A case that cannot be scored has none.

    Attributes:
        counts: True, false and missed breaths, for each model, kind and severity.
        minutes: The true and the detected rate, for each of those and each minute.
    """

    patient: str
    reference: Reference
    counts: list[Row]
    minutes: list[Row]


def count_breaths(peak_s: Floats, reference: Reference, unscored_s: Floats) -> Row:
    """Count the true and false detections, and the missed breaths.

    A detection that matches a breath is scored only if that breath is outside `unscored_s`.
    """
    true_s = reference.peak_s
    reach_s = np.minimum(INTERVAL_SHARE * np.diff(np.r_[-np.inf, true_s, np.inf]), PEAK_TOLERANCE_S)
    from_s = true_s - reach_s[:-1] if reference.inspiration_s is None else reference.inspiration_s
    matched = match_events(peak_s, true_s, from_s, true_s + reach_s[1:])
    is_scored = ~inside(true_s, unscored_s)
    hits = int(is_scored[matched[matched >= 0]].sum())
    false = int((~inside(peak_s[matched < 0], unscored_s)).sum())
    return {"tp": hits, "fp": false, "fn": int(is_scored.sum()) - hits}


def true_minute(reference: Reference, end_s: float) -> Row | None:
    """Count the true breaths of the minute before `end_s`; None if part of it is unscored.

    The count comes with the range that the breaths at the minute's edges allow.
    """
    count = true_rate(reference, end_s)
    if count is None:
        return None
    low, high = (
        int(inside(reference.peak_s, np.array([end_s - MINUTE_S - wider_s, end_s + wider_s])).sum())
        for wider_s in (-EDGE_S, EDGE_S)
    )
    return {
        "true_breaths": count,
        "true_rate_per_min": count,
        "true_rate_low_per_min": low,
        "true_rate_high_per_min": high,
    }


def _run_detectors(
    detectors: Mapping[str, Detector], recording: Recording
) -> Iterator[tuple[str, Floats, list[RateReading]]]:
    """Yield the name, the peaks and the rates of each detector, and then of the baseline."""
    for name, detector in detectors.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VdnetWarning)  # The sweep itself put the faults there.
            found = detector.detect(recording)
        yield name, found.peak_s, found.rates()
    # The baseline skips faults as detectors do, but has no measure of quality.
    faults, rule = find_faults(recording), Lowpass()
    peak_s = np.concatenate([[], *(rule.detect(part)[0].peak_s for part in faults.segments())])
    span_s = recording.start_s, recording.end_s
    readings = Findings.of_rule(peak_s, faults.unusable_s).read_minutes(span_s)
    yield BASELINE, peak_s, [replace(reading, quality=np.nan) for reading in readings]


def _cut_to_scored(case: Case) -> Case | None:
    """Cut a case to its interval, and make its faults missing samples that are not scored.

    If too little is left to score, warn and return None.
    """
    whole, reference = case.recording, case.reference
    times_s = whole.start_s + np.arange(len(whole.impedance)) / whole.fs
    faults_s = find_faults(whole).unusable_s
    first = 0 if case.start_s is None else int(times_s.searchsorted(case.start_s))
    last = len(times_s) if case.end_s is None else int(times_s.searchsorted(case.end_s))
    impedance = np.where(inside(times_s, faults_s), np.nan, whole.impedance)[first:last]
    if np.isfinite(impedance).sum() < MIN_SIGNAL_S * whole.fs:
        warn(f"Left out: an interval of {whole.name} with under {MIN_SIGNAL_S} s of usable signal.")
        return None
    recording = replace(whole, impedance=impedance, start_s=times_s[first], capnogram=None)
    reference = replace(reference, unscored_s=merge_spans(np.r_[reference.unscored_s, faults_s]))
    span_s = recording.start_s, recording.end_s
    reference = reference.select(inside(reference.peak_s, np.array(span_s)))
    scored_s = recording.duration_s - covered_s(reference.unscored_s, *span_s)
    if scored_s < LEAST_SCORED_S and inside(reference.peak_s, reference.unscored_s).all():
        reason = reference.unaligned_because or "its usable signal has no reference"
        warn(f"Left out: an interval of patient {case.patient}, because {reason}.")
        return None
    return Case(case.patient, recording, reference)


def _disturbances(
    case: Case, sweep: Sweep, place: tuple[int, int]
) -> Iterator[tuple[str, float, Case]]:
    """Yield the case as it is, and then under each kind of disturbance at each severity.

    Every severity of a kind gets the same random draws, so its curve shows the severity alone.
    `place` seeds them: the number of the case's recording, and its position among those cases.
    """
    yield UNDISTURBED, np.nan, case
    for kind, severities in sweep.severities.items():
        for severity in severities:
            rng = np.random.default_rng((sweep.seed, *place, zlib.crc32(kind.encode())))
            yield kind, severity, PERTURBATIONS[kind].apply(rng, case, severity, sweep.library)


def _score_case(
    detectors: Mapping[str, Detector], sweep: Sweep, given: Case, place: tuple[int, int]
) -> StressedCase:
    """Score the detectors on one case, as it is and under each disturbance."""
    counts, minutes = [], []
    clean = _cut_to_scored(given)
    for kind, severity, case in _disturbances(clean, sweep, place) if clean else ():
        recording, reference = case.recording, case.reference
        # Breaths in lost samples are not scored. Those in signal that a detector rejects are.
        gaps_s = find_faults(recording).causes["missing"]
        unscored_s = merge_spans(np.r_[reference.unscored_s, gaps_s])
        for model, peak_s, readings in _run_detectors(detectors, recording):
            key = {"model": model, "kind": kind, "severity": severity, "patient": case.patient}
            counts.append(key | count_breaths(peak_s, reference, unscored_s))
            for reading in readings:
                if truth := true_minute(reference, reading.time_s):
                    where = {"recording": recording.name, "end_s": round(reading.time_s, 3)}
                    read = {"rate_per_min": reading.rate_per_min, "quality": reading.quality}
                    minutes.append(key | where | truth | read)
    return StressedCase(given.patient, given.reference, counts, minutes)


def _stress_recording(
    shared: tuple[Mapping[str, Model], Sweep], task: tuple[int, Source]
) -> list[StressedCase]:
    """Score the models on each case of one recording. This may run in a worker process."""
    (models, sweep), (number, source) = shared, task
    detectors = {name: as_detector(model) for name, model in models.items()}
    cases = enumerate(source.load())
    return [_score_case(detectors, sweep, case, (number, position)) for position, case in cases]


def run_sweep(
    dataset: Dataset, models: Mapping[str, Model], sweep: Sweep, jobs: int | None, progress: bool
) -> list[StressedCase]:
    """Score the models on every case of the dataset, and return the cases in its order."""
    tasks = list(enumerate(dataset.sources))
    is_open = any(isinstance(model, Detector) for model in models.values())
    if is_open or (jobs is None and len(tasks) <= _MAX_SERIAL_RECORDINGS):
        jobs = 1  # An opened detector cannot be sent to a worker.
    shared = models, sweep
    results = run_all(_stress_recording, shared, tasks, "Stressing", jobs=jobs, progress=progress)
    cases = [case for of_recording in results for case in of_recording]
    if not any(case.counts for case in cases):
        raise VdnetError(
            f"No interval of {dataset.description} has both usable signal and a reference. "
            "`vdnet info` shows what each recording holds."
        )
    return cases
