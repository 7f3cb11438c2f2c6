"""The look that all figures share, and their form as SVG and in a notebook."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vdnet.picture import Picture

WIDTH_IN = 5.2
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#8c6d31")
"""Mostly Okabe and Ito's, which people with colour blindness can tell apart."""


@contextmanager
def style() -> Iterator[None]:
    """Draw in vdnet's style within this context. A dollar sign in a name starts no formula."""
    with matplotlib.rc_context(
        {
            "text.parse_math": False,
            "svg.fonttype": "none",
            "svg.hashsalt": "vdnet",
            "font.size": 9.5,
            "axes.titlesize": 9.5,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.formatter.useoffset": False,
            "legend.frameon": False,
            "figure.constrained_layout.use": True,
        }
    ):
        yield


def colours(names: Iterable[str]) -> dict[str, str]:
    """Give each name a colour, by its position."""
    return {name: COLOURS[index % len(COLOURS)] for index, name in enumerate(names)}


def single_panel(height_in: float = 3.6, width_in: float = WIDTH_IN) -> tuple[Figure, Axes]:
    """Make a figure with one panel."""
    figure = Picture(figsize=(width_in, height_in))
    return figure, figure.subplots()


def panels(names: Sequence[str], *, share: bool) -> tuple[Figure, dict[str, Axes]]:
    """Make a figure with a titled panel for each name, two to a row. They may `share` axes."""
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Picture(figsize=(WIDTH_IN, max(3.6, 0.7 + 1.6 * rows)))
    grid = figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).ravel()
    for spare in grid[len(names) :]:
        spare.remove()
    for axes, name in zip(grid, names, strict=False):
        axes.set_title(name, loc="left")
        axes.tick_params(labelbottom=True)
    return figure, dict(zip(names, grid, strict=False))


def note_if_simulated(figure: Figure, simulated: bool) -> Figure:
    """Mark a figure of simulated data as such, since it may be copied out of its report."""
    if simulated:
        figure.suptitle("Simulated data", x=0.99, ha="right", fontsize=8, color="0.4")
    return figure


def as_svg(figure: Figure, simulated: bool) -> str:
    """Render a figure as SVG, with no date in it, so that a rerun gives the same file."""
    note_if_simulated(figure, simulated)
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": "vdnet"})
    return buffer.getvalue()


def as_data_url(svg: str) -> str:
    """Encode an SVG as the `src` of an image, so that its page needs no other file."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
