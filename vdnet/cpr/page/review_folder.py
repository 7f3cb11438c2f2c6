"""The files of one review."""

from pathlib import Path

import numpy as np

from vdnet.cpr.page.html import render_page
from vdnet.cpr.review import Review
from vdnet.storage import write_csv, write_json, write_text

FILES = (
    "report.html",
    "summary.json",
    "ventilations.csv",
    "compressions.csv",
    "pauses.csv",
    "unknown.csv",
)


def _unknown_rows(review: Review) -> list[tuple[float, float, str]]:
    """List in order of time the spans in which breaths or compressions are unknown, and why."""
    spans_by_kind = {
        "unusable": review.unusable_s,
        "cannot tell": review.cannot_tell_s,
        "pulse or compressions": review.uncertain_s,
        "excluded": review.excluded_s,
    }
    return sorted(
        (start_s, end_s, kind)
        for kind, spans_s in spans_by_kind.items()
        for start_s, end_s in spans_s.round(3)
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
    write_csv(folder / "unknown.csv", ("start_s", "end_s", "kind"), _unknown_rows(review))
    write_json(folder / "summary.json", review.summary())
    write_text(folder / "report.html", page)
