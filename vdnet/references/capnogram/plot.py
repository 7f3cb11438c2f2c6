"""A picture to check a reference by: CO2, impedance and the breaths."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from vdnet.recording import Capnogram, Recording, Reference
from vdnet.references.capnogram.reference import capnogram_of
from vdnet.references.impedance import breathing_band
from vdnet.references.strips import (
    IMPEDANCE_COLOUR,
    STRIP_S,
    crop_to_strip,
    draw_breaths,
    save_strips,
)

_CO2_COLOUR = "#0072b2"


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
    starts_s = np.unique((shown_s if len(shown_s) else time_s[:1]) // STRIP_S) * STRIP_S
    title = f"{title}: {len(reference)} breaths, CO2 moved {delay_s:.2f} s earlier"
    orange = "" if impedance is None else "orange: filtered impedance; "
    legend = f"blue: CO2; {orange}green: inspiration; grey: not scored"
    save_strips(path, starts_s, draw_strip, title, legend)
