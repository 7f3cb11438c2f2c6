"""Pictures to check a reference by: its breaths on their signals, and how every offset scores."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from vdnet.data.references.capnogram import capnogram_of
from vdnet.data.references.impedance import breathing_band
from vdnet.data.references.offset import RIVAL_SHARE, OffsetFit
from vdnet.recording import Capnogram, Floats, Recording, Reference
from vdnet.runtime.storage import atomic

_STRIP_S = 60.0
_IMPEDANCE_COLOUR, _CO2_COLOUR = "#d55e00", "#0072b2"
_RAW_COLOUR, _USED_COLOUR, _RIVAL_COLOUR = "#bbbbbb", "#009e73", "#cc3311"
_BREATH_COLOUR, _UNSCORED_COLOUR = "#009e73", "#999999"
_STRIPS_A_PAGE = 8

Trace = tuple[Floats, Floats]
"""Times and values."""


def _save_strips(
    path: Path,
    shown_s: Floats,
    draw_strip: Callable[[Axes, float], None],
    title: str,
    legend: str,
    draw_top: Callable[[Axes], None] | None = None,
) -> None:
    """Write every strip to a PDF, or one page of strips, spread evenly, to any other format.

    Each minute that has one of the times `shown_s` gets a strip, which `draw_strip` draws from its
    start. Above the strips of each page stand `title`, `legend` and the panel of `draw_top`.
    """
    starts_s = np.unique(shown_s // _STRIP_S) * _STRIP_S

    def page(strips_s: Floats, note: str = "") -> Figure:
        rows = len(strips_s) + (1 if draw_top else 0)
        figure = Figure(figsize=(12, 1.0 + 1.35 * rows), layout="constrained")
        grid = list(figure.subplots(rows, squeeze=False)[:, 0])
        if draw_top:
            draw_top(grid.pop(0))
        for axes, start_s in zip(grid, strips_s, strict=True):
            draw_strip(axes, start_s)
        grid[-1].set_xlabel("Time (s)")
        figure.suptitle(f"{title}{note}\n{legend}", parse_math=False, wrap=True)
        return figure

    with atomic(path) as scratch:
        if path.suffix.lower() == ".pdf":
            with PdfPages(scratch) as pages:
                for first in range(0, len(starts_s), _STRIPS_A_PAGE):
                    pages.savefig(page(starts_s[first : first + _STRIPS_A_PAGE]))
        elif len(starts_s) <= _STRIPS_A_PAGE:
            page(starts_s).savefig(scratch, dpi=110)
        else:
            picks = np.linspace(0, len(starts_s) - 1, _STRIPS_A_PAGE).round().astype(int)
            note = f" ({len(picks)} of {len(starts_s)} minutes; a .pdf has all)"
            page(starts_s[picks], note).savefig(scratch, dpi=110)


def _draw_trace(axes: Axes, start_s: float, trace: Trace, colour: str, width: float) -> None:
    """Draw the part of a trace in the strip that starts at `start_s`."""
    first, end = np.searchsorted(trace[0], [start_s, start_s + _STRIP_S])
    axes.plot(trace[0][first:end], trace[1][first:end], color=colour, linewidth=width)


def _draw_breaths(axes: Axes, start_s: float, reference: Reference) -> None:
    """Set up a strip, and shade its inspirations and its unscored time."""
    onset_s = reference.peak_s - 0.1 if reference.inspiration_s is None else reference.inspiration_s
    shaded = {
        _BREATH_COLOUR: np.c_[onset_s, reference.peak_s],
        _UNSCORED_COLOUR: reference.unscored_s,
    }
    for colour, spans_s in shaded.items():
        spans_s = np.clip(spans_s, start_s, start_s + _STRIP_S)
        for span_s in spans_s[spans_s[:, 1] > spans_s[:, 0]]:
            axes.axvspan(*span_s, color=colour, alpha=0.25, linewidth=0)
    axes.set_xlim(start_s, start_s + _STRIP_S)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")


def plot_reference(
    path: Path, source: Recording | Capnogram, reference: Reference, delay_s: float, title: str
) -> None:
    """Write every minute that has CO2 to a PDF, or minutes spread evenly to any other format."""
    capnogram = capnogram_of(source)
    time_s = capnogram.start_s - delay_s + np.arange(len(capnogram.co2)) / capnogram.fs
    impedance = breathing_band(source) if isinstance(source, Recording) else None

    def draw_strip(axes: Axes, start_s: float) -> None:
        _draw_breaths(axes, start_s, reference)
        _draw_trace(axes, start_s, (time_s, capnogram.co2), _CO2_COLOUR, 1.0)
        axes.set_ylabel(f"CO2 ({capnogram.unit or 'no unit'})", color=_CO2_COLOUR)
        if impedance is not None:
            twin = axes.twinx()
            _draw_trace(twin, start_s, impedance, _IMPEDANCE_COLOUR, 0.8)
            twin.set_yticks([])

    shown_s = time_s[np.isfinite(capnogram.co2) & (time_s >= source.start_s)]
    title = f"{title}: {len(reference)} breaths, CO2 moved {delay_s:.2f} s earlier"
    orange = "" if impedance is None else "orange: filtered impedance; "
    legend = f"blue: CO2; {orange}green: inspiration; grey: not scored"
    _save_strips(path, shown_s if len(shown_s) else time_s[:1], draw_strip, title, legend)


def plot_offset(
    path: Path,
    recording: Recording,
    log: Reference,
    fit: OffsetFit,
    given_s: float | None,
    title: str,
) -> None:
    """Draw the score of every offset, and a log's breaths on the impedance.

    `log` is on its own clock. It is drawn at the offset `given_s`, or else at the best of `fit`.
    """
    placed = fit.place(log) if given_s is None else log.shifted(given_s)
    if given_s is not None:
        verdict = f"offset {given_s:g} s, as given"
    elif fit.unclear_because:
        verdict = f"NOT ACCEPTED, since {fit.unclear_because}"
    else:
        verdict = str(fit)
    slow = breathing_band(recording)
    time_s = recording.start_s + np.arange(len(recording.impedance)) / recording.fs

    def draw_strip(axes: Axes, start_s: float) -> None:
        _draw_breaths(axes, start_s, placed)
        raw = axes.twinx()
        _draw_trace(raw, start_s, (time_s, recording.impedance), _RAW_COLOUR, 0.4)
        raw.set_yticks([])
        axes.set_zorder(1)
        axes.patch.set_visible(False)
        _draw_trace(axes, start_s, slow, _IMPEDANCE_COLOUR, 1.2)
        axes.set_ylabel("Ω" if recording.unit else "no unit")

    peak_s = placed.peak_s
    shown_s = peak_s[(peak_s >= recording.start_s) & (peak_s < recording.end_s)]
    legend = (
        "orange: filtered impedance; light grey: raw; green: inspiration; grey band: not scored"
    )
    _save_strips(
        path,
        shown_s if len(shown_s) else time_s[:1],
        draw_strip,
        f"{title}: {verdict}",
        legend,
        draw_top=(lambda axes: _draw_scores(axes, fit, given_s)) if len(fit.scores) else None,
    )


def _draw_scores(axes: Axes, fit: OffsetFit, given_s: float | None) -> None:
    axes.plot(fit.offsets_s, fit.scores, color="#0072b2", linewidth=0.5)
    axes.axhline(RIVAL_SHARE, color=_RIVAL_COLOUR, linestyle=":", linewidth=1)
    for name, offset_s, colour in (
        ("best", fit.offset_s, _USED_COLOUR),
        ("next best", fit.rival_s, _RIVAL_COLOUR),
    ):
        score = np.interp(offset_s, fit.offsets_s, fit.scores)
        axes.plot(offset_s, score, "o", color=colour, label=f"{name}: {offset_s:.1f} s")
    if given_s is not None:
        axes.axvline(given_s, color="black", linewidth=0.8, label=f"given: {given_s:g} s")
    axes.set(xlabel="Offset: seconds added to the log's times", ylabel="Fit", ylim=(0, 1.1))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.margins(x=0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
