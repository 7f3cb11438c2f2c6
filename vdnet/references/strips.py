"""Pictures of reference breaths on their signals, in strips of a minute."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from vdnet.recording import Floats, Reference
from vdnet.storage import atomic

STRIP_S = 60.0
IMPEDANCE_COLOUR = "#d55e00"
_BREATH_COLOUR, _UNSCORED_COLOUR = "#009e73", "#999999"
_STRIPS_A_PAGE = 8

Trace = tuple[Floats, Floats]
"""Times and values."""


def save_strips(
    path: Path,
    starts_s: Floats,
    draw_strip: Callable[[Axes, float], None],
    title: str,
    legend: str,
    draw_top: Callable[[Axes], None] | None = None,
) -> None:
    """Write every strip to a PDF, or one page of strips, spread evenly, to any other format.

    Args:
        path: The file, whose suffix gives the format.
        starts_s: When each strip starts.
        draw_strip: Draws the strip that starts at a time.
        title: The first line of each page.
        legend: The second line, which explains the colours.
        draw_top: Draws a panel above the strips of each page.
    """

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
