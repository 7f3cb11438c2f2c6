"""The editor's page. It is the same offline and served, and it loads nothing from anywhere."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from vdnet.data.references.capnogram import MAX_DELAY_S
from vdnet.harness.scoring.matching import LATE_S
from vdnet.recording import Capnogram, Recording
from vdnet.runtime.storage import as_json_types
from vdnet.tools.labelling.draft import Draft
from vdnet.tools.labelling.labels import Labels, Span
from vdnet.tools.timeline.traces import (
    co2_trace,
    flow_log_trace,
    impedance_traces,
    plain_traces,
    render_template,
)

_UNSURE_BETWEEN = (0.2, 0.8)
"""With no CO2 to disagree with, candidates of these probabilities are the places to look at."""


def editor_span(draft: Draft) -> Span:
    """Return the span that the editor shows, rounded to milliseconds as its labels are."""
    source = draft.source
    if isinstance(source, Recording):
        start_s, end_s = source.start_s, source.end_s
    else:
        start_s = source.start_s - draft.delay_s
        end_s = start_s + len(source.co2) / source.fs
    return round(start_s, 3), round(end_s, 3)


def _timeline(draft: Draft, labels: Labels) -> dict[str, Any]:
    """Return the data for the page's script. With no detection, none of it is a detector's."""
    source, detection, span_s = draft.source, draft.detection, editor_span(draft)
    capnogram = source.capnogram if isinstance(source, Recording) else source
    timeline: dict[str, Any] = {
        "span": span_s,
        "co2": co2_trace(capnogram, (span_s[0] - MAX_DELAY_S, span_s[1] + MAX_DELAY_S)),
        "co2Breaths": [] if draft.co2_breaths is None else draft.co2_breaths.peak_s.round(3),
        "flowLog": None if draft.flow_log is None else flow_log_trace(draft.flow_log, span_s),
        "late": LATE_S,
        "maxDelay": MAX_DELAY_S,
        "start": labels.model_dump(include={"breaths", "unscored", "checked", "delay", "origin"}),
        "unusable": [],
    }
    if detection is not None:
        unsure = np.digitize(detection.candidates.probability, _UNSURE_BETWEEN) == 1
        timeline |= impedance_traces(detection, span_s)
        timeline["detected"] = detection.peak_s.round(3)
        timeline["unsure"] = detection.candidates.peak_s[unsure].round(3)
        timeline["unusable"] = detection.unusable_s.round(3)
    elif isinstance(source, Recording):
        timeline |= plain_traces(source, span_s)
    return timeline


def _signal_id(source: Recording | Capnogram) -> str:
    """Return a short hash by which a saved CSV names its recording, inverted or not."""
    samples = source.impedance if isinstance(source, Recording) else source.co2
    sizes = np.nan_to_num(np.abs(samples)).astype("<f4")
    return "s" + hashlib.sha256(sizes.tobytes()).hexdigest()[:12]


def render_offline_editor(draft: Draft, title: str, saves_as: str) -> str:
    """Render the editor as one file, which saves by downloading a CSV called `saves_as`."""
    labels = Labels.from_reference(draft.reference, editor_span(draft), draft.delay_s)
    timeline = _timeline(draft, labels)
    # The browser keeps edits under this key, so that no other recording or draft gets them.
    identity = json.dumps(
        as_json_types([timeline.get(key) for key in ("impedance", "co2", "start")])
    )
    timeline |= {"key": hashlib.sha256(identity.encode()).hexdigest(), "savesAs": saves_as}
    timeline["signal"] = _signal_id(draft.source)
    return render_template("vdnet.tools.labelling", "offline.html", timeline, title=title)


def render_served_editor(draft: Draft, labels: Labels, extra: dict[str, Any], **values: Any) -> str:
    """Render the editor of `vdnet label`. `extra` goes to its script, `values` to its HTML."""
    return render_template(
        "vdnet.tools.labelling", "served.html", _timeline(draft, labels) | extra, **values
    )
