"""The phases of CPR in labelled cases, which a benchmark needs to split its scores."""

import hashlib
from collections.abc import Sequence
from functools import cache

from vdnet.dataset import Case
from vdnet.detector.compressions.detectors import compression_detector, pause_model_path
from vdnet.detector.compressions.pauses import series_spans
from vdnet.frontend.faults import find_faults
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.scoring.metrics import Phases
from vdnet.recording import Floats, Recording, no_spans

_detector = cache(compression_detector)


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

    def find() -> list[list[Floats]]:
        found = _detector("forest")(find_faults(recording))
        return [[series_spans(found.times_s), found.uncertain_s]]

    ((compressing_s, unclear_s),), _ = signals.cached((_digest(), signals.key_of(recording)), find)
    return Phases(compressing_s, unclear_s, labelled=False)


@cache
def _digest() -> str:
    return hashlib.sha256(pause_model_path().read_bytes()).hexdigest()
