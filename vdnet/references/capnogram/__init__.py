"""Reference ventilations from the capnogram, and the capnogram's delay behind the impedance."""

from vdnet.references.capnogram.delay import Delay, estimate_delay
from vdnet.references.capnogram.reference import RULES, annotate

__all__ = ["RULES", "Delay", "annotate", "estimate_delay"]
