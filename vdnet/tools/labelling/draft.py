"""The labels that the editor starts from, and the opinions that it shows beside them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdnet.data.references.capnogram import choose_delay, find_breaths, remove_delay
from vdnet.detector.detection import Detection, cannot_tell_spans
from vdnet.errors import warn
from vdnet.recording import Capnogram, Recording, Reference, inside, merge_spans


@dataclass(frozen=True, eq=False)
class Draft:
    """Everything that the editor knows about one recording.

    Args:
        source: The recording, or its CO2 where it has no impedance.
        reference: The labels to start from.
        delay_s: How late the CO2 is.
        co2_breaths: The capnogram's breaths, on its own late clock.
        flow_log: A flow monitor's breaths, on the recording's clock.
        detection: What a detector found. It is None in blind labelling.
    """

    source: Recording | Capnogram
    reference: Reference
    delay_s: float
    co2_breaths: Reference | None
    flow_log: Reference | None
    detection: Detection | None


def make_draft(
    source: Recording | Capnogram,
    rule: str,
    delay: float | str,
    *,
    earlier: Reference | None = None,
    flow_log: Reference | None = None,
    detection: Detection | None = None,
) -> Draft:
    """Choose the labels to start from: earlier labels, else the flow log, CO2 or detection.

    Args:
        source: The recording, or its CO2 where it has no impedance.
        rule: How breaths are found in the CO2.
        delay: How late the CO2 is, in seconds, or "auto".
        earlier: Labels that the recording has already.
        flow_log: A flow monitor's breaths, on the recording's clock.
        detection: What a detector found, or None in blind labelling.
    """
    co2_breaths, delay_s = None, 0.0
    if isinstance(source, Capnogram) or source.capnogram is not None:
        co2_breaths = find_breaths(source, rule)
        delay_s = choose_delay(source, co2_breaths, delay)
    if earlier is not None:
        reference = earlier
    elif flow_log is not None:
        reference = flow_log
    elif co2_breaths is not None and (len(co2_breaths) or detection is None):
        reference = remove_delay(co2_breaths, delay_s, source)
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
