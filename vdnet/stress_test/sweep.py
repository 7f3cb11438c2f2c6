"""The noise stress test: fixed detectors and `lowpass` on cases disturbed at rising severity."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from vdnet.dataset import Case, Source
from vdnet.detector.detector import Detector
from vdnet.detector.quality import MIN_USABLE_SHARE, MINUTE_S, RateReading, median_rate
from vdnet.errors import VdnetWarning, warn
from vdnet.frontend.faults import find_faults
from vdnet.harness.data.prepare import LEAST_SCORED_S
from vdnet.models.lowpass import Lowpass
from vdnet.recording import Floats, Recording, Reference, covered_s, inside, merge_spans, no_spans
from vdnet.scoring.matching import PEAK_TOLERANCE_S, match_events
from vdnet.simulate.library import ArtefactLibrary
from vdnet.simulate.real_breathing import MIN_SIGNAL_S
from vdnet.stress_test.perturbations import PERTURBATIONS

BASELINE = "lowpass"
UNDISTURBED = "none"
INTERVAL_SHARE = 1 / 3
"""A breath's window reaches no further than this towards its neighbour. At 60 a minute, the usual
second either side would take any peak at all."""
EDGE_S = 1.0
"""A breath this near the edge of a minute may be counted on either side."""

Row = dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """The severities of each kind of disturbance, the real artefacts if any, and the seed."""

    severities: Mapping[str, Sequence[float]]
    library: ArtefactLibrary | None
    seed: int


class StressedCase(NamedTuple):
    """What one case adds to the tables. A case that cannot be scored has no rows."""

    patient: str
    reference: Reference
    counts: list[Row]
    minutes: list[Row]


def count_breaths(peak_s: Floats, reference: Reference, unscored_s: Floats) -> Row:
    """Count the true and false detections, and the missed breaths.

    A detection that matches a breath is scored only if that breath is outside `unscored_s`.
    """
    truth_s = reference.peak_s
    reach_s = np.minimum(
        INTERVAL_SHARE * np.diff(np.r_[-np.inf, truth_s, np.inf]), PEAK_TOLERANCE_S
    )
    from_s = truth_s - reach_s[:-1] if reference.inspiration_s is None else reference.inspiration_s
    owner = match_events(peak_s, truth_s, from_s, truth_s + reach_s[1:])
    counted = ~inside(truth_s, unscored_s)
    hits = int(counted[owner[owner >= 0]].sum())
    false = int((~inside(peak_s[owner < 0], unscored_s)).sum())
    return {"tp": hits, "fp": false, "fn": int(counted.sum()) - hits}


def _between(peak_s: Floats, start_s: float, end_s: float) -> Floats:
    return peak_s[slice(*np.searchsorted(peak_s, [start_s, end_s]))]


def true_minute(reference: Reference, end_s: float) -> Row | None:
    """The breaths and the rate of the minute before `end_s`; None if part of it has no reference.

    The rate is a median of intervals, which one breath more or less can move far, as in 30:2. So
    it comes with the range that the breaths at the minute's edges allow.
    """
    start_s = end_s - MINUTE_S
    if covered_s(reference.unscored_s, start_s, end_s):
        return None
    rates = [
        median_rate(_between(reference.peak_s, start_s + early, end_s + late), no_spans()) or 0.0
        for early, late in product((0, -EDGE_S, EDGE_S), repeat=2)
    ]
    return {
        "true_breaths": len(_between(reference.peak_s, start_s, end_s)),
        "true_rate_per_min": rates[0],
        "true_rate_low_per_min": min(rates),
        "true_rate_high_per_min": max(rates),
    }


def _lowpass(recording: Recording) -> tuple[Floats, list[RateReading]]:
    """The baseline's peaks and rates, with a detector's handling of faults but no quality."""
    faults, rule = find_faults(recording), Lowpass()
    peak_s = np.concatenate([[], *(rule.detect(part)[0].peak_s for part in faults.segments())])
    unusable_s, readings = faults.unusable_s, []
    for end_s in np.arange(recording.start_s + MINUTE_S, recording.end_s + 1e-6, MINUTE_S):
        usable = 1 - covered_s(unusable_s, end_s - MINUTE_S, end_s) / MINUTE_S
        rate = median_rate(_between(peak_s, end_s - MINUTE_S, end_s), unusable_s)
        readings.append(RateReading(end_s, rate if usable >= MIN_USABLE_SHARE else None, np.nan))
    return peak_s, readings


def _answers(
    detectors: Mapping[str, Detector], recording: Recording
) -> Iterator[tuple[str, Floats, list[RateReading]]]:
    """The name, the peaks and the rates of each detector, and then of the baseline."""
    for name, detector in detectors.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VdnetWarning)  # The sweep itself put the faults there.
            found = detector.detect(recording)
        yield name, found.peak_s, found.rates()
    yield BASELINE, *_lowpass(recording)


def _scorable(case: Case) -> Case | None:
    """The case cut to its interval, with its faults blanked and unscored.

    If too little is left to score, it warns and gives None.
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


def _disturbed(
    case: Case, sweep: Sweep, place: tuple[int, int]
) -> Iterator[tuple[str, float, Case]]:
    """The case as it is, and then under each kind of disturbance at each severity.

    Every severity of a kind gets the same random draws, so its curve shows the severity alone.
    """
    yield UNDISTURBED, np.nan, case
    for kind, severities in sweep.severities.items():
        for severity in severities:
            rng = np.random.default_rng((sweep.seed, *place, zlib.crc32(kind.encode())))
            yield kind, severity, PERTURBATIONS[kind].apply(rng, case, severity, sweep.library)


def _score(
    detectors: Mapping[str, Detector], sweep: Sweep, clean: Case, place: tuple[int, int]
) -> tuple[list[Row], list[Row]]:
    """For every model and disturbance, a row of counts, and a row for each minute."""
    counts, minutes = [], []
    for kind, severity, case in _disturbed(clean, sweep, place):
        recording, reference = case.recording, case.reference
        # No detector is blamed for a breath in a gap, but each is for time that it gives up.
        gaps_s = find_faults(recording).causes["missing"]
        unscored_s = merge_spans(np.r_[reference.unscored_s, gaps_s])
        for model, peak_s, readings in _answers(detectors, recording):
            key = {"model": model, "kind": kind, "severity": severity, "patient": case.patient}
            counts.append(key | count_breaths(peak_s, reference, unscored_s))
            for reading in readings:
                if truth := true_minute(reference, reading.time_s):
                    where = {"recording": recording.name, "end_s": round(reading.time_s, 3)}
                    read = {"rate_per_min": reading.rate_per_min, "quality": reading.quality}
                    minutes.append(key | where | truth | read)
    return counts, minutes


def stress_source(
    detectors: Mapping[str, Detector], sweep: Sweep, number: int, source: Source
) -> list[StressedCase]:
    """Score the detectors on each case of the dataset's source with this number."""
    stressed = []
    for position, case in enumerate(source.load()):
        clean = _scorable(case)
        counts, minutes = _score(detectors, sweep, clean, (number, position)) if clean else ([], [])
        stressed.append(StressedCase(case.patient, case.reference, counts, minutes))
    return stressed
