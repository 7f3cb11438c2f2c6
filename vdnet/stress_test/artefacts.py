"""Opens the recordings of `--artefacts`, from which real movements and compressions are taken."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from vdnet.datasets.folders import require_recordings
from vdnet.errors import VdnetError, warn
from vdnet.io.folder import as_folder
from vdnet.io.reader import Reading
from vdnet.simulate.library import ArtefactLibrary

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]
"""One file or folder, or several."""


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
