"""The two compression detectors: the forest of a pause model, and that of Alonso et al. 2014."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from vdnet.detector.compressions.crests import place_compressions
from vdnet.detector.compressions.features import FEATURES
from vdnet.detector.compressions.pauses import series_spans
from vdnet.detector.compressions.pulse_or_cpr import apply_size_rule, cut_short
from vdnet.detector.compressions.windows import Windows, cut_windows
from vdnet.detector.file import open_model
from vdnet.errors import VdnetError
from vdnet.frontend.emd import (
    FS_HZ,
    Fluctuations,
    decompose,
    find_fluctuations,
    pass_dynamic_threshold,
)
from vdnet.frontend.faults import Faults
from vdnet.recording import Bools, Floats, inside, merge_spans, no_spans, subtract_spans
from vdnet.resources import shipped_folder
from vdnet.settings import unknown_name_message

TASK = "pauses"
SHIPPED_FILE = "pauses.onnx"
DETECTORS = ("forest", "emd")
_SHORTEST_SPAN_S = 2.9
"""Uncertain or presumed time of under three windows is not reported."""
MEMORY = 6
_FORGET_S = 2.0
_LASTING_PEAKS = 31


class Compressions(NamedTuple):
    """What a compression detector found in a recording.

    Attributes:
        times_s: The time of full depth of each compression.
        uncertain_s: Spans with a rhythm that may be a pulse or compressions. None are listed there.
        presumed_s: Spans whose compressions are listed, though no pause or scale confirms them.
        cut_short_s: Spans beside unusable time that may hold the start or the end of a series.
        pause_model: The model that found them, by its file and a hash.
    """

    times_s: Floats
    uncertain_s: Floats = no_spans()
    presumed_s: Floats = no_spans()
    cut_short_s: Floats = no_spans()
    pause_model: str | None = None


CompressionDetector = Callable[[Faults], Compressions]


def pause_model_path(given: str | Path | None = None) -> Path:
    """The file that a path, `shipped` or None stands for. A file really called `shipped` wins."""
    if given is None or (str(given) == "shipped" and not Path(given).is_file()):
        return shipped_folder("checkpoints") / SHIPPED_FILE
    return Path(given)


class PauseModel:
    """The forest of a pause model's file, or of `shipped`, the default."""

    def __init__(self, path: str | Path | None = None) -> None:
        path = pause_model_path(path)
        self._file = open_model(path, TASK)
        names = self._file.metadata.get("features")
        if not isinstance(names, list) or not names or names != list(FEATURES[: len(names)]):
            raise VdnetError(
                f"{path} was trained on other features than this vdnet computes. "
                "Make it again with `vdnet train-pauses`."
            )
        self._feature_count = len(names)
        self.label = f"{path.name} (SHA-256 {self._file.sha256[:12]})"
        self.size_rule = self._file.metadata.get("size_rule") is True
        """Whether `pulse_or_cpr` amends the forest. Not so in files from before that rule."""

    def predict(self, features: Floats) -> Floats:
        """Give each window's probability of no compressions, from its row of `FEATURES`."""
        return self._file.predict({"features": features[:, : self._feature_count]})

    def detect(self, faults: Faults) -> Compressions:
        """Find the compressions in a recording's usable stretches."""
        windows = cut_windows(faults)
        found = from_windows(windows, self.predict(windows.features), self.size_rule)
        series_s = series_spans(found.times_s)
        cut = cut_short(windows, inside(windows.centre_s, series_s))
        cut_s = _as_spans(windows, cut, np.r_[series_s, found.uncertain_s], shortest_s=0.9)
        return found._replace(cut_short_s=cut_s, pause_model=self.label)


def _as_spans(
    windows: Windows, chosen: Bools, less_s: Floats, shortest_s: float = _SHORTEST_SPAN_S
) -> Floats:
    """Join the chosen windows into spans, without `less_s` and unusable time."""
    spans_s = merge_spans(windows.centre_s[chosen, None] + np.array([-0.501, 0.501]))
    spans_s = subtract_spans(spans_s, merge_spans(np.r_[less_s, windows.unusable_s]))
    return spans_s[spans_s[:, 1] - spans_s[:, 0] >= shortest_s]


def from_windows(windows: Windows, pause_probability: Floats, size_rule: bool) -> Compressions:
    """Place the compressions from a forest's probabilities, corrected by size if `size_rule`."""
    if not size_rule:
        return Compressions(place_compressions(windows, pause_probability))
    corrected, presumed, suspect = apply_size_rule(windows, pause_probability)
    times_s = place_compressions(windows, corrected, notches=True)
    uncertain_s = _as_spans(windows, suspect, series_spans(times_s))
    return Compressions(times_s, uncertain_s, _as_spans(windows, presumed, no_spans()))


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of the `emd` detector: Alonso et al. 2014, section 3.3.

    The paper gives no values. These are the best of `scripts/measure_cpr.py emd-thresholds`.

    Attributes:
        min_duration_s: A shorter fluctuation is no compression.
        amplitude_share: A compression reaches this share of the running average amplitude.
        refractory_s: The least time from one compression to the next.
        start_share: The average starts at this share of the strongest lasting rhythm.
    """

    min_duration_s: float = 0.2
    amplitude_share: float = 0.6
    refractory_s: float = 0.35
    start_share: float = 0.5


def compression_fluctuations(faults: Faults) -> list[Fluctuations]:
    """Find the fluctuations in the compressions' component of each usable stretch."""
    return [
        find_fluctuations(decompose(segment)[0], FS_HZ, segment.start_s)
        for segment in faults.segments()
    ]


def pick_compressions(stretches: list[Fluctuations], thresholds: Thresholds) -> Floats:
    """Give the times of the fluctuations that pass the paper's dynamic threshold.

    With no scale in ohms, the threshold starts from the recording's strongest lasting rhythm.
    """
    amplitudes = [(found.rise + found.fall) / 2 for found in stretches]
    lasting = median_filter(np.concatenate([[0.0], *amplitudes]), _LASTING_PEAKS, mode="mirror")
    times_s: list[Floats] = [np.empty(0)]
    for found, amplitude in zip(stretches, amplitudes, strict=True):
        accepted = pass_dynamic_threshold(
            found.peak_s,
            np.where(found.end_s - found.start_s > thresholds.min_duration_s, amplitude, 0.0),
            amplitude,
            np.full(len(amplitude), thresholds.start_share * lasting.max()),
            thresholds.amplitude_share,
            MEMORY,
            thresholds.refractory_s,
            _FORGET_S,
        )
        times_s.append(found.peak_s[accepted])
    return np.concatenate(times_s)


def compression_detector(name: str, pause_model: str | Path | None = None) -> CompressionDetector:
    """Make the function from a recording's usable stretches to its compressions."""
    if name not in DETECTORS:
        raise VdnetError(unknown_name_message("compression detector", name, list(DETECTORS)))
    if name == "forest":
        return PauseModel(pause_model).detect
    if pause_model is not None:
        raise VdnetError(
            f"The emd detector has no use for {pause_model}. Leave out --pause-model, or choose "
            "--compressions forest."
        )
    return lambda faults: Compressions(
        pick_compressions(compression_fluctuations(faults), Thresholds())
    )
