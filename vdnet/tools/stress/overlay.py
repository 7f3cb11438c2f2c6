"""Real datasets with disturbances added, simulated or cut from the recordings of `--artefacts`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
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
from vdnet.recording import Floats, inside
from vdnet.tools.stress.perturbations import perturb

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]
"""One file or folder, or several."""
Change = Callable[[Generator, Case], Case]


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


def open_library(files: Sequence[Path], how: Reading) -> ArtefactLibrary | None:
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


def changed(dataset: Dataset, seed: int, change: Change) -> Dataset:
    """Return a simulated dataset, whose cases are changed at random as they are loaded."""
    sources = tuple(
        replace(source, load=partial(_load_changed, source, change, (seed, number)))
        for number, source in enumerate(dataset.sources)
    )
    return replace(dataset, sources=sources, simulated=True)


def _load_changed(source: Source, change: Change, key: tuple[int, int]) -> list[Case]:
    rng = np.random.default_rng(key)
    return [change(rng, case) for case in source.load()]


def perturbed(
    dataset: Dataset,
    seed: int,
    severities: Mapping[str, Sequence[float]],
    library: ArtefactLibrary | None = None,
) -> Dataset:
    """Disturb every case with all kinds in `severities`, each at one severity drawn at random."""
    origin = f"simulated {', '.join(severities)} added to {dataset.description}"
    disturb = partial(_disturb, origin, severities, library)
    return replace(changed(dataset, seed, disturb), description=origin)


def _disturb(
    origin: str,
    severities: Mapping[str, Sequence[float]],
    library: ArtefactLibrary | None,
    rng: Generator,
    case: Case,
) -> Case:
    drawn = {kind: float(rng.choice(severities[kind])) for kind in sorted(severities)}
    harder = perturb(rng, case, drawn, library)
    groups = {ORIGIN_COLUMN: origin} | {kind: f"{value:g}" for kind, value in drawn.items()}
    return _with_impedance(harder, harder.recording.impedance.copy(), groups)


def _with_impedance(case: Case, impedance: Floats, groups: Mapping[str, str]) -> Case:
    """Give a case a new impedance and more subgroups, and drop its capnogram.

    Unscored time is blanked in `impedance`, so that it stays unscored once the case is written.
    """
    recording = replace(case.recording, impedance=impedance, capnogram=None)
    times_s = recording.start_s + np.arange(len(impedance)) / recording.fs
    recording.impedance[inside(times_s, case.reference.unscored_s)] = np.nan
    return replace(case, recording=recording, groups={**case.groups, **groups})


def with_compressions(dataset: Dataset, seed: int) -> Dataset:
    """Add simulated compressions and motion to every case. The references stay as they are."""
    origin = f"simulated compressions added to {dataset.description}"
    return replace(changed(dataset, seed, partial(_add_cpr, origin=origin)), description=origin)


def _add_cpr(rng: Generator, case: Case, origin: str) -> Case:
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
    case = replace(case, compressions_s=compressions_s + recording.start_s)
    return _with_impedance(case, impedance, {ORIGIN_COLUMN: origin, "technique": technique})
