"""Real datasets with disturbances added, simulated or cut from the recordings of `--artefacts`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, sosfiltfilt

from vdnet.data.io.folder import as_folder, require_recordings
from vdnet.data.io.reader import Reading
from vdnet.data.simulate import scenes
from vdnet.data.simulate.compressions import TECHNIQUES
from vdnet.data.simulate.device import resample
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ
from vdnet.dataset import ORIGIN_COLUMN, Case, Dataset, Source
from vdnet.errors import VdnetError, warn
from vdnet.recording import inside
from vdnet.tools.stress.perturbations import Library, Severities, perturb

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]
"""One file or folder, or several."""
Change = Callable[[Generator, Case], tuple[Case, dict[str, str]]]
"""Disturbs a case at random. It also returns what it drew, as subgroups."""


def artefact_files(given: Paths | None, recursive: bool) -> list[Path]:
    """List the recordings that are named, and those in the folders that are named, each once."""
    if isinstance(given, str | PathLike):
        given = [given]
    files: list[Path] = []
    for path in map(Path, given or ()):
        if not path.exists():
            raise VdnetError(f"{path} does not exist. Give --artefacts a folder of recordings.")
        place = as_folder(path)
        files += require_recordings(place, recursive) if place.is_dir() else [place]
    return list(dict.fromkeys(files))


def open_library(files: Sequence[Path], how: Reading) -> Library:
    """Read the artefacts in `files`, and warn of any kind that will have to be simulated."""
    if not files:
        return None
    library = ArtefactLibrary.read(files, how)
    if not library.movements and not library.compressions:
        raise VdnetError(
            "The recordings of --artefacts hold no movement well above their breathing, and no "
            "compressions. Add recordings, or leave out --artefacts for simulated ones."
        )
    for kind, pieces in (("movements", library.movements), ("compressions", library.compressions)):
        if not pieces:
            warn(f"The recordings of --artefacts hold no {kind}, so those are simulated.")
    return library


def first_patients(dataset: Dataset, count: int | None) -> Dataset:
    """Keep the recordings of the first `count` patients by name; with None, of all."""
    if count is not None and count < 1:
        raise VdnetError(f"patients must be at least 1, not {count}.")
    if count and count > len(dataset.patients):
        warn(f"The dataset has only {len(dataset.patients)} patients, and no new ones are made.")
    kept = set(dataset.patients[:count])
    return replace(dataset, sources=tuple(s for s in dataset.sources if kept & set(s.patients)))


def _changed(dataset: Dataset, seed: int, change: Change, added: str) -> Dataset:
    """Return a simulated dataset, whose cases are changed at random as they are loaded."""
    origin = f"simulated {added} added to {dataset.description}"
    sources = tuple(
        replace(source, load=partial(_load_changed, source, change, origin, (seed, number)))
        for number, source in enumerate(dataset.sources)
    )
    return replace(dataset, description=origin, sources=sources, simulated=True)


def _load_changed(source: Source, change: Change, origin: str, key: tuple[int, int]) -> list[Case]:
    """Load and change the cases of a source, and drop their capnograms.

    Unscored time is blanked in the impedance, so that it stays unscored once a case is written.
    """
    rng, cases = np.random.default_rng(key), []
    for case, drawn in (change(rng, case) for case in source.load()):
        recording, groups = case.recording, {**case.groups, ORIGIN_COLUMN: origin, **drawn}
        times_s = recording.start_s + np.arange(len(recording.impedance)) / recording.fs
        blanked = np.where(inside(times_s, case.reference.unscored_s), np.nan, recording.impedance)
        recording = replace(recording, impedance=blanked, capnogram=None)
        cases.append(replace(case, recording=recording, groups=groups))
    return cases


def perturbed(dataset: Dataset, seed: int, severities: Severities, library: Library) -> Dataset:
    """Disturb every case with all kinds in `severities`, each at one severity drawn at random."""
    return _changed(dataset, seed, partial(_disturb, severities, library), ", ".join(severities))


def _disturb(
    severities: Severities, library: Library, rng: Generator, case: Case
) -> tuple[Case, dict[str, str]]:
    drawn = {kind: float(rng.choice(severities[kind])) for kind in sorted(severities)}
    return perturb(rng, case, drawn, library), {kind: f"{drawn[kind]:g}" for kind in drawn}


def with_compressions(dataset: Dataset, seed: int) -> Dataset:
    """Add simulated compressions and motion to every case. The references stay as they are."""
    return _changed(dataset, seed, _add_cpr, "compressions")


def _add_cpr(rng: Generator, case: Case) -> tuple[Case, dict[str, str]]:
    recording = case.recording
    known = recording.impedance[np.isfinite(recording.impedance)]
    if len(known) < 10 * recording.fs:
        raise VdnetError(f"{recording.name} has under 10 s of signal to add compressions to.")
    band = butter(2, [0.05, 1.0], "bandpass", fs=recording.fs, output="sos")
    breath_size = float(np.ptp(np.percentile(sosfiltfilt(band, known), [3, 97])))
    technique = str(rng.choice(list(TECHNIQUES)))
    bout = scenes.random_bout(
        rng, technique, 0, recording.duration_s, thirty_to_two=rng.random() < 0.35
    )
    still = np.zeros(int((recording.duration_s + 1) * FS_HZ))
    added, compressions_s = scenes.disturbances(
        rng, scenes.random_body(rng, breath_size), [bout], still
    )
    impedance = recording.impedance + resample(added, recording.fs)[: len(recording.impedance)]
    recording = replace(recording, impedance=impedance)
    case = replace(case, recording=recording, compressions_s=compressions_s + recording.start_s)
    return case, {"technique": technique}
