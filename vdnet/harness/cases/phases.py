"""The phases of CPR in labelled cases, which a benchmark needs to split its scores."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cache

from vdnet.dataset import Case
from vdnet.detector.compressions import detectors
from vdnet.detector.compressions.detectors import pause_model_path
from vdnet.detector.compressions.pauses import series_spans
from vdnet.frontend.faults import find_faults
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.scoring.metrics import Phases
from vdnet.recording import Recording, no_spans


def find_phases(cases: Sequence[Case], signals: SignalCache) -> list[Phases]:
    """Find each case's phases from its labelled compressions, or else with the detector."""
    unlabelled = {case.recording for case in cases if case.compressions_s is None}
    detected = {recording: _detect(recording, signals) for recording in unlabelled}
    phases = []
    for case in cases:
        if case.compressions_s is None:
            phases.append(detected[case.recording])
        else:
            phases.append(Phases(series_spans(case.compressions_s), no_spans(), labelled=True))
    return phases


def _detect(recording: Recording, signals: SignalCache) -> Phases:
    """Detect the compressions. That is slower than the front end, so the result is cached."""
    key = _key(recording) if signals.code else None
    rows = signals.load(key) if key else None
    if rows:
        compressing_s, unclear_s = rows[0]
    else:
        found = _detector()(find_faults(recording))
        compressing_s, unclear_s = series_spans(found.times_s), found.uncertain_s
        signals.save(key, [[compressing_s, unclear_s]])
    return Phases(compressing_s, unclear_s, labelled=False)


def _key(recording: Recording) -> tuple[object, ...]:
    samples = hashlib.sha256(recording.impedance.data).hexdigest()
    return _detector_digest(), samples, recording.fs, recording.start_s, recording.unit


@cache
def _detector() -> detectors.CompressionDetector:
    return detectors.compression_detector("forest")


@cache
def _detector_digest() -> str:
    return hashlib.sha256(pause_model_path().read_bytes()).hexdigest()
