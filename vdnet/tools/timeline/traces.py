"""Encoding signals for the timeline's script, and rendering a page that needs no network.

A trace is a dictionary with the `start` and `fs` of a signal, and its `values` in base64.
"""

from __future__ import annotations

import base64
import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment

from vdnet.data.references.capnogram_rules import usable_stretches
from vdnet.detector.detection import Detection
from vdnet.frontend.faults import find_faults
from vdnet.frontend.filters import zero_phase
from vdnet.harness.report.rendering import template_environment
from vdnet.recording import Capnogram, Floats, Recording, Reference, inside, no_spans
from vdnet.runtime.storage import as_json_types
from vdnet.tools.timeline.clock import format_duration, format_time
from vdnet.version import __version__

Span = tuple[float, float]

_IMPEDANCE_HZ, _CO2_HZ, _WAVEFORM_HZ = 64.0, 25.0, 13.0
_FLOW_LOG_HZ = 10.0
_LOWPASS_HZ = 0.7
"""Above the rate of breathing and well below that of compressions."""
_FULL_DETAIL_S = 4 * 3600.0
"""A longer timeline is drawn at a third of these rates."""


def as_base64(values: Floats) -> str:
    """Encode numbers as base64 text of 32-bit floats."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode("ascii")


def _trace(
    span_s: Span, samples: Floats, fs: float, start_s: float, max_hz: float, blank_s: Floats
) -> dict[str, Any]:
    """Encode a span of a signal, averaged down to `max_hz` or less, with NaN in `blank_s`."""
    if span_s[1] - span_s[0] > _FULL_DETAIL_S:
        max_hz /= 3
    step = math.ceil(fs / max_hz)
    first, last = (max(math.ceil((t - start_s) * fs), 0) for t in span_s)
    part = samples[first:last]
    part = part[: len(part) // step * step].reshape(-1, step).mean(axis=1)
    start_s += (first + (step - 1) / 2) / fs
    part[inside(start_s + np.arange(len(part)) * step / fs, blank_s) | np.isinf(part)] = np.nan
    return {"start": start_s, "fs": fs / step, "values": as_base64(part)}


def _recording_trace(
    recording: Recording, span_s: Span, max_hz: float, blank_s: Floats
) -> dict[str, Any]:
    trace = _trace(span_s, recording.impedance, recording.fs, recording.start_s, max_hz, blank_s)
    return trace | {"unit": recording.unit or "no unit"}


def impedance_traces(detection: Detection, span_s: Span) -> dict[str, Any]:
    """Encode the impedance, and the detector's waveform with the size of a usual breath."""
    unusable_s, amplitude = detection.unusable_s, detection.amplitude
    waveform = _recording_trace(detection.waveform, span_s, _WAVEFORM_HZ, unusable_s)
    return {
        "impedance": _recording_trace(detection.recording, span_s, _IMPEDANCE_HZ, unusable_s),
        "waveform": waveform | {"breath": np.median(amplitude) if len(amplitude) else 0},
    }


def plain_traces(recording: Recording, span_s: Span) -> dict[str, Any]:
    """Encode the impedance, its low-pass and its unusable spans, without using a detector."""
    faults = find_faults(recording)
    smooth = np.full(len(recording.impedance), np.nan)
    for first, last in faults.usable:
        part = faults.samples[first:last]
        smooth[first:last] = zero_phase(part, "lowpass", _LOWPASS_HZ, recording.fs)
    smoothed = replace(recording, impedance=smooth)
    lowpass = _recording_trace(smoothed, span_s, _WAVEFORM_HZ, no_spans())
    return {
        "impedance": _recording_trace(recording, span_s, _IMPEDANCE_HZ, faults.unusable_s),
        "lowpass": lowpass | {"cutoff": _LOWPASS_HZ},
        "unusable": faults.unusable_s.round(3),
    }


def flow_log_trace(log: Reference, span_s: Span) -> dict[str, Any]:
    """Encode a flow log as a bar for each inspiration, as high as its volume."""
    time_s = np.arange(*span_s, 1 / _FLOW_LOG_HZ)
    onset_s = log.peak_s - 1 if log.inspiration_s is None else log.inspiration_s
    volumes = np.ones(len(log)) if log.tidal_ml is None else log.tidal_ml
    bars = np.zeros(len(time_s))
    firsts, lasts = time_s.searchsorted(onset_s), time_s.searchsorted(log.peak_s)
    for first, last, volume in zip(firsts, lasts, volumes, strict=True):
        bars[first:last] = volume
    trace = _trace(span_s, bars, _FLOW_LOG_HZ, span_s[0], _FLOW_LOG_HZ, log.unscored_s)
    unit = "no volumes" if log.tidal_ml is None else "ml"
    return trace | {"unit": unit, "covers": (0, 1), "peaks": log.peak_s.round(3)}


def co2_trace(capnogram: Capnogram | None, span_s: Span) -> dict[str, Any] | None:
    """Encode the CO2 on its delayed clock, with axis `limits` that ignore glitches."""
    if capnogram is None or not np.isfinite(capnogram.co2).any():
        return None
    co2, stretches = usable_stretches(capnogram)
    usable = np.concatenate([co2[a:b] for a, b in stretches]) if len(stretches) else co2
    low, high = np.percentile(usable[np.isfinite(usable)], [2, 98])
    margin = 0.25 * (high - low)
    calibrated = capnogram.unit == "mmHg"
    limits = (0.0, max(high + margin, 10)) if calibrated else (low - margin, high + margin)
    trace = _trace(span_s, capnogram.co2, capnogram.fs, capnogram.start_s, _CO2_HZ, no_spans())
    covers = {"covers": (0, 10)} if calibrated else {}
    return {**trace, **covers, "limits": limits, "unit": capnogram.unit or "no unit"}


@cache
def _templates(package: str) -> Environment:
    environment = template_environment(package, "vdnet.tools.timeline", trim=False)
    environment.filters |= {"clock": format_time, "duration": format_duration}
    return environment


def render_template(package: str, template: str, timeline: dict[str, Any], **values: Any) -> str:
    """Render a page from the `templates` folder of `package`. It may include the timeline's.

    `timeline` goes to the page's script, and `values` to its HTML.
    """
    page = _templates(package).get_template(template)
    return page.render(timeline=as_json_types(timeline), version=__version__, **values)
