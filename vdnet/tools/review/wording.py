"""A review in words: its figures, and the notes that a reader needs before trusting them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vdnet.errors import warn
from vdnet.frontend.polarity import looks_inverted
from vdnet.recording import Floats, covered_s, inside
from vdnet.tools.review import trials
from vdnet.tools.review.rates import COMPRESSION_GUIDELINE_PER_MIN
from vdnet.tools.timeline.clock import format_duration, format_time
from vdnet.words import counted

if TYPE_CHECKING:
    from vdnet.tools.review.result import Review

UNKNOWN = "cannot tell"
_LEAST_FS_HZ = 20.0
_CIRCULATION_S = 60.0
"""A rhythm check, a shock or an intubation seldom stops compressions for longer."""
_UNLABELLED_S, _UNLABELLED_BREATHS = 60.0, 6
"""A gap in the reference this long, with this many detected breaths, may be unlabelled."""
_MOST_LISTED = 3

Summary = dict[str, Any]
"""The result of `Review.summary`."""


@dataclass(frozen=True)
class Headline:
    """One figure in words. `span_s` is where on the timeline it comes from, if in one stretch."""

    label: str
    value: str
    detail: str = ""
    span_s: tuple[float, float] | None = None


def _longest(label: str, summary: Summary, key: str, caveat: str) -> Headline:
    seconds, start_s = summary[f"{key}_s"], summary[f"{key}_start_s"]
    if start_s is None:
        return Headline(label, "none seen")
    detail = f"from {format_time(start_s)}{caveat}"
    return Headline(label, format_duration(seconds), detail, (start_s, start_s + seconds))


def _compressions_seen(summary: Summary) -> bool:
    """Whether finding no compressions, or no pause in them, means that there were none."""
    return bool(summary["usable_s"]) and not summary["compressions_uncertain_s"]


def _compressions(summary: Summary) -> list[Headline]:
    rate, fraction, pause = "Compression rate", "Compression fraction", "Longest pause"
    if summary["compression_rate_per_min"] is None:
        value = "no compressions" if _compressions_seen(summary) else UNKNOWN
        return [Headline(label, value) for label in (rate, fraction, pause)]
    low, high = COMPRESSION_GUIDELINE_PER_MIN
    in_range = summary["compression_rate_in_range_fraction"] or 0
    count, cut = summary["compressions"], summary["cut_pauses"]
    caveat = f"; {counted(cut, 'pause')} may have lasted longer" if cut else ""
    return [
        Headline(
            rate,
            f"{summary['compression_rate_per_min']:.0f}/min",
            f"{count:,} in all, {in_range:.0%} of the time at {low:g} to {high:g}",
        ),
        Headline(
            fraction,
            f"{summary['compression_fraction']:.0%}",
            f"{summary['compression_fraction_first_to_last']:.0%} from first to last compression",
            (summary["first_compression_s"], summary["last_compression_s"]),
        ),
        _longest(pause, summary, "longest_pause", caveat),
    ]


def _pauses_with_breath(summary: Summary) -> Headline:
    share = summary["pauses_with_breath_fraction"]
    has_pauses = summary["ventilation_pauses"] or summary["long_pauses"] or summary["cut_pauses"]
    if share is not None:
        value = f"{share:.0%}"
    elif has_pauses or not _compressions_seen(summary):
        value = UNKNOWN
    else:
        value = "no such pause"
    return Headline("Pauses that held a breath", value, "of pauses of 3 s or more")


def _breaths(summary: Summary) -> list[Headline]:
    rate, fast, apnoea = "Ventilation rate", "Time hyperventilated", "Longest without a breath"
    if None in (summary["ventilation_rate_per_min"], summary["longest_without_breath_s"]):
        return [Headline(label, UNKNOWN) for label in (rate, fast, apnoea)]
    count = counted(summary["ventilations"], "breath")
    if summary["breaths_from"] != "detector":
        count += ", from the reference"
    at_most_s, caveat = summary["longest_without_breath_at_most_s"], ""
    if at_most_s > summary["longest_without_breath_s"] + 1:
        caveat = f"; up to {format_duration(at_most_s)} with unclear signal"
    return [
        Headline(rate, f"{summary['ventilation_rate_per_min']:.1f}/min", count),
        _hyperventilation(fast, summary),
        _longest(apnoea, summary, "longest_without_breath", caveat),
    ]


def _hyperventilation(label: str, summary: Summary) -> Headline:
    if summary["hyperventilation_s"] is None:
        return Headline(label, UNKNOWN)
    share, limit = summary["hyperventilation_fraction"], summary["hyperventilation_above_per_min"]
    detail = f"{share:.0%} of the time above {limit:g}/min"
    return Headline(label, format_duration(summary["hyperventilation_s"]), detail)


def _unusable(summary: Summary) -> Headline:
    more = (
        (summary["cannot_tell_s"], "breaths unclear for another {}"),
        (summary["compressions_uncertain_s"], "compressions unclear for {}"),
        (summary["excluded_s"], "{} left out on request"),
    )
    detail = "; ".join(words.format(format_duration(seconds)) for seconds, words in more if seconds)
    return Headline("Unusable signal", format_duration(summary["unusable_s"]), detail)


def headlines(summary: Summary) -> list[Headline]:
    """Word the main figures of a review. A new figure is a function above, named here."""
    return [
        *_compressions(summary),
        _pauses_with_breath(summary),
        *_breaths(summary),
        _unusable(summary),
    ]


def _time_in_30_2(summary: Summary) -> Headline:
    label = "Time in 30:2"
    if not summary["idris_pauses"]:
        return Headline(label, "none" if _compressions_seen(summary) else "none seen")
    if not summary["idris_eligible"]:
        detail = f"under the {trials.IDRIS_LEAST_S / 60:g} min that the trial asks for"
    elif summary["idris_half_ventilated"] is None:
        detail = "too many pauses are unclear for the trial's outcome"
    elif summary["idris_half_ventilated"]:
        detail = "a ventilation in at least half of the pauses"
    else:
        detail = "a ventilation in under half of the pauses"
    return Headline(label, format_duration(summary["idris_30_2_s"]), detail)


def _ventilated_30_2_pauses(summary: Summary) -> Headline:
    label = "30:2 pauses with a ventilation"
    if not summary["idris_pauses"] and _compressions_seen(summary):
        return Headline(label, "no such pause")
    if summary["idris_ventilated_fraction"] is None:
        return Headline(label, UNKNOWN)
    ohm = summary["idris_threshold_ohm"]
    size = f"{ohm:g} Ω" if ohm else "any size: the file has no ohms"
    return Headline(
        label,
        f"{summary['idris_ventilated_fraction']:.0%}",
        f"{summary['idris_ventilated_pauses']} of {summary['idris_judged_pauses']}, "
        f"counting breaths of at least {trials.IDRIS_BREATH_S:g} s and {size}",
    )


def _slow_and_fast_epochs(summary: Summary) -> list[Headline]:
    low, high = trials.WANG_PER_MIN
    labels = {"hypo": f"Epochs under {low:g}/min", "hyper": f"Epochs over {high:g}/min"}
    if not summary["wang_epochs"]:
        return [Headline(label, UNKNOWN) for label in labels.values()]
    epochs = f"{counted(summary['wang_epochs'], 'epoch')} of {trials.WANG_EPOCH_S:g} s"
    if summary["airway_s"] is not None:
        epochs += f" from the airway at {format_time(summary['airway_s'])}"
    if not summary["wang_eligible"]:
        epochs += "; too little clear signal for the trial"
    return [
        Headline(
            label,
            format_duration(60 * summary[f"wang_{kind}ventilation_min"]),
            f"{summary[f'wang_{kind}ventilation_fraction']:.0%} of {epochs}",
        )
        for kind, label in labels.items()
    ]


def trial_headlines(summary: Summary) -> list[Headline]:
    """Word the figures that the trials of Idris et al. and Wang et al. report."""
    return [
        _time_in_30_2(summary),
        _ventilated_30_2_pauses(summary),
        *_slow_and_fast_epochs(summary),
    ]


def sources(summary: Summary) -> str:
    """Say what found the breaths and the compressions, for citing."""
    from_detector = summary["breaths_from"] == "detector"
    breaths = summary["detector"] if from_detector else f"the {summary['breaths_from']}"
    compressions = summary["pause_model"] or f"the {summary['compression_detector']} detector"
    return f"Breaths from {breaths}; compressions from {compressions}."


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


def _circulation(review: Review) -> Iterator[str]:
    """Point out pauses so long that they may be a return of circulation."""
    times_s = review.compressions_s
    gaps_s = np.c_[times_s[:-1], times_s[1:]][np.diff(times_s) > _CIRCULATION_S]
    paused_s = np.c_[review.pauses.start_s, review.pauses.end_s]
    long_s = [(a, b) for a, b in gaps_s if covered_s(paused_s, a, b) > _CIRCULATION_S]
    if long_s:
        flags = (
            f"--exclude {format_time(math.ceil(a))}-{format_time(math.floor(b))}" for a, b in long_s
        )
        yield (
            f"There are no compressions at {_listed(np.array(long_s))}. That may be a return of "
            f"circulation, which the figures count as a pause. If so, add {' '.join(flags)}."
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
    return (*notes, *_circulation(review))
