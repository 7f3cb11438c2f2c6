"""A review's summary in words, the same in the terminal, in a notebook and on the page."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from vdnet.tools.review import trials
from vdnet.tools.review.rates import COMPRESSION_GUIDELINE_PER_MIN
from vdnet.tools.timeline.clock import format_duration, format_time
from vdnet.words import counted

UNKNOWN = "cannot tell"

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


def _none(summary: Summary, words: str) -> str:
    """Word the absence of compressions, or of a kind of pause. Unknown time may have held some."""
    if summary["compression_fraction"] is None:
        return UNKNOWN
    return "none seen" if summary["unusable_s"] or summary["compressions_uncertain_s"] else words


def _compressions(summary: Summary) -> list[Headline]:
    rate, fraction, pause = "Compression rate", "Compression fraction", "Longest pause"
    if summary["compression_rate_per_min"] is None:
        value = _none(summary, "no compressions")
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
    else:
        value = UNKNOWN if has_pauses else _none(summary, "no such pause")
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
        return Headline(label, _none(summary, "none"))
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
    if not summary["idris_pauses"]:
        return Headline(label, _none(summary, "no such pause"))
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
