"""The picture of a detection."""

from __future__ import annotations

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vdnet.detector.rates import Findings
from vdnet.errors import VdnetError
from vdnet.picture import Picture
from vdnet.recording import Floats, Recording, inside

_ROW_S = 120.0
_MAX_ROWS = 8
_FORMATS = (".png", ".svg", ".pdf", ".jpg")


def check_picture_path(path: Path) -> None:
    """Raise an error unless the path ends in a format that a plot can be saved in."""
    if path.suffix.lower() not in _FORMATS:
        raise VdnetError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}.")


def _visible_trace(signal: Recording, span_s: Floats, unusable_s: Floats) -> tuple[Floats, Floats]:
    """Return the times and samples within `span_s`, with NaN where they are unusable."""
    first, last = np.clip((span_s - signal.start_s) * signal.fs, 0, len(signal.impedance))
    index = np.arange(int(first), int(last))
    times_s = signal.start_s + index / signal.fs
    return times_s, np.where(inside(times_s, unusable_s), np.nan, signal.impedance[index])


def _shade(axes: Axes, spans_s: Floats, colour: str, label: str) -> None:
    bars = [(start_s, end_s - start_s) for start_s, end_s in spans_s]
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, label=label)


def _draw_row(
    raw: Axes, clean: Axes, recording: Recording, detection: Findings, span_s: Floats
) -> None:
    """Draw one span of time: the impedance on `raw`, and the waveform and peaks on `clean`."""
    unusable_s, waveform = detection.unusable_s, detection.waveform
    assert waveform is not None
    raw.plot(*_visible_trace(recording, span_s, unusable_s), color="0.35", linewidth=0.5)
    clean.plot(*_visible_trace(waveform, span_s, unusable_s), color="#0072b2", linewidth=1)
    peak_s = detection.candidates.peak_s
    height = waveform.impedance[np.round((peak_s - waveform.start_s) * waveform.fs).astype(int)]
    shown = inside(peak_s, span_s)
    for keep, marker, colour, size, label in (
        (detection.accepted, "o", "#009e73", 5, "ventilation"),
        (~detection.accepted, "x", "#d55e00", 3.5, "rejected candidate"),
    ):
        points = peak_s[keep & shown], height[keep & shown]
        clean.plot(*points, marker, color=colour, markersize=size, label=label)
    unclear_s = detection.unclear_s((recording.start_s, recording.end_s))
    for axes in (raw, clean):
        y_limits = axes.get_ylim()
        _shade(axes, unusable_s, "0.88", "unusable")
        _shade(axes, unclear_s, "#fbe7bf", "cannot tell")
        axes.set(xlim=tuple(span_s), ylim=y_limits)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False, style="plain")
    unit = " (Ω)" if recording.unit == "ohm" else ""
    raw.set_ylabel(f"Impedance{unit}")
    raw.tick_params(labelbottom=False)
    clean.set_ylabel("Waveform")


def plot_detection(
    recording: Recording, detection: Findings, start_s: float | None, end_s: float | None
) -> Figure:
    """Draw a detection in rows of two minutes, or in eight longer rows if it needs more."""
    start_s = recording.start_s if start_s is None else max(start_s, recording.start_s)
    end_s = recording.end_s if end_s is None else min(end_s, recording.end_s)
    if end_s <= start_s:
        raise VdnetError(
            f"Nothing to plot: {recording.name} runs from {recording.start_s:g} to "
            f"{recording.end_s:g} s."
        )
    rows = min(_MAX_ROWS, max(1, math.ceil((end_s - start_s) / _ROW_S - 0.01)))
    figure = Picture(figsize=(13, 1.2 + 2.6 * rows), layout="constrained")
    axes = figure.subplots(2 * rows, 1)
    for row, span_s in enumerate(pairwise(np.linspace(start_s, end_s, rows + 1))):
        _draw_row(axes[2 * row], axes[2 * row + 1], recording, detection, np.array(span_s))
    axes[-1].set_xlabel("Time (s)")
    count = inside(detection.breaths.peak_s, np.array([start_s, end_s])).sum()
    axes[0].set_title(f"{recording.name}: {count} ventilations", loc="left", parse_math=False)
    legend = axes[1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper right", ncols=4, frameon=False)
    return figure
