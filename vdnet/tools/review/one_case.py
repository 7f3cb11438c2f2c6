"""`vdnet.review`: from one recording to its review, with the notes that a reader needs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.datasets.manifest import CAPNOGRAM
from vdnet.data.io import read
from vdnet.data.references.capnogram import annotate
from vdnet.data.references.files import read_reference
from vdnet.detector.compressions.detectors import compression_detector
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError, warn
from vdnet.frontend.faults import MIN_SEGMENT_S, find_faults
from vdnet.frontend.polarity import looks_inverted
from vdnet.recording import (
    Floats,
    Recording,
    Reference,
    covered_s,
    inside,
    merge_spans,
    subtract_spans,
)
from vdnet.runtime.claims import claim_folder
from vdnet.tools.review.page import FILES, write_review
from vdnet.tools.review.rates import VENTILATION_GUIDELINE_PER_MIN
from vdnet.tools.review.result import Review
from vdnet.tools.timeline.clock import format_time

_LEAST_FS_HZ = 20.0
_CIRCULATION_S = 60.0
"""A rhythm check, a shock or an intubation seldom stops compressions for longer."""
_UNLABELLED_S, _UNLABELLED_BREATHS = 60.0, 6
"""A gap in the reference this long, with this many detected breaths, may be unlabelled."""
_MOST_LISTED = 3


def check_options(
    start_s: float | None,
    end_s: float | None,
    exclude: Iterable[tuple[float, float]],
    airway_s: float | None,
    hyperventilation_per_min: float,
) -> Floats:
    """Raise on options that are wrong for any recording, and return `exclude` as spans."""
    first_s = -math.inf if start_s is None else start_s
    last_s = math.inf if end_s is None else end_s
    if not first_s < last_s:
        raise VdnetError("--start and --end must be numbers of seconds, with --start the earlier.")
    if airway_s is not None and not math.isfinite(airway_s):
        raise VdnetError("--airway must be a number of seconds.")
    if not 0 < hyperventilation_per_min < math.inf:
        raise VdnetError("--hyperventilation must be a positive number of breaths a minute.")
    try:
        spans_s = np.array([(a, b) for a, b in exclude], float).reshape(-1, 2)
    except (TypeError, ValueError):
        raise VdnetError("exclude takes pairs of seconds, as in exclude=[(805, 2208)].") from None
    for a, b in spans_s:
        if not a < b:
            raise VdnetError(f"--exclude {a:g}-{b:g} does not end after its start. Correct it.")
    return merge_spans(spans_s)


def _reviewed_span(
    recording: Recording, start_s: float | None, end_s: float | None, excluded_s: Floats
) -> tuple[float, float]:
    """Clip the requested start and end to the recording, and check that enough is left."""
    first_s = recording.start_s if start_s is None else max(start_s, recording.start_s)
    last_s = recording.end_s if end_s is None else min(end_s, recording.end_s)
    extent = f"{recording.name} runs from {recording.start_s:.1f} to {recording.end_s:.1f} s"
    if last_s - first_s - covered_s(excluded_s, first_s, last_s) < MIN_SEGMENT_S:
        advice = "Give --start, --end and --exclude on that clock."
        if start_s is None and end_s is None and not len(excluded_s):
            advice = "Check the file and its rate."
        raise VdnetError(f"{extent}, which leaves under {MIN_SEGMENT_S:g} s to review. {advice}")
    for a, b in excluded_s:
        if b <= recording.start_s or a >= recording.end_s:
            warn(f"{extent}, so excluding {a:g} to {b:g} s leaves out nothing. Check the clock.")
    return float(first_s), float(last_s)


def _open_reference(
    reference: Reference | str | Path | None, recording: Recording
) -> Reference | None:
    """Turn the `reference` of `review` into breaths in order of time."""
    if reference is None:
        return None
    if isinstance(reference, Reference):
        arrays: dict[str, Any] = {n: np.asarray(v, float) for n, v in reference.columns().items()}
        unscored_s = merge_spans(np.reshape(reference.unscored_s, (-1, 2)).astype(float))
        reference = replace(reference, **arrays, unscored_s=unscored_s)
        return reference.select(np.argsort(reference.peak_s))
    if not isinstance(reference, str | Path):
        raise VdnetError("reference takes a path, 'capnogram' or vdnet.Reference(peak_s).")
    if reference == CAPNOGRAM:
        return annotate(recording)
    return read_reference(Path(reference), recording)


def review(
    recording: Recording | str | Path,
    out: str | Path | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    exclude: Iterable[tuple[float, float]] = (),
    airway_s: float | None = None,
    reference: Reference | str | Path | None = None,
    model: Detector | str | Path | None = None,
    pause_model: str | Path | None = None,
    compressions: str = "forest",
    hyperventilation_above_per_min: float = VENTILATION_GUIDELINE_PER_MIN[1],
    overwrite: bool = False,
) -> Review:
    """Find the compressions, pauses and breaths of a recording, and write a report of them.

    The detectors see the whole recording, so leaving time out changes no event in the rest.

    Args:
        recording: A recording, or its file.
        out: A folder for the report and its tables. None writes nothing.
        start_s: Where the review starts, on the recording's clock.
        end_s: Where it ends.
        exclude: The `(start_s, end_s)` of stretches to leave out, such as a return of circulation.
        airway_s: When an advanced airway was placed.
        reference: Breaths to use in place of the detector's: a `Reference`, its file, or
            "capnogram".
        model: A ventilation detector, its file, "shipped-unet" (the default) or "shipped".
        pause_model: A file from `vdnet train-pauses`, or "shipped" (the default).
        compressions: The compression detector, "forest" or "emd".
        hyperventilation_above_per_min: Rates above this count as hyperventilation.
        overwrite: Whether to replace an earlier review in `out`.

    Returns:
        The events, the rates over time, and with `summary()` the figures of the report.
    """
    excluded_s = check_options(start_s, end_s, exclude, airway_s, hyperventilation_above_per_min)
    inputs = [p for p in (recording, reference, model, pause_model) if isinstance(p, str | Path)]
    with claim_folder(out, overwrite, inputs, FILES):
        find_compressions = compression_detector(compressions, pause_model)
        detector = as_detector(model)
        if isinstance(recording, str | Path):
            recording = read(recording)
        if not isinstance(recording, Recording):
            raise VdnetError(
                "review takes a path or a recording: vdnet.Recording(samples, fs=200)."
            )
        span_s = _reviewed_span(recording, start_s, end_s, excluded_s)
        excluded_s = merge_spans(np.clip(excluded_s, *span_s))
        if airway_s is not None and airway_s >= span_s[1]:
            warn(f"{recording.name}: --airway lies after the review's end, {span_s[1]:.0f} s.")
        breaths = _open_reference(reference, recording)
        found = find_compressions(find_faults(recording))
        result = Review(
            *span_s,
            compressions_s=found.times_s,
            detection=detector.detect(recording),
            compression_detector=compressions,
            hyperventilation_above_per_min=float(hyperventilation_above_per_min),
            excluded_s=excluded_s,
            uncertain_s=subtract_spans(np.clip(found.uncertain_s, *span_s), excluded_s),
            cut_short_s=subtract_spans(np.clip(found.cut_short_s, *span_s), excluded_s),
            reference=breaths,
            airway_s=None if airway_s is None else float(airway_s),
            detector=detector._label,
            pause_model=found.pause_model,
        )
        result = replace(result, compressions_s=found.times_s[result.covers(found.times_s)])
        result = replace(result, notes=notes_on(result, found.presumed_s))
        if out is not None:
            write_review(Path(out), result)
    return result


def _listed(spans_s: Floats) -> str:
    more = len(spans_s) - _MOST_LISTED
    text = ", ".join(f"{format_time(a)} to {format_time(b)}" for a, b in spans_s[:_MOST_LISTED])
    return f"{text} and {more} more" if more > 0 else text


def _warnings(review: Review) -> Iterator[str]:
    """Yield the notes that are also given as warnings."""
    recording = review.detection.recording
    if recording.fs < _LEAST_FS_HZ:
        yield (
            f"At {recording.fs:g} samples a second, compressions may be missed. "
            f"Export it at {_LEAST_FS_HZ:g} Hz or more."
        )
    if len(review.uncertain_s):
        yield (
            f"Cannot tell a pulse from compressions at {_listed(review.uncertain_s)}; near 60 a "
            "minute, it may be breathing too. That time counts neither as CPR nor as a pause."
        )
    gaps_s = review.breathless_s
    detected = np.diff(np.searchsorted(review.detection.peak_s, gaps_s))[:, 0]
    gaps_s = gaps_s[(detected >= _UNLABELLED_BREATHS) & (np.diff(gaps_s)[:, 0] >= _UNLABELLED_S)]
    if review.reference is not None and len(gaps_s):
        yield (
            f"The reference has no breath at {_listed(gaps_s)}, where the detector finds many. "
            "That time counts as apnoea: if it was never labelled, mark it as unscored."
        )


def notes_on(review: Review, presumed_s: Floats) -> tuple[str, ...]:
    """Collect the notes of a review. `presumed_s` is that of the detector's `Compressions`."""
    recording = review.detection.recording
    notes = list(_warnings(review))
    for note in notes:
        warn(f"{recording.name}: {note}")
    if looks_inverted(recording):  # The detector warns of this itself.
        notes.append("The signal looks upside down. If breaths go downward, use --invert.")
    presumed = int(inside(review.compressions_s, presumed_s).sum())
    if presumed:
        notes.append(
            f"{presumed} compressions have no pause nearby, and the file has no scale in ohms. "
            "They are large and even, but a very strong pulse could look the same."
        )
    long_s = review.pauses.spans_s[review.pauses.duration_s > _CIRCULATION_S]
    if len(long_s):
        flags = (
            f"--exclude {format_time(math.ceil(a))}-{format_time(math.floor(b))}" for a, b in long_s
        )
        notes.append(
            f"There are no compressions at {_listed(long_s)}. That may be a return of "
            f"circulation, which the figures count as a pause. If so, add {' '.join(flags)}."
        )
    return tuple(notes)
