"""From a capnogram to reference breaths on the impedance's clock."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np

from vdnet.errors import VdnetError, VdnetWarning, warn
from vdnet.recording import Capnogram, Floats, Recording, Reference, inside, merge_spans, runs
from vdnet.references.capnogram.adaptive import AdaptiveRule
from vdnet.references.capnogram.delay import estimate_delay
from vdnet.references.capnogram.threshold import ThresholdRule
from vdnet.references.capnogram.usable import LONGEST_INSPIRATION_S, longer_than, usable_stretches

MAX_DELAY_S = 60.0
_MARGIN_S = 1.0
"""Left unscored beside missing CO2, where a breath would be seen only in part."""


class Rule(Protocol):
    """A way to find breaths in CO2.

    It is made from all the usable CO2 of a recording, its rate in Hz, and whether it is in mmHg.
    """

    def find_dips(self, co2: Floats) -> Floats:
        """Return the samples at which each inspiration starts and ends, in CO2 with no gaps."""

    def no_co2_level(self) -> float:
        """Return the level under which there is no exhaled CO2."""


RULES: dict[str, Callable[[Floats, float, bool], Rule]] = {
    "adaptive": AdaptiveRule,
    "paper": ThresholdRule,
}


def annotate(
    source: Recording | Capnogram,
    *,
    delay_s: float | Literal["auto"] = "auto",
    rule: str = "adaptive",
) -> Reference:
    """Find reference breaths in a capnogram, on the clock of the impedance.

    Args:
        source: A recording with CO2, or the CO2 alone.
        delay_s: How many seconds the CO2 is late. "auto" estimates that from the impedance, and
            warns if it cannot, or if several delays fit.
        rule: "adaptive", or "paper" for the 3 mmHg threshold of Leturiondo et al.

    Returns:
        The breaths. Time with no usable CO2 is unscored.
    """
    breaths = find_breaths(source, rule)
    return remove_delay(breaths, choose_delay(source, breaths, delay_s), source)


def check_options(rule: str, delay_s: float | str) -> None:
    """Refuse an unknown rule, or a delay that is neither "auto" nor a plausible number."""
    if rule not in RULES:
        raise VdnetError(f"There is no rule '{rule}'. Choose from: {', '.join(RULES)}.")
    if delay_s != "auto":
        _parse_delay(delay_s)


def _parse_delay(delay_s: float | str) -> float:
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
    """Find the breaths and unscored stretches in a capnogram, with its delay still in them."""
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
            dips.append(first + detector.find_dips(co2[first:end]))
            low = runs(co2[first:end] < detector.no_co2_level())
            unknown.append(first + longer_than(low, LONGEST_INSPIRATION_S * fs))
    onset_s, peak_s = capnogram.start_s + np.concatenate(dips).T / fs
    too_long = peak_s - onset_s > LONGEST_INSPIRATION_S
    spans_s = np.r_[
        capnogram.start_s + np.concatenate(unknown) / fs, np.c_[onset_s, peak_s][too_long]
    ]
    unscored_s = merge_spans(spans_s + np.array([-_MARGIN_S, _MARGIN_S]))
    breaths = Reference(peak_s, onset_s, unscored_s).select(~inside(peak_s, unscored_s))
    if not len(breaths):
        warn(f"{_name(source)}: the capnogram shows no breath, so nothing is scored against it.")
        return Reference(breaths.peak_s, breaths.inspiration_s, np.array([[-np.inf, np.inf]]))
    return breaths


def choose_delay(source: Recording | Capnogram, breaths: Reference, delay_s: float | str) -> float:
    """Return the given delay, or for "auto" the estimate. Warn if that is missing or ambiguous."""
    if delay_s != "auto":
        return _parse_delay(delay_s)
    advice = "Give it with --delay, or as delay_s in a manifest."
    delay = estimate_delay(source, breaths) if isinstance(source, Recording) else None
    if delay is None:
        cause = "does not follow its breaths" if isinstance(source, Recording) else "is missing"
        if len(breaths):
            warn(
                f"{_name(source)}: the capnogram's delay is unknown, since the impedance {cause}, "
                f"and is left in; sidestream CO2 is about 3 s late. {advice}"
            )
        return 0.0
    if delay.rivals_s:
        rivals = " or ".join(f"{rival_s:.2f}" for rival_s in delay.rivals_s)
        warn(
            f"{_name(source)}: breathing is so regular that the capnogram's delay is ambiguous by "
            f"a whole breath: {delay.seconds:.2f} s is used, but {rivals} s fits as well. {advice}"
        )
    return delay.seconds


def unambiguous_delay_s(recording: Recording) -> float:
    """Return the capnogram's delay if the impedance shows exactly one, and otherwise 0."""
    with warnings.catch_warnings():  # They are about scoring, and these breaths only align a plot.
        warnings.simplefilter("ignore", VdnetWarning)
        breaths = find_breaths(recording, "adaptive")
    delay = estimate_delay(recording, breaths)
    return 0.0 if delay is None or delay.rivals_s else delay.seconds


def remove_delay(breaths: Reference, delay_s: float, source: Recording | Capnogram) -> Reference:
    """Move breaths earlier by `delay_s`, and crop them to the time that `source` covers."""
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
    """Return a recording's capnogram, or `source` itself if it is one."""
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
