"""From a capnogram to reference breaths on the impedance's clock."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np

from vdnet.errors import VdnetError, warn
from vdnet.recording import Capnogram, Floats, Recording, Reference, inside, merge_spans, runs
from vdnet.references.capnogram.adaptive import AdaptiveRule
from vdnet.references.capnogram.delay import estimate_delay
from vdnet.references.capnogram.threshold import ThresholdRule
from vdnet.references.capnogram.usable import LONGEST_INSPIRATION_S, longer_than, usable_stretches

MAX_DELAY_S = 60.0
_MARGIN_S = 1.0
"""Left unscored beside missing CO2, where a breath would be seen only in part."""


class Rule(Protocol):
    def dips(self, co2: Floats) -> Floats: ...

    def floor(self) -> float: ...


RULES: dict[str, Callable[[Floats, float, bool], Rule]] = {
    "adaptive": AdaptiveRule,
    "paper": ThresholdRule,
}
"""Each is made from all the usable CO2, its rate, and whether it is in mmHg."""


def annotate(
    source: Recording | Capnogram,
    *,
    delay_s: float | Literal["auto"] = "auto",
    rule: str = "adaptive",
) -> Reference:
    """The breaths that the capnogram shows, moved `delay_s` earlier.

    "auto" estimates the delay against the impedance, and warns where that fails or is ambiguous.
    `rule` is "adaptive", or "paper" for the 3 mmHg threshold of Leturiondo et al.
    """
    breaths = find_breaths(source, rule)
    return undelayed(breaths, settle_delay(source, breaths, delay_s), source)


def check_options(rule: str, delay_s: float | str) -> None:
    if rule not in RULES:
        raise VdnetError(f"There is no rule '{rule}'. Choose from: {', '.join(RULES)}.")
    if delay_s != "auto":
        _given_delay(delay_s)


def _given_delay(delay_s: float | str) -> float:
    try:
        seconds = float(delay_s)
    except (TypeError, ValueError):
        seconds = math.nan
    if not abs(seconds) <= MAX_DELAY_S:
        raise VdnetError(
            f"The delay must be 'auto' or up to {MAX_DELAY_S:g} seconds, not '{delay_s}'."
        )
    return seconds


def find_breaths(source: Recording | Capnogram, rule: str) -> Reference:
    """Breaths and unscored stretches on the capnogram's own, late, clock."""
    capnogram = capnogram_of(source)
    check_options(rule, "auto")
    fs, calibrated = capnogram.fs, capnogram.unit == "mmHg"
    if RULES[rule] is ThresholdRule and not calibrated:
        warn(f"{_name(source)}: the CO2 has no unit, and the paper's rule takes it as mmHg.")
    co2, stretches = usable_stretches(capnogram)
    dips = [np.empty((0, 2))]
    # The rows alternate between the end of one stretch and the start of the next.
    unknown = [np.r_[-np.inf, stretches.reshape(-1), np.inf].reshape(-1, 2)]
    if len(stretches):
        detector = RULES[rule](np.concatenate([co2[a:b] for a, b in stretches]), fs, calibrated)
        for first, end in stretches:
            dips.append(first + detector.dips(co2[first:end]))
            low = runs(co2[first:end] < detector.floor())
            unknown.append(first + longer_than(low, LONGEST_INSPIRATION_S * fs))
    onset_s, peak_s = capnogram.start_s + np.concatenate(dips).T / fs
    endless = peak_s - onset_s > LONGEST_INSPIRATION_S
    spans_s = np.r_[
        capnogram.start_s + np.concatenate(unknown) / fs, np.c_[onset_s, peak_s][endless]
    ]
    unscored_s = merge_spans(spans_s + np.array([-_MARGIN_S, _MARGIN_S]))
    breaths = Reference(peak_s, onset_s, unscored_s).select(~inside(peak_s, unscored_s))
    if not len(breaths):
        warn(f"{_name(source)}: the capnogram shows no breath, so nothing is scored against it.")
        return Reference(breaths.peak_s, breaths.inspiration_s, np.array([[-np.inf, np.inf]]))
    return breaths


def settle_delay(source: Recording | Capnogram, breaths: Reference, delay_s: float | str) -> float:
    """The delay to remove: the one given, or else the estimate, with a warning if in doubt."""
    if delay_s != "auto":
        return _given_delay(delay_s)
    cure = "Give it with --delay, or as delay_s in a manifest."
    delay = estimate_delay(source, breaths) if isinstance(source, Recording) else None
    if delay is None:
        cause = "does not follow its breaths" if isinstance(source, Recording) else "is missing"
        if len(breaths):
            warn(
                f"{_name(source)}: the capnogram's delay is unknown, since the impedance {cause}, "
                f"and is left in; sidestream CO2 is about 3 s late. {cure}"
            )
        return 0.0
    if delay.rivals_s:
        rivals = " or ".join(f"{rival_s:.2f}" for rival_s in delay.rivals_s)
        warn(
            f"{_name(source)}: breathing is so regular that the capnogram's delay is ambiguous by "
            f"a whole breath: {delay.seconds:.2f} s is used, but {rivals} s fits as well. {cure}"
        )
    return delay.seconds


def unambiguous_delay_s(recording: Recording) -> float:
    """Return the capnogram's delay if the impedance shows exactly one, and otherwise 0."""
    delay = estimate_delay(recording, find_breaths(recording, "adaptive"))
    return 0.0 if delay is None or delay.rivals_s else delay.seconds


def undelayed(breaths: Reference, delay_s: float, source: Recording | Capnogram) -> Reference:
    """`breaths` moved earlier, with unscored stretches cut to the time that `source` covers."""
    capnogram = capnogram_of(source)
    first_s = capnogram.start_s - delay_s
    last_s = first_s + len(capnogram.co2) / capnogram.fs
    if isinstance(source, Recording):
        first_s, last_s = source.start_s, source.end_s
    peak_s = breaths.peak_s - delay_s
    onset_s = None if breaths.inspiration_s is None else breaths.inspiration_s - delay_s
    unscored_s = merge_spans(np.clip(breaths.unscored_s - delay_s, first_s, last_s))
    moved = Reference(peak_s, onset_s, unscored_s, "capnogram")
    return moved.select((peak_s >= first_s) & (peak_s <= last_s))


def capnogram_of(source: Recording | Capnogram) -> Capnogram:
    if not isinstance(source, Recording | Capnogram):
        raise VdnetError("annotate takes a Recording or a Capnogram. Open a file with vdnet.read.")
    capnogram = source.capnogram if isinstance(source, Recording) else source
    if capnogram is None:
        raise VdnetError(
            f"{_name(source)}: its CO2 channel is missing or empty. Name one with co2_channel."
        )
    return capnogram


def _name(source: Recording | Capnogram) -> str:
    return source.name if isinstance(source, Recording) else "CO2"
