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


def _longest(label: str, seconds: float, start_s: float, caveat: str) -> Headline:
    detail = f"from {format_time(start_s)}{caveat}"
    return Headline(label, format_duration(seconds), detail, (start_s, start_s + seconds))


def _compressions_seen(summary: Summary) -> bool:
    """Whether finding no compressions, or no pause in them, means that there were none."""
    return bool(summary["usable_s"]) and not summary["compressions_uncertain_s"]


def _breaths_known(summary: Summary) -> bool:
    return None not in (summary["ventilation_rate_per_min"], summary["longest_without_breath_s"])


def _no_compressions(label: str, summary: Summary) -> Headline:
    return Headline(label, "no compressions" if _compressions_seen(summary) else UNKNOWN)


def _compression_rate(summary: Summary) -> Headline:
    label = "Compression rate"
    if summary["compression_rate_per_min"] is None:
        return _no_compressions(label, summary)
    low, high = COMPRESSION_GUIDELINE_PER_MIN
    in_range = summary["compression_rate_in_range_fraction"] or 0
    return Headline(
        label,
        f"{summary['compression_rate_per_min']:.0f}/min",
        f"{summary['compressions']:,} in all, {in_range:.0%} of the time at {low:g} to {high:g}",
    )


def _compression_fraction(summary: Summary) -> Headline:
    label = "Compression fraction"
    if summary["compression_rate_per_min"] is None:
        return _no_compressions(label, summary)
    return Headline(
        label,
        f"{summary['compression_fraction']:.0%}",
        f"{summary['compression_fraction_first_to_last']:.0%} from first to last compression",
        (summary["first_compression_s"], summary["last_compression_s"]),
    )


def _longest_pause(summary: Summary) -> Headline:
    label = "Longest pause"
    if summary["compression_rate_per_min"] is None:
        return _no_compressions(label, summary)
    if not summary["pauses"]:
        return Headline(label, "none seen")
    caveat = ""
    if summary["cut_pauses"]:
        caveat = f"; {counted(summary['cut_pauses'], 'pause')} may have lasted longer"
    return _longest(label, summary["longest_pause_s"], summary["longest_pause_start_s"], caveat)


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


def _ventilation_rate(summary: Summary) -> Headline:
    label = "Ventilation rate"
    if not _breaths_known(summary):
        return Headline(label, UNKNOWN)
    detail = counted(summary["ventilations"], "breath")
    if summary["breaths_from"] != "detector":
        detail += ", from the reference"
    return Headline(label, f"{summary['ventilation_rate_per_min']:.1f}/min", detail)


def _hyperventilation(summary: Summary) -> Headline:
    label = "Time hyperventilated"
    if not _breaths_known(summary) or summary["hyperventilation_s"] is None:
        return Headline(label, UNKNOWN)
    return Headline(
        label,
        format_duration(summary["hyperventilation_s"]),
        f"{summary['hyperventilation_fraction']:.0%} of the time "
        f"above {summary['hyperventilation_above_per_min']:g}/min",
    )


def _longest_without_breath(summary: Summary) -> Headline:
    label = "Longest without a breath"
    if not _breaths_known(summary):
        return Headline(label, UNKNOWN)
    sure_s = summary["longest_without_breath_s"]
    at_most_s = summary["longest_without_breath_at_most_s"]
    caveat = ""
    if at_most_s > sure_s + 1:
        caveat = f"; up to {format_duration(at_most_s)} with unclear signal"
    return _longest(label, sure_s, summary["longest_without_breath_start_s"], caveat)


def _unusable(summary: Summary) -> Headline:
    more = (
        (summary["cannot_tell_s"], "breaths unclear for another {}"),
        (summary["compressions_uncertain_s"], "compressions unclear for {}"),
        (summary["excluded_s"], "{} left out on request"),
    )
    detail = "; ".join(words.format(format_duration(seconds)) for seconds, words in more if seconds)
    return Headline("Unusable signal", format_duration(summary["unusable_s"]), detail)


def headlines(summary: Summary) -> list[Headline]:
    """Word the main figures of a review. A new figure is a function above, and a line here."""
    return [
        _compression_rate(summary),
        _compression_fraction(summary),
        _longest_pause(summary),
        _pauses_with_breath(summary),
        _ventilation_rate(summary),
        _hyperventilation(summary),
        _longest_without_breath(summary),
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
    if summary["idris_threshold_ohm"]:
        size = f"{trials.IDRIS_OHM:g} Ω"
    else:
        size = "any size: the file has no ohms"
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
