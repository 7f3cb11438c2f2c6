"""The editor: the labels that it starts from, and its page, which loads nothing from anywhere."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.io.reader import Reading
from vdnet.data.references import capnogram
from vdnet.detector.detection import Detection, cannot_tell_spans
from vdnet.detector.detector import Detector
from vdnet.errors import warn
from vdnet.harness.scoring.matching import LATE_S
from vdnet.recording import Capnogram, Recording, Reference, inside, merge_spans
from vdnet.runtime.storage import as_json_types
from vdnet.tools.labelling.labels import Labels, Span
from vdnet.tools.timeline import traces

TEMPLATES = "vdnet.tools.labelling"
_UNSURE_BETWEEN = (0.2, 0.8)
"""With no CO2 to disagree with, candidates of these probabilities are the places to look at."""
_EDITED_FIELDS = {"breaths", "unscored", "checked", "delay", "origin", "verdicts"}


@dataclass(frozen=True)
class AnnotationOptions:
    """The options of `annotate` and `label` that apply to every recording.

    Args:
        reading: How to read it.
        rule: How breaths are found in its CO2.
        delay: How late its CO2 is, in seconds, or "auto".
        model: The detector whose opinion the editor shows. By default, the shipped one.
        offset: The seconds to add to its flow log's times, or "auto".
    """

    reading: Reading
    rule: str
    delay: str
    model: Path | None
    offset: str | None = None

    def __post_init__(self) -> None:
        capnogram.check_options(self.rule, self.delay)


@dataclass(frozen=True, eq=False)
class Draft:
    """Everything that the editor knows about one recording.

    Args:
        source: The recording, or its CO2 where it has no impedance.
        reference: The labels to start from.
        delay_s: How late the CO2 is.
        co2_breaths: The capnogram's breaths, on its own late clock. Empty without CO2.
        flow_log: A flow monitor's breaths, on the recording's clock.
        detection: What a detector found. It is None in blind labelling.
    """

    source: Recording | Capnogram
    reference: Reference
    delay_s: float
    co2_breaths: Reference
    flow_log: Reference | None
    detection: Detection | None

    @property
    def span(self) -> Span:
        """The span that the editor shows, rounded to milliseconds as its labels are."""
        if isinstance(self.source, Recording):
            return round(self.source.start_s, 3), round(self.source.end_s, 3)
        start_s = self.source.start_s - self.delay_s
        return round(start_s, 3), round(start_s + len(self.source.co2) / self.source.fs, 3)


def make_draft(
    source: Recording | Capnogram,
    options: AnnotationOptions,
    detector: Detector | None,
    *,
    delay_s: float | None = None,
    earlier: Reference | None = None,
    flow_log: Reference | None = None,
) -> Draft:
    """Choose the labels to start from: earlier labels, else the flow log, CO2 or detection.

    `detector` is None in blind labelling. `delay_s` is how late this recording's CO2 is, if that is
    known, and comes before the delay in `options`. `flow_log` is on the recording's clock.
    """
    detection = detector.detect(source) if detector and isinstance(source, Recording) else None
    delay = options.delay if delay_s is None else delay_s
    has_co2 = isinstance(source, Capnogram) or source.capnogram is not None
    co2_breaths, delay_s = Reference(np.empty(0)), 0.0
    if has_co2:
        co2_breaths = capnogram.find_breaths(source, options.rule)
        delay_s = capnogram.choose_delay(source, co2_breaths, delay)
    if earlier is not None:
        reference = earlier
    elif flow_log is not None:
        reference = flow_log
    elif has_co2 and (len(co2_breaths) or detection is None):
        reference = capnogram.remove_delay(co2_breaths, delay_s, source)
    elif detection is not None:
        warn(
            f"{detection.recording.name} has no CO2 that shows breaths, so its labels start as "
            "the detector's. Until they are corrected, they cannot test a detector."
        )
        reference = _from_detector(detection)
    else:
        reference = Reference(np.empty(0))
    return Draft(source, reference, delay_s, co2_breaths, flow_log, detection)


def _from_detector(detection: Detection) -> Reference:
    """Return the detector's breaths, with the time in which it cannot tell unscored."""
    unscored_s = merge_spans(np.r_[detection.unusable_s, cannot_tell_spans(detection)])
    breaths = Reference(detection.peak_s, detection.start_s, unscored_s, "detector")
    return breaths.select(~inside(breaths.peak_s, unscored_s))


def timeline_data(draft: Draft, labels: Labels) -> dict[str, Any]:
    """Return the data for the page's script. With no detection, none of it is a detector's."""
    source, detection, span_s = draft.source, draft.detection, draft.span
    co2 = source.capnogram if isinstance(source, Recording) else source
    log, co2_breaths, reach_s = draft.flow_log, draft.co2_breaths, capnogram.MAX_DELAY_S
    timeline: dict[str, Any] = {
        "span": span_s,
        "co2": traces.co2_trace(co2, (span_s[0] - reach_s, span_s[1] + reach_s)),
        "co2Breaths": co2_breaths.peak_s.round(3),
        "co2Onsets": np.round(co2_breaths.columns().get("inspiration_s", []), 3),
        # They reach so far beyond the recording that no delay brings an endless one's end into it.
        "co2Gaps": co2_breaths.unscored_s.clip(*np.add(span_s, [-2 * reach_s, 2 * reach_s])),
        "flowLog": None if log is None else traces.flow_log_trace(log, span_s),
        "flowLogGaps": [] if log is None else log.unscored_s.clip(*span_s),
        "late": LATE_S,
        "maxDelay": reach_s,
        "start": labels.model_dump(include=_EDITED_FIELDS | ({"co2"} if labels.co2 else set())),
        "signal": signal_id(source),
        "unusable": [],
    }
    if detection is not None:
        unsure = np.digitize(detection.candidates.probability, _UNSURE_BETWEEN) == 1
        timeline |= traces.impedance_traces(detection, span_s)
        timeline["detected"] = detection.peak_s.round(3)
        timeline["unsure"] = detection.candidates.peak_s[unsure].round(3)
        timeline["unusable"] = detection.unusable_s.round(3)
    elif isinstance(source, Recording):
        timeline |= traces.plain_traces(source, span_s)
    return timeline


def signal_id(source: Recording | Capnogram) -> str:
    """Return a short hash by which saved labels name their recording, inverted or not."""
    samples = source.impedance if isinstance(source, Recording) else source.co2
    sizes = np.nan_to_num(np.abs(samples)).astype("<f4")
    return "s" + hashlib.sha256(sizes.tobytes()).hexdigest()[:12]


def render_offline_editor(draft: Draft, title: str, saves_as: str) -> str:
    """Render the editor as one file, which saves by downloading a CSV called `saves_as`."""
    labels = Labels.from_reference(draft.reference, draft.span, draft.delay_s)
    timeline = timeline_data(draft, labels)
    # The browser keeps edits under this key, so that no other recording or draft gets them.
    identity = json.dumps(
        as_json_types([timeline.get(key) for key in ("impedance", "co2", "start")])
    )
    timeline |= {"key": hashlib.sha256(identity.encode()).hexdigest(), "savesAs": saves_as}
    return traces.render_template(TEMPLATES, "editor.html", timeline, title=title, role=None)
