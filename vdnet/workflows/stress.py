"""`vdnet stress`: open the data and the detectors, run the sweep, and write its results."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError
from vdnet.io.reader import Reading
from vdnet.storage import as_json_types, claim_folder
from vdnet.stress_test.artefacts import Paths, artefact_files, open_library
from vdnet.stress_test.detectors import Models, name_models
from vdnet.stress_test.overlay import first_patients
from vdnet.stress_test.perturbations import PERTURBATIONS, parse_severities
from vdnet.stress_test.result import FILES, StressResult, refuse_other_results, write_stress
from vdnet.stress_test.summary import summarise_stress
from vdnet.stress_test.sweep import Sweep, run_sweep
from vdnet.stress_test.tables import tabulate_stress
from vdnet.workflows.study import Data, DataRef, StrPath


def stress(
    data: Data,
    models: Models = None,
    *,
    out: StrPath | None = None,
    artefacts: Paths | None = None,
    perturb: str | Sequence[str] | None = None,
    patients: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    recursive: bool = False,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    offset_s: float | str | None = None,
) -> StressResult:
    """Score fixed detectors beside `lowpass` on labelled recordings disturbed at rising severity.

    Args:
        data: A manifest, a folder of labelled recordings, or a list of `Case`.
        models: A detector, its file, "shipped" (the default) or "shipped-unet"; a list of those;
            or a dict of them by name.
        out: The folder for the tables and the page. Default: write nothing.
        artefacts: Unlabelled recordings, or folders of them, to take movements and compressions
            from. Default: simulated ones.
        perturb: The kinds of disturbance and their severities, as in `["noise", "movement=5,20"]`.
            Default: all.
        patients: Use only the first so many patients, by name.
        seed: The seed of the disturbances.
        overwrite: Replace an earlier stress test in `out`.
        jobs: The number of cores. Default: all. A detector that is already open runs on one.
        progress: Show a progress bar.
        recursive: Search subfolders too.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        offset_s: Seconds to add to the references' times, or "auto".

    Returns:
        The scores of each detector at each kind and severity of disturbance.
    """
    if seed < 0:
        raise VdnetError(f"seed must be 0 or more, not {seed}.")
    folder = Path(out) if out else None
    named = name_models(models)
    severities = parse_severities(perturb or list(PERTURBATIONS))
    reading = Reading(fs=fs, channel=channel, co2_channel=co2_channel, invert=invert)
    if data is None:
        raise VdnetError("stress needs labelled data: a path, or a list of vdnet.Case.")
    source = DataRef(data, reading, recursive, offset_s)
    artefact_paths = artefact_files(artefacts, recursive)
    model_paths = [model for model in named.values() if not isinstance(model, Detector)]

    with claim_folder(folder, overwrite, [source.path, *model_paths, *artefact_paths], FILES):
        refuse_other_results(folder)
        detectors = {name: as_detector(model) for name, model in named.items()}
        dataset = first_patients(source.open(), patients)
        sweep = Sweep(severities, open_library(artefact_paths, reading), seed)
        cases = run_sweep(dataset, named, sweep, jobs, progress)
        tables = tabulate_stress(
            [row for case in cases for row in case.counts],
            [row for case in cases for row in case.minutes],
        )
        summary = summarise_stress(dataset, detectors, sweep, cases, tables)
        if folder:
            write_stress(folder, tables, summary, sweep.library)
    return StressResult(as_json_types(summary), folder, tables)
