"""The files of one review: a page that needs no network, and its tables."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.references.capnogram import MAX_DELAY_S, unambiguous_delay_s
from vdnet.recording import Floats, covered_s
from vdnet.runtime.storage import write_csv, write_json, write_text
from vdnet.tools.review.headlines import headlines, sources, trial_headlines
from vdnet.tools.review.rates import COMPRESSION_GUIDELINE_PER_MIN, VENTILATION_GUIDELINE_PER_MIN
from vdnet.tools.review.result import Review
from vdnet.tools.timeline.clock import format_duration, format_time
from vdnet.tools.timeline.traces import as_base64, co2_trace, impedance_traces, render_template

_TABLES = ("ventilations", "compressions", "pauses", "unknown")
FILES = ("report.html", "summary.json", *(f"{name}.csv" for name in _TABLES))
_IDLE_S = 120.0
"""More time than this before the first compression and after the last gets a note."""
PAUSE_LABELS = {
    "ventilated": "Pause with a breath",
    "empty": "Pause without a breath",
    "open": "Pause, breaths unclear",
    "long": "Pause over 15 s",
}


def _co2(review: Review) -> dict[str, Any] | None:
    """Give the CO2 trace, moved earlier by its delay if the impedance shows that clearly."""
    recording = review.detection.recording
    span_s = review.start_s - MAX_DELAY_S, review.end_s + MAX_DELAY_S
    trace = co2_trace(recording.capnogram, span_s)
    if trace is None:
        return None
    delay_s = unambiguous_delay_s(recording)
    timing = f"delay of {delay_s:.1f} s removed" if delay_s else "as recorded, may be late"
    return {**trace, "start": trace["start"] - delay_s, "title": f"CO2 ({trace['unit']}), {timing}"}


def _pause_classes(review: Review) -> list[str]:
    """Give each pause a key of `PAUSE_LABELS`, by its length and its breaths."""
    breaths, is_long = review.breaths_in_pauses, np.array(review.pauses.kind, str) == "long"
    conditions = [is_long, np.isnan(breaths), breaths > 0]
    return np.select(conditions, ["long", "open", "ventilated"], "empty").tolist()


def _timeline(review: Review) -> dict[str, Any]:
    """Collect the `data` that `review.js` draws."""

    def rate(values: Floats, guideline: tuple[float, float]) -> dict[str, Any]:
        return {"start": review.times_s[0], "fs": 1, "values": as_base64(values), "band": guideline}

    span_s, pauses = (review.start_s, review.end_s), review.pauses
    return {
        "span": span_s,
        **impedance_traces(review.detection, span_s),
        "co2": _co2(review),
        "compressionRate": rate(review.compression_rate_per_min, COMPRESSION_GUIDELINE_PER_MIN),
        "ventilationRate": rate(review.ventilation_rate_per_min, VENTILATION_GUIDELINE_PER_MIN),
        "compressions": review.compressions_s.round(2),
        "breaths": review.ventilations.peak_s.round(2),
        "pauses": list(zip(*pauses.spans_s.round(2).T, _pause_classes(review), strict=True)),
        "unusable": review.unusable_s.round(2),
        "cannotTell": review.cannot_tell_s.round(2),
        "uncertain": np.r_[review.uncertain_s, review.cut_short_s].round(2),
        "excluded": review.excluded_s.round(2),
        "airway": review.airway_s,
    }


def _idle_note(review: Review) -> list[str]:
    """Point out time at either end that is probably not part of the resuscitation."""
    if not len(review.compressions_s):
        return []
    first_s, last_s = math.floor(review.compressions_s[0]), math.ceil(review.compressions_s[-1])
    ends_s = (review.start_s, first_s), (last_s, review.end_s)
    idle_s = sum(covered_s(review.idle_s, a, b) for a, b in ends_s if a < b)
    note = (
        f"These figures include {format_duration(idle_s)} with no compressions, before the first "
        f"or after the last that was seen. To leave that out, review with "
        f"--start {format_time(first_s)} --end {format_time(last_s)}."
    )
    return [note] if idle_s > _IDLE_S else []


def render_page(review: Review) -> str:
    """Render the review's `report.html`."""
    summary, pauses = review.summary(), review.pauses
    breaths = [None if np.isnan(count) else int(count) for count in review.breaths_in_pauses]
    columns = pauses.start_s, pauses.end_s, _pause_classes(review), pauses.whole, breaths
    return render_template(
        "vdnet.tools.review",
        "page.html",
        _timeline(review),
        summary=summary,
        headlines=headlines(summary),
        sources=sources(summary),
        trials=trial_headlines(summary),
        notes=[*review.notes, *_idle_note(review)],
        excluded=review.excluded_s.tolist(),
        pauses=list(zip(*columns, strict=True)),
        pause_labels=PAUSE_LABELS,
    )


def write_review(folder: Path, review: Review) -> None:
    """Write each of `FILES` into `folder`."""
    page, pauses, breaths = render_page(review), review.pauses, review.ventilations.columns()
    tables = {
        "ventilations": {
            name: values if name == "amplitude" else values.round(4)
            for name, values in breaths.items()
        },
        "compressions": {"time_s": review.compressions_s.round(3)},
        "pauses": {
            "start_s": pauses.start_s.round(3),
            "end_s": pauses.end_s.round(3),
            "duration_s": pauses.duration_s.round(3),
            "kind": np.array(pauses.kind),
            "whole": pauses.whole.astype(int),
            "breaths": review.breaths_in_pauses,
        },
    }
    for name, columns in tables.items():
        write_csv(folder / f"{name}.csv", list(columns), zip(*columns.values(), strict=True))
    unknown_s = {
        "unusable": review.unusable_s,
        "cannot tell": review.cannot_tell_s,
        "pulse or compressions": review.uncertain_s,
        "cut short": review.cut_short_s,
        "excluded": review.excluded_s,
    }
    rows = [(*span_s, kind) for kind, spans_s in unknown_s.items() for span_s in spans_s.round(3)]
    write_csv(folder / "unknown.csv", ("start_s", "end_s", "kind"), sorted(rows))
    write_json(folder / "summary.json", review.summary())
    write_text(folder / "report.html", page)
