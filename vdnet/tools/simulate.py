"""`vdnet simulate`: a simulated cohort, or real recordings with disturbances, as a folder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from vdnet.data.datasets.manifest import read_manifest
from vdnet.data.datasets.opening import find_manifest, open_dataset
from vdnet.data.io import find_recordings
from vdnet.data.io.archives import unpacked
from vdnet.data.io.reader import Reading
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.flow_log import write_paris_folder
from vdnet.data.simulate.folder import OUTPUT_PATTERNS, write_dataset
from vdnet.dataset import Dataset
from vdnet.errors import VdnetError
from vdnet.harness.config import Cohort
from vdnet.runtime.claims import claim_folder, is_empty, refuse_inputs
from vdnet.tools.stress.overlay import (
    artefact_files,
    first_patients,
    open_library,
    perturbed,
    with_compressions,
)
from vdnet.tools.stress.perturbations import parse_severities

PARIS = "paris"
"""The cohort that is written with flow logs, in the layout of the Paris dataset."""
_DEFAULT_PERTURBATIONS = ("compression-size=1,3,10", "movement=1,3,10")
"""What `--artefacts` adds when no `--perturb` says."""


@dataclass(frozen=True)
class OverlayOptions:
    """Real labelled recordings, and the disturbances to add to them.

    Args:
        path: The dataset that `--onto` names.
        reading: How to read its recordings.
        recursive: Whether to search subfolders.
        perturb: The values of `--perturb`. With none and no artefacts, compressions are added.
        artefacts: Recordings, or folders of them, to cut real movements and compressions from.
    """

    path: Path
    reading: Reading
    recursive: bool = False
    perturb: Sequence[str] = ()
    artefacts: Sequence[Path] = ()


def _real_files(overlay: OverlayOptions) -> list[Path | None]:
    """List the files of the real dataset. A manifest may name some in the output folder."""
    path = unpacked(overlay.path)
    manifest = find_manifest(path) if path.is_dir() else path
    if manifest is None:
        return list(find_recordings(path, overlay.recursive))
    rows = read_manifest(manifest, overlay.reading)
    return [file for row in rows for file in (row.recording, row.reference, row.compressions)]


def _overlay_dataset(
    overlay: OverlayOptions, artefact_paths: list[Path], patients: int | None, seed: int
) -> Dataset:
    severities = parse_severities(overlay.perturb or _DEFAULT_PERTURBATIONS)
    real = first_patients(open_dataset(overlay.path, overlay.reading, overlay.recursive), patients)
    if not overlay.perturb and not artefact_paths:
        return with_compressions(real, seed)
    if artefact_paths and not any(
        kind.startswith(("compression", "movement")) for kind in severities
    ):
        raise VdnetError(
            "--artefacts gives movements and compressions, and no --perturb asks for either. "
            "Add --perturb movement or --perturb compression-size."
        )
    return perturbed(real, seed, severities, open_library(artefact_paths, overlay.reading))


def write_simulation(
    out: Path,
    patients: int | None,
    cohort: str,
    overlay: OverlayOptions | None,
    seed: int,
    overwrite: bool,
) -> tuple[int, int]:
    """Write a simulated dataset as a folder.

    Args:
        out: The folder.
        patients: How many patients. By default, a benchmark's default number, or all of `overlay`.
        cohort: The name of a simulated cohort, or "paris". It is ignored with `overlay`.
        overlay: Real recordings to disturb, in place of a simulated cohort.
        seed: The same seed gives the same files.
        overwrite: Whether an earlier simulation in `out` may be replaced.

    Returns:
        The numbers of patients and of recordings.
    """
    inputs: list[Path] = []
    if overlay:
        source = overlay.path.resolve()
        if out.resolve() == (source if source.is_dir() else source.parent):
            raise VdnetError(f"{out} holds the real recordings. Choose another --out.")
        inputs = artefact_files(overlay.artefacts, overlay.recursive)
    with claim_folder(out, overwrite, inputs, OUTPUT_PATTERNS):
        count = patients or Cohort().patients
        if overlay:
            dataset = _overlay_dataset(overlay, inputs, patients, seed)
            if not is_empty(out):
                refuse_inputs(out, _real_files(overlay), OUTPUT_PATTERNS)
        elif cohort == PARIS:
            write_paris_folder(out, count, seed, progress=True)
            return count, count
        else:
            dataset = simulated_cohort(cohort, count, seed, co2=True)
        return len(dataset.patients), write_dataset(dataset, out, progress=True)
