"""A review's summary in words, the same in the terminal, in a notebook and on the page."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from vdnet.cpr import trials
from vdnet.cpr.rates import COMPRESSION_GUIDELINE_PER_MIN
from vdnet.timeline.clock import format_duration, format_time
from vdnet.words import counted

UNKNOWN = "cannot tell"


@dataclass(frozen=True)
class Headline:
    """One figure in words. `span_s` is where on the timeline it comes from, if in one stretch."""

    label: str
    value: str
    detail: str = ""
    span_s: tuple[float, float] | None = None


def _longest(label: str, seconds: float, start_s: float, more: str = "") -> Headline:
    detail = f"from {format_time(start_s)}{more}"
    return Headline(label, format_duration(seconds), detail, (start_s, start_s + seconds))


def _compressions_seen(summary: dict[str, Any]) -> bool:
    """Whether finding no compressions, or no pause in them, means that there were none."""
    return bool(summary["usable_s"]) and not summary["compressions_uncertain_s"]


def _compressions(summary: dict[str, Any]) -> list[Headline]:
    labels = rate, fraction, pause = "Compression rate", "Compression fraction", "Longest pause"
    if summary["compression_rate_per_min"] is None:
        value = "no compressions" if _compressions_seen(summary) else UNKNOWN
        return [Headline(label, value) for label in labels]
    low, high = COMPRESSION_GUIDELINE_PER_MIN
    cut = (
        f"; {counted(summary['cut_pauses'], 'pause')} may have lasted longer"
        if summary["cut_pauses"]
        else ""
    )
    in_range = summary["compression_rate_in_range_fraction"] or 0
    return [
        Headline(
            rate,
            f"{summary['compression_rate_per_min']:.0f}/min",
            f"{summary['compressions']:,} in all, "
            f"{in_range:.0%} of the time at {low:g} to {high:g}",
        ),
        Headline(
            fraction,
            f"{summary['compression_fraction']:.0%}",
            f"{summary['compression_fraction_first_to_last']:.0%} from first to last compression",
            (summary["first_compression_s"], summary["last_compression_s"]),
        ),
        _longest(pause, summary["longest_pause_s"], summary["longest_pause_start_s"], cut)
        if summary["pauses"]
        else Headline(pause, "none seen"),
    ]


def _pauses_with_breath(summary: dict[str, Any]) -> Headline:
    share = summary["pauses_with_breath_fraction"]
    hidden = summary["ventilation_pauses"] + summary["long_pauses"] + summary["cut_pauses"]
    none = UNKNOWN if hidden or not _compressions_seen(summary) else "no such pause"
    value = none if share is None else f"{share:.0%}"
    return Headline("Pauses that held a breath", value, "of pauses of 3 s or more")


def _ventilations(summary: dict[str, Any]) -> list[Headline]:
    rate, fast, longest = "Ventilation rate", "Time hyperventilated", "Longest without a breath"
    if summary["ventilation_rate_per_min"] is None or summary["longest_without_breath_s"] is None:
        return [Headline(label, UNKNOWN) for label in (rate, fast, longest)]
    sure_s = summary["longest_without_breath_s"]
    at_most_s = summary["longest_without_breath_at_most_s"]
    up_to = (
        f"; up to {format_duration(at_most_s)} with unclear signal"
        if at_most_s > sure_s + 1
        else ""
    )
    above = f"above {summary['hyperventilation_above_per_min']:g}/min"
    source = "" if summary["breaths_from"] == "detector" else ", from the reference"
    return [
        Headline(
            rate,
            f"{summary['ventilation_rate_per_min']:.1f}/min",
            counted(summary["ventilations"], "breath") + source,
        ),
        Headline(fast, UNKNOWN)
        if summary["hyperventilation_s"] is None
        else Headline(
            fast,
            format_duration(summary["hyperventilation_s"]),
            f"{summary['hyperventilation_fraction']:.0%} of the time {above}",
        ),
        _longest(longest, sure_s, summary["longest_without_breath_start_s"], up_to),
    ]


def _unusable(summary: dict[str, Any]) -> Headline:
    more = (
        (summary["cannot_tell_s"], "breaths unclear for another {}"),
        (summary["compressions_uncertain_s"], "compressions unclear for {}"),
        (summary["excluded_s"], "{} left out on request"),
    )
    detail = "; ".join(words.format(format_duration(seconds)) for seconds, words in more if seconds)
    return Headline("Unusable signal", format_duration(summary["unusable_s"]), detail)


def headlines(summary: dict[str, Any]) -> list[Headline]:
    """The main figures of a review."""
    return [
        *_compressions(summary),
        _pauses_with_breath(summary),
        *_ventilations(summary),
        _unusable(summary),
    ]


def _idris(summary: dict[str, Any]) -> list[Headline]:
    time, held = "Time in 30:2", "30:2 pauses with a ventilation"
    if not summary["idris_pauses"]:
        seen = _compressions_seen(summary)
        return [
            Headline(time, "none" if seen else "none seen"),
            Headline(held, "no such pause" if seen else UNKNOWN),
        ]
    outcome = {
        True: "a ventilation in at least half of the pauses",
        False: "a ventilation in under half of the pauses",
        None: "too many pauses are unclear for the trial's outcome",
    }[summary["idris_half_ventilated"]]
    short = f"under the {trials.IDRIS_LEAST_S / 60:g} min that the trial asks for"
    size = f"of at least {trials.IDRIS_BREATH_S:g} s and " + (
        f"{trials.IDRIS_OHM:g} Ω"
        if summary["idris_threshold_ohm"]
        else "any size: the file has no ohms"
    )
    share = summary["idris_ventilated_fraction"]
    counts = f"{summary['idris_ventilated_pauses']} of {summary['idris_judged_pauses']}"
    return [
        Headline(
            time,
            format_duration(summary["idris_30_2_s"]),
            outcome if summary["idris_eligible"] else short,
        ),
        Headline(held, UNKNOWN)
        if share is None
        else Headline(held, f"{share:.0%}", f"{counts}, counting breaths {size}"),
    ]


def _wang(summary: dict[str, Any]) -> list[Headline]:
    low, high = trials.WANG_PER_MIN
    labels = {"hypo": f"Epochs under {low:g}/min", "hyper": f"Epochs over {high:g}/min"}
    if not summary["wang_epochs"]:
        return [Headline(label, UNKNOWN) for label in labels.values()]
    of = f"of {counted(summary['wang_epochs'], 'epoch')} of {trials.WANG_EPOCH_S:g} s"
    of += (
        ""
        if summary["airway_s"] is None
        else f" from the airway at {format_time(summary['airway_s'])}"
    )
    of += "" if summary["wang_eligible"] else "; too little clear signal for the trial"
    return [
        Headline(
            label,
            format_duration(60 * summary[f"wang_{kind}ventilation_min"]),
            f"{summary[f'wang_{kind}ventilation_fraction']:.0%} {of}",
        )
        for kind, label in labels.items()
    ]


def trial_headlines(summary: dict[str, Any]) -> list[Headline]:
    """The figures that the trials of Idris et al. and Wang et al. report."""
    return [*_idris(summary), *_wang(summary)]


def sources(summary: dict[str, Any]) -> str:
    """What found the breaths and the compressions, for citing."""
    from_detector = summary["breaths_from"] == "detector"
    breaths = summary["detector"] if from_detector else f"the {summary['breaths_from']}"
    compressions = summary["pause_model"] or f"the {summary['compression_detector']} detector"
    return f"Breaths from {breaths}; compressions from {compressions}."
