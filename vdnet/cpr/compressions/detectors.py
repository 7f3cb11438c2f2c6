"""The compression detectors, by name."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vdnet.cpr.compressions.crests import place_compressions
from vdnet.cpr.compressions.emd_peaks import Thresholds, compression_fluctuations, pick_compressions
from vdnet.cpr.compressions.pause_model import PauseModel
from vdnet.cpr.compressions.pulse_or_cpr import apply_size_rule
from vdnet.cpr.compressions.windows import Windows, cut_windows
from vdnet.cpr.pauses import series_spans
from vdnet.errors import VdnetError
from vdnet.frontend.faults import Faults
from vdnet.recording import Bools, Floats, merge_spans, no_spans, subtract_spans
from vdnet.settings import unknown_name_message

_SHORTEST_SPAN_S = 2.9
"""Uncertain or presumed time of under three windows is not reported."""


class Compressions(NamedTuple):
    """What a compression detector found in a recording.

    Attributes:
        times_s: The time of full depth of each compression.
        uncertain_s: Spans with a rhythm that may be a pulse or compressions. None are listed there.
        presumed_s: Spans whose compressions are listed, though no pause or scale confirms them.
        pause_model: The model that found them, by its file and a hash.
    """

    times_s: Floats
    uncertain_s: Floats = no_spans()
    presumed_s: Floats = no_spans()
    pause_model: str | None = None


CompressionDetector = Callable[[Faults], Compressions]


def _as_spans(windows: Windows, chosen: Bools, less_s: Floats) -> Floats:
    """Join the chosen windows into spans, without `less_s` and unusable time."""
    spans_s = merge_spans(windows.centre_s[chosen, None] + np.array([-0.501, 0.501]))
    spans_s = subtract_spans(spans_s, merge_spans(np.r_[less_s, windows.unusable_s]))
    return spans_s[spans_s[:, 1] - spans_s[:, 0] >= _SHORTEST_SPAN_S]


def from_windows(windows: Windows, pause_probability: Floats, size_rule: bool) -> Compressions:
    """Place the compressions from a forest's probabilities, corrected by size if `size_rule`."""
    if not size_rule:
        return Compressions(place_compressions(windows, pause_probability))
    verdict = apply_size_rule(windows, pause_probability)
    times_s = place_compressions(windows, verdict.pause_probability, notches=True)
    return Compressions(
        times_s,
        _as_spans(windows, verdict.suspect, series_spans(times_s)),
        _as_spans(windows, verdict.presumed, no_spans()),
    )


def _forest(pause_model: str | Path | None) -> CompressionDetector:
    model = PauseModel(pause_model)

    def detect(faults: Faults) -> Compressions:
        windows = cut_windows(faults)
        found = from_windows(windows, model.predict(windows.features), model.size_rule)
        return found._replace(pause_model=model.label)

    return detect


def _emd(pause_model: str | Path | None) -> CompressionDetector:
    if pause_model is not None:
        raise VdnetError(
            f"The emd detector has no use for {pause_model}. Leave out --pause-model, or choose "
            "--compressions forest."
        )
    return lambda faults: Compressions(
        pick_compressions(compression_fluctuations(faults), Thresholds())
    )


DETECTORS = {"forest": _forest, "emd": _emd}


def compression_detector(name: str, pause_model: str | Path | None = None) -> CompressionDetector:
    """Make the function from a recording's usable stretches to its compressions."""
    if name not in DETECTORS:
        raise VdnetError(unknown_name_message("compression detector", name, list(DETECTORS)))
    return DETECTORS[name](pause_model)
