"""`vdnet evaluate`: scoring a trained detector on labelled recordings."""

import math
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.io.reader import Reading
from vdnet.dataset import Dataset, Source
from vdnet.detector.detector import Detector, as_detector
from vdnet.detector.live import live_breaths
from vdnet.errors import VdnetError, warn
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.cases.analyser import Requirements
from vdnet.harness.cases.fingerprints import may_have_seen
from vdnet.harness.cases.prepare import PreparedCase, prepare
from vdnet.harness.cases.screening import ScreenedData, data_warnings, screen, seen_in_training
from vdnet.harness.folds import Split
from vdnet.harness.prediction import FoldResult, Training, apply_finder, finder_of
from vdnet.harness.result import Result, write_with_report
from vdnet.harness.run_folder import WRITES, clear_results
from vdnet.harness.study import Data, DataRef, StrPath
from vdnet.harness.summary import Summary, summarise
from vdnet.harness.tables import Tables, tabulate
from vdnet.recording import Floats
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.workers import one_core, run_all

Model = Detector | StrPath | None
_ALL_TESTED = Split(repeat=0, fold=0, seed=0, train=(), test=None)


def _prior_exposure(detector: Detector, data: ScreenedData) -> dict[str, Any]:
    """Return the summary's entries on whether the detector learnt from this data. Warn if so."""
    seen = seen_in_training(detector.provenance, data.cases)
    findings = {
        "seen_in_training": seen,
        "may_have_seen": seen is None and may_have_seen(detector.provenance, data.data),
    }
    for line in data_warnings(findings, {"patients": data.data["patients"]}):
        warn(line)
    return findings


def _monitor_source(model: Model, source: Source) -> list[Floats]:
    """Play each of a source's recordings to a monitor, and return its breaths for each case."""
    recordings = [case.recording for case in source.load()]
    by_recording = {each: live_breaths(model, each) for each in dict.fromkeys(recordings)}
    return [by_recording[each] for each in recordings]


def _reported_breaths(
    model: Model, dataset: Dataset, cases: list[PreparedCase], jobs: int | None, progress: bool
) -> Floats:
    """Return the scored live breaths, as rows of case number, peak_s, reported_s, probability."""
    jobs = 1 if isinstance(model, Detector) else jobs  # An opened one cannot go to a worker.
    by_source = run_all(
        _monitor_source, model, dataset.sources, "Monitoring", jobs=jobs, progress=progress
    )
    parts = []
    for case in cases:
        source, position = case.origin.place
        breaths = by_source[source][position]
        scored = breaths[case.truth.is_scored(breaths[:, 0])]
        parts.append(np.c_[np.full(len(scored), case.number), scored])
    return np.concatenate(parts)


def _tabulate_live(
    name: str, fit: FoldResult, cases: list[PreparedCase], reported: Floats
) -> Tables:
    """Score the reported breaths in place of the fit's peaks, and give each its delay."""
    number, peak_s, reported_s, probability = reported.T
    # A monitor reports only what it accepts, so nothing is known of other peaks or thresholds.
    peaks, no_qualities = np.c_[number, peak_s, probability], fit.qualities[:0]
    fit = replace(fit, peaks=peaks, qualities=no_qualities, own_candidates=False)
    tables = tabulate(cases, {name: {_ALL_TESTED: fit}})
    tables.events.loc[tables.events["outcome"] != "fn", "delay_s"] = (reported_s - peak_s).round(3)
    return replace(tables, tradeoff=tables.tradeoff[:0])


def _score(
    detector: Detector, data: ScreenedData, reported: Floats | None
) -> tuple[Tables, Summary]:
    """Make tables and a summary like a benchmark's, with the detector under its model's name."""
    exposure = _prior_exposure(detector, data)
    pipeline, header = detector._pipeline, detector._pipeline.header
    with one_core():
        finder = finder_of(pipeline.predict, header.inputs, header.threshold)
        fit = apply_finder(finder, Training(), data.cases)
    name = str(detector.provenance.get("model", "detector"))
    if reported is None:
        tables = tabulate(data.cases, {name: {_ALL_TESTED: fit}})
    else:
        tables = _tabulate_live(name, fit, data.cases, reported)
    details = {"detector": detector._label, "rate": "count", "live": reported is not None}
    return tables, summarise(tables, data, name, 0, details | exposure)


def evaluate(
    data: Data,
    model: Detector | StrPath | None = None,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    min_volume_ml: float | None = None,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    recursive: bool = False,
    offset_s: float | str | None = None,
    live: bool = False,
) -> Result:
    """Score a detector as it is on labelled recordings. Nothing is fitted.

    Args:
        data: A manifest, a folder of labelled recordings, or a list of `Case`.
        model: A detector, its file, "shipped-unet" (the default) or "shipped".
        out: A folder for the report and its tables. None writes nothing.
        overwrite: Whether to replace an earlier result in `out`.
        jobs: The number of cores to use. None uses all.
        progress: Whether to show a progress bar.
        min_volume_ml: Breaths of a smaller tidal volume count as neither found nor missed.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        recursive: Whether to search subfolders too, each as one patient.
        offset_s: Seconds to add to the references' times, or "auto" to find them. The default is
            "auto" for a flow monitor's log, and otherwise 0.
        live: Whether to score the breaths that a `BreathMonitor` reports, and give their delay.

    Returns:
        The scores. They are filed under the name of the detector's model, such as "cnn", and
        `summary["detector"]` names its file.
    """
    is_volume = isinstance(min_volume_ml, Real) and 0 <= float(min_volume_ml) < math.inf
    if min_volume_ml is not None and not is_volume:
        raise VdnetError(f"--min-volume must be a number of mL, 0 or more, not {min_volume_ml!r}.")
    folder = Path(out) if out else None
    detector = as_detector(model)
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    dataset = source.open()
    inputs = [*source.files(dataset), None if isinstance(model, Detector) else model]
    header = detector._pipeline.header
    frontend = header.frontend or FrontEnd()  # A whole-signal model has none.
    required = Requirements(
        frontend, tuple(header.inputs.values()), live=True, min_volume_ml=min_volume_ml, phases=True
    )
    with claim_folder(folder, overwrite, inputs, WRITES):
        screened = screen(dataset, prepare(dataset, required, jobs, progress), min_volume_ml)
        cases = screened.cases
        reported = _reported_breaths(model, dataset, cases, jobs, progress) if live else None
        tables, summary = _score(detector, screened, reported)
        if folder:
            if (folder / "summary.json").is_file():
                clear_results(folder)
            write_with_report(folder, tables, summary, None, dataset, cases, frontend)
    return Result(summary, folder, tables)
