"""The stretches of signal in which a model makes the most errors."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vdnet.data.references.capnogram import unambiguous_delay_s
from vdnet.dataset import Dataset
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model
from vdnet.harness.report.drawing import COLOURS, WIDTH_IN, style
from vdnet.harness.tables import Tables, errors_s
from vdnet.picture import Picture
from vdnet.recording import FLOW_LOG, Floats, Recording, Reference, inside, merge_spans

MAX_EXCERPTS = 4
EXCERPT_S = 40.0
_MAX_FS_HZ = 50
_UNTIMED_BAR_S = 0.5
"""The width of an inspiration's bar where the flow log does not give its onset."""

Trace = tuple[Floats, Floats]
"""Times and values."""


class Excerpt(NamedTuple):
    """A stretch of one recording, drawn. With `has_evidence`, it shows a CO2 or a flow log too."""

    patient: str
    caption: str
    has_evidence: bool
    figure: Figure


def _densest(wrong_s: Floats) -> tuple[int, float]:
    """Give the most errors that fit into one excerpt, and the time at their middle."""
    ends = np.searchsorted(wrong_s, wrong_s + 0.9 * EXCERPT_S)
    first = int((ends - np.arange(len(ends))).argmax())
    return ends[first] - first, (wrong_s[first] + wrong_s[ends[first] - 1]) / 2


def worst_errors(
    tables: Tables, model: str, dataset: Dataset, cases: list[PreparedCase]
) -> list[Excerpt]:
    """Find the stretches with the most errors in the first repeat, at most one a patient."""
    rows = tables.predictions
    rows = rows[(rows["model"] == model) & (rows["repeat"] == 0) & rows["accepted"]]
    peaks = {number: part.to_numpy() for number, part in rows.groupby("interval")["peak_s"]}
    stretches = []
    for case in cases_for_model(model, cases):
        peak_s = peaks.get(case.number, np.empty(0))
        wrong_s = np.sort(np.concatenate(errors_s(peak_s, case)))
        if len(wrong_s):
            stretches.append((*_densest(wrong_s), case, peak_s))
    excerpts: dict[str, Excerpt] = {}
    for _, middle_s, case, peak_s in sorted(stretches, key=lambda stretch: -stretch[0]):
        if len(excerpts) < MAX_EXCERPTS and case.patient not in excerpts:
            excerpts[case.patient] = _excerpt(dataset, case, peak_s, middle_s)
    return list(excerpts.values())


def _trace(samples: Floats, fs: float, start_s: float, span_s: Floats) -> Trace:
    """Cut out the samples in `span_s`, thinned to about `_MAX_FS_HZ`."""
    first, last = np.clip((span_s - start_s) * fs, 0, len(samples)).astype(int)
    index = np.arange(first, last, max(1, int(fs // _MAX_FS_HZ)))
    return start_s + index / fs, samples[index]


def _co2(recording: Recording, span_s: Floats) -> tuple[Trace | None, float]:
    """Give the CO2, if this stretch has any, and the delay that was taken off it."""
    capnogram = recording.capnogram
    if capnogram is None:
        return None, 0.0
    delay_s = unambiguous_delay_s(recording)
    trace = _trace(capnogram.co2, capnogram.fs, capnogram.start_s - delay_s, span_s)
    return (trace if np.isfinite(trace[1]).any() else None), delay_s


def _draw_flow_log(axes: Axes, log: Reference) -> None:
    """Draw a bar for each inspiration, as high as its volume where the log has volumes."""
    onset_s = log.peak_s - _UNTIMED_BAR_S if log.inspiration_s is None else log.inspiration_s
    bar = partial(axes.bar, onset_s, width=log.peak_s - onset_s, align="edge")
    if log.tidal_ml is None:
        bar(height=1, color="0.35")
        axes.set(ylabel="Flow log", yticks=[])
        return
    if log.inspired_ml is not None:
        bar(height=log.inspired_ml, fill=False, edgecolor="0.35", linewidth=0.7, label="inspired")
    if log.expired_ml is not None:
        bar(height=log.expired_ml, color="0.35", label="expired")
    unmeasured_s = log.peak_s[np.isnan(log.tidal_ml)]
    for time_s in unmeasured_s:
        axes.annotate("?", (time_s, 0), ha="right", va="bottom")
    axes.set(ylabel="Flow log\n(mL)")


@style()
def _excerpt(dataset: Dataset, case: PreparedCase, peak_s: Floats, middle_s: float) -> Excerpt:
    """Draw the impedance, the waveform with hits and errors, and any CO2 or flow log beneath."""
    source, position = case.origin.place
    loaded = dataset.sources[source].load()[position]
    recording, reference, signal = loaded.recording, loaded.reference, case.whole.signal
    start_s = max(recording.start_s, min(middle_s + EXCERPT_S / 2, recording.end_s) - EXCERPT_S)
    span_s = np.array([start_s, start_s + EXCERPT_S])
    waveform = _trace(signal.impedance, signal.fs, signal.start_s, span_s)
    co2, delay_s = _co2(recording, span_s)
    logged = FLOW_LOG in reference.origin_steps or reference.tidal_ml is not None
    false_s, missed_s = (times_s[inside(times_s, span_s)] for times_s in errors_s(peak_s, case))
    found_s = np.setdiff1d(peak_s[inside(peak_s, span_s)], false_s)

    rows = 2 + (co2 is not None) + logged
    figure = Picture(figsize=(WIDTH_IN, 1.1 + 1.1 * rows))
    raw, clean, *evidence = figure.subplots(rows, sharex=True)
    impedance = _trace(recording.impedance, recording.fs, recording.start_s, span_s)
    raw.plot(*impedance, color="0.35", linewidth=0.5)
    raw.set(ylabel="Impedance", xlim=tuple(span_s))
    clean.plot(*waveform, color=COLOURS[0], linewidth=1)
    clean.set(ylabel="Waveform")
    if co2 is not None:
        evidence[0].plot(*co2, color="0.35", linewidth=0.8)
        evidence[0].set(ylabel=f"CO2, {delay_s:.1f} s\nearlier" if delay_s else "CO2, may\nbe late")
    if logged:
        _draw_flow_log(evidence[-1], reference.select(inside(reference.peak_s, span_s)))
    for times_s, marker, colour, label in (
        (found_s, "o", COLOURS[2], "found"),
        (false_s, "X", COLOURS[1], "false"),
        (missed_s, "v", COLOURS[3], "missed"),
    ):
        heights = np.interp(times_s, *waveform)
        clean.plot(times_s, heights, marker, color=colour, markersize=6, label=label)
        if label != "found":
            for axes, time_s in product(evidence, times_s):
                axes.axvline(time_s, color=colour, linewidth=0.8, linestyle=":")
    outside_case_s = [[span_s[0], case.whole.span_s[0]], [case.whole.span_s[1], span_s[1]]]
    unscored_s = merge_spans(np.clip(np.r_[case.whole.unusable_s, outside_case_s], *span_s))
    for axes, (from_s, until_s) in product(figure.axes, unscored_s):
        axes.axvspan(from_s, until_s, color="0.9", linewidth=0, zorder=0)
    figure.axes[-1].set(xlabel="Time (s)")
    figure.align_ylabels()
    figure.legend(loc="outside lower center", ncols=5, columnspacing=1, handletextpad=0.4)
    caption = f"{case.origin.recording}: {len(false_s)} false, {len(missed_s)} missed."
    return Excerpt(case.patient, caption, bool(evidence), figure)
