"""`vdnet evaluate`: scoring a trained detector on labelled recordings."""

from __future__ import annotations

import math
from numbers import Real
from pathlib import Path
from typing import Any

from vdnet.data.io.reader import Reading
from vdnet.dataset import Dataset
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError, warn
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.cases.analyser import Requirements
from vdnet.harness.cases.fingerprints import may_have_seen
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.cases.screening import ScreenedData, data_warnings, screen, seen_in_training
from vdnet.harness.folds import Split
from vdnet.harness.prediction import Training, apply_finder, finder_of
from vdnet.harness.result import Result, write_with_report
from vdnet.harness.run_folder import WRITES, clear_results
from vdnet.harness.study import Data, DataRef, StrPath
from vdnet.harness.summary import Summary, summarise
from vdnet.harness.tables import Tables, tabulate
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.workers import one_core


def _check_min_volume(min_volume_ml: object) -> None:
    if min_volume_ml is None:
        return
    if not isinstance(min_volume_ml, Real) or not 0 <= float(min_volume_ml) < math.inf:
        raise VdnetError(f"--min-volume must be a number of mL, 0 or more, not {min_volume_ml!r}.")


def _frontend_of(detector: Detector) -> FrontEnd:
    """Return the detector's front end. A whole-signal model has none, and gets the default."""
    return detector._pipeline.header.frontend or FrontEnd()


def _prepare(
    dataset: Dataset,
    detector: Detector,
    min_volume_ml: float | None,
    jobs: int | None,
    progress: bool,
) -> ScreenedData:
    required = Requirements(
        _frontend_of(detector),
        tuple(detector._pipeline.header.inputs.values()),
        live=True,
        min_volume_ml=min_volume_ml,
        phases=True,
    )
    return screen(dataset, prepare(dataset, required, jobs, progress), min_volume_ml)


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


def _score(detector: Detector, data: ScreenedData) -> tuple[Tables, Summary]:
    """Make tables and a summary like a benchmark's, with the detector under its model's name."""
    exposure = _prior_exposure(detector, data)
    pipeline, header = detector._pipeline, detector._pipeline.header
    with one_core():
        finder = finder_of(pipeline.predict, header.inputs, header.threshold)
        fit = apply_finder(finder, Training(), data.cases)
    name = str(detector.provenance.get("model", "detector"))
    split = Split(repeat=0, fold=0, seed=0, train=(), test=None)
    tables = tabulate(data.cases, {name: {split: fit}})
    return tables, summarise(tables, data, name, 0, {"detector": detector._label} | exposure)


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
) -> Result:
    """Score a detector as it is on labelled recordings. Nothing is fitted.

    Args:
        data: A manifest, a folder of labelled recordings, or a list of `Case`.
        model: A detector, its file, "shipped" (the default) or "shipped-unet".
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

    Returns:
        The scores. They are filed under the name of the detector's model, such as "cnn", and
        `summary["detector"]` names its file.
    """
    _check_min_volume(min_volume_ml)
    folder = Path(out) if out else None
    detector = as_detector(model)
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    dataset = source.open()
    inputs = [*source.files(dataset), None if isinstance(model, Detector) else model]
    with claim_folder(folder, overwrite, inputs, WRITES):
        screened = _prepare(dataset, detector, min_volume_ml, jobs, progress)
        tables, summary = _score(detector, screened)
        if folder:
            if (folder / "summary.json").is_file():
                clear_results(folder)
            frontend = _frontend_of(detector)
            write_with_report(folder, tables, summary, None, dataset, screened.cases, frontend)
    return Result(summary, folder, tables)
