"""From a capnogram to reference breaths on the impedance's clock."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from vdnet.data.references.capnogram_rules import (
    LONGEST_INSPIRATION_S,
    AdaptiveRule,
    ThresholdRule,
    longer_than,
    usable_stretches,
)
from vdnet.data.references.impedance import FS_HZ, breathing_band, is_significantly_positive
from vdnet.errors import VdnetError, VdnetWarning, warn
from vdnet.recording import Capnogram, Floats, Recording, Reference, crop, inside, merge_spans, runs

RULES: dict[str, type[AdaptiveRule | ThresholdRule]] = {
    "adaptive": AdaptiveRule,
    "paper": ThresholdRule,
}
MAX_DELAY_S = 60.0
_MARGIN_S = 1.0
"""Left unscored beside missing CO2, where a breath would be seen only in part."""
TYPICAL_DELAY_S = 3.3
"""The median sidestream delay in the cohort of Jaureguibeitia et al. 2020."""

_DELAYS_S = np.arange(-1.5, 9.0, 0.02)
_SCALE_S = 30.0
_MIN_BREATHS = 4
_MAX_BREATHS = 5000
_MIN_STANDARD_ERRORS = 4.0
"""Standard errors by which a shift must beat no rise at all, and its rivals."""
_RIVAL_SHARE = 0.9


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
            low = runs(co2[first:end] < detector.no_co2_level)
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
    delays_s = _plausible_delays_s(source, breaths) if isinstance(source, Recording) else []
    if not delays_s:
        cause = "does not follow its breaths" if isinstance(source, Recording) else "is missing"
        if len(breaths):
            warn(
                f"{_name(source)}: the capnogram's delay is unknown, since the impedance {cause}, "
                f"and is left in; sidestream CO2 is about 3 s late. {advice}"
            )
        return 0.0
    if len(delays_s) > 1:
        rivals = " or ".join(f"{rival_s:.2f}" for rival_s in sorted(delays_s[1:]))
        warn(
            f"{_name(source)}: breathing is so regular that the capnogram's delay is ambiguous by "
            f"a whole breath: {delays_s[0]:.2f} s is used, but {rivals} s fits as well. {advice}"
        )
    return delays_s[0]


def unambiguous_delay_s(recording: Recording) -> float:
    """Return the capnogram's delay if the impedance shows exactly one, and otherwise 0."""
    # The warnings are about scoring, and these breaths only align a plot.
    with warnings.catch_warnings(action="ignore", category=VdnetWarning):
        delays_s = _plausible_delays_s(recording, find_breaths(recording, "adaptive"))
    return delays_s[0] if len(delays_s) == 1 else 0.0


def remove_delay(breaths: Reference, delay_s: float, source: Recording | Capnogram) -> Reference:
    """Move breaths earlier by `delay_s`, and crop them to the time that `source` covers."""
    capnogram = capnogram_of(source)
    first_s = capnogram.start_s - delay_s
    last_s = first_s + len(capnogram.co2) / capnogram.fs
    if isinstance(source, Recording):
        first_s, last_s = source.start_s, source.end_s
    return crop(replace(breaths.shifted(-delay_s), origin="capnogram"), first_s, last_s)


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


def _plausible_delays_s(recording: Recording, breaths: Reference) -> list[float]:
    """Estimate how late a capnogram's breaths are, or return [] if the impedance does not show it.

    The delay is the shift at which the impedance rises most during inspirations. Others, whole
    breaths away, may fit about as well. The one nearest to `TYPICAL_DELAY_S` comes first.
    """
    if breaths.inspiration_s is None or len(breaths) < _MIN_BREATHS or recording.duration_s < 10:
        return []
    time_s, wave = _normalised_breathing(recording)
    subsample = slice(None, None, len(breaths) // _MAX_BREATHS + 1)

    def wave_at(times_s: Floats) -> Floats:
        return np.interp(
            times_s[subsample, None] - _DELAYS_S, time_s, wave, left=np.nan, right=np.nan
        )

    rises = wave_at(breaths.peak_s) - wave_at(breaths.inspiration_s)
    rises = rises[~np.isnan(rises).any(axis=1)]
    if len(rises) < _MIN_BREATHS:
        return []
    score = rises.mean(axis=0)
    peaks = find_peaks(score, distance=50)[0]
    if not len(peaks):
        return []
    best = peaks[np.argmax(score[peaks])]
    if not is_significantly_positive(rises[:, best], _MIN_STANDARD_ERRORS):
        return []

    def rivals_best(peak: int) -> bool:
        if score[peak] >= _RIVAL_SHARE * score[best]:
            return True
        is_beaten = is_significantly_positive(rises[:, best] - rises[:, peak], _MIN_STANDARD_ERRORS)
        return is_significantly_positive(rises[:, peak], _MIN_STANDARD_ERRORS) and not is_beaten

    plausible_s = [round(float(_DELAYS_S[peak]), 2) for peak in peaks if rivals_best(peak)]
    return sorted(plausible_s, key=lambda delay_s: abs(delay_s - TYPICAL_DELAY_S))


def _normalised_breathing(recording: Recording) -> tuple[Floats, Floats]:
    """Return the band of breathing on a local scale, so that no glitch outweighs the breaths."""
    time_s, wave = breathing_band(recording)
    power = uniform_filter1d(np.nan_to_num(wave) ** 2, round(_SCALE_S * FS_HZ))
    return time_s, np.clip(wave / np.sqrt(np.maximum(power, 1e-30)), -4, 4)
