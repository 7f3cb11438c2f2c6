"""`vdnet simulate`: a simulated cohort, or real recordings with disturbances, as a folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from vdnet.data.datasets.manifest import read_manifest
from vdnet.data.datasets.opening import find_manifest, open_dataset
from vdnet.data.io import find_recordings
from vdnet.data.io.archives import unpacked
from vdnet.data.io.reader import Reading
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.flow_log import write_paris_folder
from vdnet.data.simulate.folder import OUTPUT_PATTERNS, write_dataset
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

_DEFAULT_PERTURBATIONS = ("compression-size=1,3,10", "movement=1,3,10")
"""What `--artefacts` adds when no `--perturb` says."""


def write_cohort(
    out: Path, cohort: str, patients: int | None, seed: int, overwrite: bool
) -> tuple[int, int]:
    """Write a simulated cohort as a folder, and return the numbers of patients and of recordings.

    "paris" is written with flow logs, in the layout of the Paris dataset. By default there are as
    many patients as in a benchmark. The same seed gives the same files.
    """
    count = patients or Cohort().patients
    with claim_folder(out, overwrite, writes=OUTPUT_PATTERNS):
        if cohort == "paris":
            write_paris_folder(out, count, seed, progress=True)
            return count, count
        dataset = simulated_cohort(cohort, count, seed, co2=True)
        return count, write_dataset(dataset, out, progress=True)


def _real_files(data: Path, reading: Reading, recursive: bool) -> list[Path | None]:
    """List the files of the real dataset. A manifest may name some in the output folder."""
    path = unpacked(data)
    manifest = find_manifest(path) if path.is_dir() else path
    if manifest is None:
        return list(find_recordings(path, recursive))
    rows = read_manifest(manifest, reading)
    return [file for row in rows for file in (row.recording, row.reference, row.compressions)]


def write_overlay(
    out: Path,
    data: Path,
    reading: Reading,
    recursive: bool,
    perturb: Sequence[str] | None,
    artefacts: Sequence[Path] | None,
    patients: int | None,
    seed: int,
    overwrite: bool,
) -> tuple[int, int]:
    """Do as `write_cohort` with the real labelled recordings in `data`, by default all, disturbed.

    `perturb` holds the values of `--perturb`, and `artefacts` the recordings or folders to cut real
    movements and compressions from. With neither, simulated compressions are added.
    """
    source = data.resolve()
    if out.resolve() == (source if source.is_dir() else source.parent):
        raise VdnetError(f"{out} holds the real recordings. Choose another --out.")
    donors = artefact_files(artefacts, recursive)
    with claim_folder(out, overwrite, donors, OUTPUT_PATTERNS):
        severities = parse_severities(perturb or _DEFAULT_PERTURBATIONS)
        real = first_patients(open_dataset(data, reading, recursive), patients)
        if donors and not any(kind.startswith(("compression", "movement")) for kind in severities):
            raise VdnetError(
                "--artefacts gives movements and compressions, and no --perturb asks for either. "
                "Add --perturb movement or --perturb compression-size."
            )
        if perturb or donors:
            dataset = perturbed(real, seed, severities, open_library(donors, reading))
        else:
            dataset = with_compressions(real, seed)
        if not is_empty(out):
            refuse_inputs(out, _real_files(data, reading, recursive), OUTPUT_PATTERNS)
        return len(dataset.patients), write_dataset(dataset, out, progress=True)
