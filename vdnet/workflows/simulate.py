"""`vdnet simulate`: a simulated cohort, or real recordings with disturbances, as a folder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from vdnet.dataset import Dataset
from vdnet.datasets.manifest import read_manifest
from vdnet.datasets.opening import find_manifest, open_dataset
from vdnet.errors import VdnetError
from vdnet.harness.config import Cohort
from vdnet.io import find_recordings
from vdnet.io.archives import unpacked
from vdnet.io.reader import Reading
from vdnet.simulate.cohort import simulated_cohort
from vdnet.simulate.folder import OUTPUT_PATTERNS, write_dataset
from vdnet.simulate.paris import write_paris_folder
from vdnet.storage import claim_folder, is_empty, refuse_inputs
from vdnet.stress_test.artefacts import artefact_files, open_library
from vdnet.stress_test.overlay import first_patients, perturbed, with_compressions
from vdnet.stress_test.perturbations import parse_severities

PARIS = "paris"
"""The cohort that is written with flow logs, in the layout of the Paris dataset."""
_WITH_ARTEFACTS = ("compression-size=1,3,10", "movement=1,3,10")
"""What `--artefacts` adds when no `--perturb` says."""


@dataclass(frozen=True)
class OverlayOptions:
    """Real recordings, and what to disturb them with."""

    path: Path
    how: Reading
    recursive: bool = False
    perturb: Sequence[str] = ()
    artefacts: Sequence[Path] = ()


def _real_files(onto: OverlayOptions) -> list[Path | None]:
    """A manifest can name files anywhere, as in the folder that an earlier simulation wrote."""
    path = unpacked(onto.path)
    manifest = find_manifest(path) if path.is_dir() else path
    if manifest is None:
        return list(find_recordings(path, onto.recursive))
    rows = read_manifest(manifest, onto.how)
    return [file for row in rows for file in (row.recording, row.reference, row.compressions)]


def _disturbed(
    onto: OverlayOptions, donors: list[Path], patients: int | None, seed: int
) -> Dataset:
    severities = parse_severities(onto.perturb or _WITH_ARTEFACTS)
    real = first_patients(open_dataset(onto.path, onto.how, onto.recursive), patients)
    if not onto.perturb and not donors:
        return with_compressions(real, seed)
    if donors and not any(kind.startswith(("compression", "movement")) for kind in severities):
        raise VdnetError(
            "--artefacts gives movements and compressions, and no --perturb asks for either. "
            "Add --perturb movement or --perturb compression-size."
        )
    return perturbed(real, seed, severities, open_library(donors, onto.how))


def write_simulation(
    out: Path,
    patients: int | None,
    cohort: str,
    onto: OverlayOptions | None,
    seed: int,
    overwrite: bool,
) -> tuple[int, int]:
    """Write a dataset folder, and give its numbers of patients and recordings."""
    inputs: list[Path] = []
    if onto:
        source = onto.path.resolve()
        if out.resolve() == (source if source.is_dir() else source.parent):
            raise VdnetError(f"{out} holds the real recordings. Choose another --out.")
        inputs = artefact_files(onto.artefacts, onto.recursive)
    with claim_folder(out, overwrite, inputs, OUTPUT_PATTERNS):
        count = patients or Cohort().patients
        if onto:
            dataset = _disturbed(onto, inputs, patients, seed)
            if not is_empty(out):
                refuse_inputs(out, _real_files(onto), OUTPUT_PATTERNS)
        elif cohort == PARIS:
            write_paris_folder(out, count, seed, progress=True)
            return count, count
        else:
            dataset = simulated_cohort(cohort, count, seed, co2=True)
        return len(dataset.patients), write_dataset(dataset, out, progress=True)
