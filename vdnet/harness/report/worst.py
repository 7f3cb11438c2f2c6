"""The stretches of signal in which a model makes the most errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdnet.data.references.capnogram import unambiguous_delay_s
from vdnet.dataset import Dataset
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model
from vdnet.harness.tables import Tables, errors_s
from vdnet.recording import FLOW_LOG, Floats, Recording, Reference, inside, merge_spans

MAX_EXCERPTS = 4
EXCERPT_S = 40.0
_MAX_FS_HZ = 50

Trace = tuple[Floats, Floats]
"""Times and values."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A stretch of one recording, with a model's hits and errors in it.

    `co2` has been moved earlier by `co2_delay_s`, which is 0 where the delay is unknown.
    `flow_log` holds the breaths that a flow monitor logged, those too small to score included.
    """

    patient: str
    recording: str
    span_s: Floats
    unscored_s: Floats
    impedance: Trace
    waveform: Trace
    co2: Trace | None
    co2_delay_s: float
    flow_log: Reference | None
    found_s: Floats
    false_s: Floats
    missed_s: Floats

    @property
    def has_evidence(self) -> bool:
        """Whether it shows a signal other than the impedance."""
        return self.co2 is not None or self.flow_log is not None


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


def _excerpt(dataset: Dataset, case: PreparedCase, peak_s: Floats, middle_s: float) -> Excerpt:
    source, position = case.origin.place
    loaded = dataset.sources[source].load()[position]
    recording, reference, waveform = loaded.recording, loaded.reference, case.whole.signal
    start_s = max(recording.start_s, min(middle_s + EXCERPT_S / 2, recording.end_s) - EXCERPT_S)
    span_s = np.array([start_s, start_s + EXCERPT_S])
    outside_case_s = [[span_s[0], case.whole.span_s[0]], [case.whole.span_s[1], span_s[1]]]
    co2, co2_delay_s = _co2(recording, span_s)
    logged = FLOW_LOG in reference.origin_steps or reference.tidal_ml is not None
    false_s, missed_s = errors_s(peak_s, case)
    found_s = np.setdiff1d(peak_s, false_s)
    return Excerpt(
        patient=case.patient,
        recording=case.origin.recording,
        span_s=span_s,
        unscored_s=merge_spans(np.clip(np.r_[case.whole.unusable_s, outside_case_s], *span_s)),
        impedance=_trace(recording.impedance, recording.fs, recording.start_s, span_s),
        waveform=_trace(waveform.impedance, waveform.fs, waveform.start_s, span_s),
        co2=co2,
        co2_delay_s=co2_delay_s,
        flow_log=reference.select(inside(reference.peak_s, span_s)) if logged else None,
        found_s=found_s[inside(found_s, span_s)],
        false_s=false_s[inside(false_s, span_s)],
        missed_s=missed_s[inside(missed_s, span_s)],
    )
