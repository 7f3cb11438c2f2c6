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

STRIP_S = 60.0
IMPEDANCE_COLOUR, _CO2_COLOUR = "#d55e00", "#0072b2"
_RAW_COLOUR, _USED_COLOUR, _RIVAL_COLOUR = "#bbbbbb", "#009e73", "#cc3311"
_BREATH_COLOUR, _UNSCORED_COLOUR = "#009e73", "#999999"
_STRIPS_A_PAGE = 8

Trace = tuple[Floats, Floats]
"""Times and values."""


def save_strips(
    path: Path,
    shown_s: Floats,
    draw_strip: Callable[[Axes, float], None],
    title: str,
    legend: str,
    draw_top: Callable[[Axes], None] | None = None,
) -> None:
    """Write every strip to a PDF, or one page of strips, spread evenly, to any other format.

    Args:
        path: The file, whose suffix gives the format.
        shown_s: The times to show. Each minute that has one of them gets a strip.
        draw_strip: Draws the strip that starts at a time.
        title: The first line of each page.
        legend: The second line, which explains the colours.
        draw_top: Draws a panel above the strips of each page.
    """
    starts_s = np.unique(shown_s // STRIP_S) * STRIP_S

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


def crop_to_strip(trace: Trace, start_s: float) -> Trace:
    """Return the part of a trace in the strip that starts at `start_s`."""
    first, end = np.searchsorted(trace[0], [start_s, start_s + STRIP_S])
    return trace[0][first:end], trace[1][first:end]


def draw_breaths(axes: Axes, start_s: float, reference: Reference) -> None:
    """Set up a strip, and shade its inspirations and its unscored time."""
    onset_s = reference.peak_s - 0.1 if reference.inspiration_s is None else reference.inspiration_s
    shaded = {
        _BREATH_COLOUR: np.c_[onset_s, reference.peak_s],
        _UNSCORED_COLOUR: reference.unscored_s,
    }
    for colour, spans_s in shaded.items():
        spans_s = np.clip(spans_s, start_s, start_s + STRIP_S)
        for span_s in spans_s[spans_s[:, 1] > spans_s[:, 0]]:
            axes.axvspan(*span_s, color=colour, alpha=0.25, linewidth=0)
    axes.set_xlim(start_s, start_s + STRIP_S)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")


def plot_reference(
    path: Path, source: Recording | Capnogram, reference: Reference, delay_s: float, title: str
) -> None:
    """Write every minute that has CO2 to a PDF, or minutes spread evenly to any other format."""
    capnogram = capnogram_of(source)
    time_s = capnogram.start_s - delay_s + np.arange(len(capnogram.co2)) / capnogram.fs
    impedance = breathing_band(source) if isinstance(source, Recording) else None

    def draw_strip(axes: Axes, start_s: float) -> None:
        draw_breaths(axes, start_s, reference)
        axes.plot(
            *crop_to_strip((time_s, capnogram.co2), start_s), color=_CO2_COLOUR, linewidth=1.0
        )
        axes.set_ylabel(f"CO2 ({capnogram.unit or 'no unit'})", color=_CO2_COLOUR)
        if impedance is not None:
            twin = axes.twinx()
            twin.plot(*crop_to_strip(impedance, start_s), color=IMPEDANCE_COLOUR, linewidth=0.8)
            twin.set_yticks([])

    shown_s = time_s[np.isfinite(capnogram.co2) & (time_s >= source.start_s)]
    title = f"{title}: {len(reference)} breaths, CO2 moved {delay_s:.2f} s earlier"
    orange = "" if impedance is None else "orange: filtered impedance; "
    legend = f"blue: CO2; {orange}green: inspiration; grey: not scored"
    save_strips(path, shown_s if len(shown_s) else time_s[:1], draw_strip, title, legend)


def plot_offset(
    path: Path,
    recording: Recording,
    log: Reference,
    fit: OffsetFit,
    given_s: float | None,
    title: str,
) -> None:
    """Draw the score of every offset, and a log's breaths on the impedance.

    Args:
        path: The picture to write.
        recording: The recording.
        log: The breaths, on the log's clock.
        fit: The result of `fit_offset`.
        given_s: The offset to draw the breaths at. By default, the one that fits best.
        title: The start of the title.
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
        draw_breaths(axes, start_s, placed)
        raw = axes.twinx()
        raw.plot(
            *crop_to_strip((time_s, recording.impedance), start_s), color=_RAW_COLOUR, linewidth=0.4
        )
        raw.set_yticks([])
        axes.set_zorder(1)
        axes.patch.set_visible(False)
        axes.plot(*crop_to_strip(slow, start_s), color=IMPEDANCE_COLOUR, linewidth=1.2)
        axes.set_ylabel("Ω" if recording.unit else "no unit")

    shown_s = placed.peak_s[
        (placed.peak_s >= recording.start_s) & (placed.peak_s < recording.end_s)
    ]
    legend = (
        "orange: filtered impedance; light grey: raw; green: inspiration; grey band: not scored"
    )
    save_strips(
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
