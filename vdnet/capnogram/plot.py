"""A picture to check a reference by: CO2, impedance and the breaths, in strips of a minute."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from vdnet.capnogram.delay import breathing_band
from vdnet.capnogram.reference import capnogram_of
from vdnet.recording import Capnogram, Floats, Recording, Reference
from vdnet.storage import atomic

_STRIP_S = 60.0
_STRIPS_A_PAGE = 8
_CO2, _IMPEDANCE, _BREATH, _UNSCORED = "#0072b2", "#d55e00", "#009e73", "#999999"

Trace = tuple[Floats, Floats]


def plot_reference(
    path: Path, source: Recording | Capnogram, reference: Reference, delay_s: float, title: str
) -> None:
    """Write every minute that has CO2 to a PDF, or minutes spread evenly to any other format."""
    capnogram = capnogram_of(source)
    co2 = (
        capnogram.start_s - delay_s + np.arange(len(capnogram.co2)) / capnogram.fs,
        capnogram.co2,
    )
    impedance = breathing_band(source) if isinstance(source, Recording) else None
    shown = np.isfinite(co2[1]) & (co2[0] >= source.start_s)
    starts_s = np.unique(co2[0][shown if shown.any() else slice(1)] // _STRIP_S) * _STRIP_S
    title = f"{title}: {len(reference)} breaths, CO2 moved {delay_s:.2f} s earlier"
    unit = f"CO2 ({capnogram.unit or 'no unit'})"

    def page(strips_s: Floats, note: str = "") -> Figure:
        figure = Figure(figsize=(12, 1.0 + 1.35 * len(strips_s)), layout="constrained")
        grid = figure.subplots(len(strips_s), squeeze=False)[:, 0]
        for axes, start_s in zip(grid, strips_s, strict=True):
            _strip(axes, start_s, co2, impedance, reference)
            axes.set_ylabel(unit, color=_CO2)
        grid[-1].set_xlabel("Time (s)")
        key = "orange: filtered impedance; " * (impedance is not None)
        figure.suptitle(
            f"{title}{note}\nblue: CO2; {key}green: inspiration; grey: not scored", parse_math=False
        )
        return figure

    with atomic(path) as scratch:
        if path.suffix.lower() == ".pdf":
            with PdfPages(scratch) as pages:
                for first in range(0, len(starts_s), _STRIPS_A_PAGE):
                    pages.savefig(page(starts_s[first : first + _STRIPS_A_PAGE]))
        else:
            picks = np.unique(np.linspace(0, len(starts_s) - 1, _STRIPS_A_PAGE).round().astype(int))
            note = f" ({len(picks)} of {len(starts_s)} minutes; a .pdf has all)"
            page(starts_s[picks], note * (len(picks) < len(starts_s))).savefig(scratch, dpi=110)


def _strip(
    axes: Axes, start_s: float, co2: Trace, impedance: Trace | None, reference: Reference
) -> None:
    def within(trace: Trace) -> Trace:
        first, end = np.searchsorted(trace[0], [start_s, start_s + _STRIP_S])
        return trace[0][first:end], trace[1][first:end]

    onset_s = reference.peak_s if reference.inspiration_s is None else reference.inspiration_s
    breaths_s = np.c_[onset_s, reference.peak_s]
    for spans_s, colour in ((breaths_s, _BREATH), (reference.unscored_s, _UNSCORED)):
        near = (spans_s[:, 1] > start_s) & (spans_s[:, 0] < start_s + _STRIP_S)
        for span_s in spans_s[near]:
            axes.axvspan(*span_s, color=colour, alpha=0.25, linewidth=0)
    axes.plot(*within(co2), color=_CO2, linewidth=1.0)
    axes.set_xlim(start_s, start_s + _STRIP_S)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    if impedance is not None:
        twin = axes.twinx()
        twin.plot(*within(impedance), color=_IMPEDANCE, linewidth=0.8)
        twin.set_yticks([])
