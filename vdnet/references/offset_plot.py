"""A picture to check an offset by: how every offset scores, and the breaths on the impedance."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from vdnet.recording import Recording, Reference
from vdnet.references.impedance import breathing_band
from vdnet.references.offset import RIVAL_SHARE, OffsetFit
from vdnet.references.strips import (
    IMPEDANCE_COLOUR,
    STRIP_S,
    crop_to_strip,
    draw_breaths,
    save_strips,
)

_RAW_COLOUR, _USED_COLOUR, _RIVAL_COLOUR = "#bbbbbb", "#009e73", "#cc3311"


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
    starts_s = np.unique((shown_s if len(shown_s) else time_s[:1]) // STRIP_S) * STRIP_S
    legend = (
        "orange: filtered impedance; light grey: raw; green: inspiration; grey band: not scored"
    )
    save_strips(
        path,
        starts_s,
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
