"""The delay by which plots move the CO2, so that it lines up with the impedance."""

from vdnet.recording import Recording
from vdnet.references.capnogram.delay import estimate_delay
from vdnet.references.capnogram.reference import find_breaths


def clear_delay_s(recording: Recording) -> float:
    """The capnogram's delay where the impedance shows it beyond doubt, and otherwise 0."""
    delay = estimate_delay(recording, find_breaths(recording, "adaptive"))
    return 0.0 if delay is None or delay.rivals_s else delay.seconds
