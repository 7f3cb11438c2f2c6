"""`vdnet evaluate`."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from vdnet.cpr.phases import find_phases
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError, warn
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.data.analyser import Requirements
from vdnet.harness.data.data_warnings import data_warnings
from vdnet.harness.data.fingerprints import may_have_seen
from vdnet.harness.data.prepare import prepare
from vdnet.harness.data.screening import ScreenedData, screen, seen_in_training
from vdnet.harness.fitting import Split, apply
from vdnet.harness.results.summary import Summary, summarise
from vdnet.harness.results.tables import Tables, tabulate
from vdnet.harness.store.run_folder import WRITES, clear_results
from vdnet.io.reader import Reading
from vdnet.storage import claim_folder
from vdnet.workers import one_core
from vdnet.workflows.result import Result, publish
from vdnet.workflows.study import Data, DataRef, StrPath


def _check_min_volume(min_volume_ml: object) -> None:
    if min_volume_ml is None:
        return
    if not isinstance(min_volume_ml, Real) or not 0 <= float(min_volume_ml) < math.inf:
        raise VdnetError(f"--min-volume must be a number of mL, 0 or more, not {min_volume_ml!r}.")


def _prior_exposure(detector: Detector, data: ScreenedData) -> dict[str, Any]:
    """The summary's entries on whether the detector was trained on this data. It warns if so."""
    seen = seen_in_training(detector.provenance, data.cases)
    findings = {
        "seen_in_training": seen,
        "may_have_seen": seen is None and may_have_seen(detector.provenance, data.data),
    }
    for line in data_warnings(findings, {"patients": data.data["patients"]}):
        warn(line)
    return findings


def _score(detector: Detector, data: ScreenedData) -> tuple[Tables, Summary]:
    """Tables and a summary like a benchmark's, with the detector under its model's name."""
    pipeline, header = detector._pipeline, detector._pipeline.header
    with one_core():
        fit = apply(pipeline.predict, header.inputs, header.threshold, data.cases, live=True)
    name = str(detector.provenance.get("model", "detector"))
    tables = tabulate(data.cases, {name: {Split(0, 0, 0, train=(), test=None): fit}})
    summary = summarise(tables, data.data, baseline=name, seed=0)
    return tables, summary | data.findings() | {"detector": detector._label}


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
    header = detector._pipeline.header
    frontend = header.frontend or FrontEnd()
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    dataset = source.open()
    inputs = [*source.files(dataset), None if isinstance(model, Detector) else model]
    with claim_folder(folder, overwrite, inputs, WRITES):
        needs = Requirements(frontend, tuple(header.inputs.values()), live=True)
        needs = replace(needs, min_volume_ml=min_volume_ml, find_phases=find_phases)
        screened = screen(dataset, prepare(dataset, needs, jobs, progress), min_volume_ml)
        exposure = _prior_exposure(detector, screened)
        tables, summary = _score(detector, screened)
        if folder and (folder / "summary.json").is_file():
            clear_results(folder)
        summary |= exposure
        return publish(folder, tables, summary, None, dataset, screened.cases, frontend)
