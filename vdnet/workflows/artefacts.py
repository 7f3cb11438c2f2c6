"""`--artefacts`, which `stress` and `simulate` share."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from vdnet.errors import VdnetError, warn
from vdnet.io.reader import Reading
from vdnet.simulate.library import ArtefactLibrary
from vdnet.workflows.detect import list_files

Places = str | PathLike[str] | Sequence[str | PathLike[str]]


def artefact_files(places: Places | None, recursive: bool) -> list[Path]:
    """The recordings named, or found in the folders named."""
    given = [places] if isinstance(places, str | PathLike) else places or ()
    paths = [Path(place) for place in given]
    for path in paths:
        if not path.exists():
            raise VdnetError(f"{path} does not exist. Give --artefacts a folder of recordings.")
    return list(list_files(paths, recursive))


def open_library(files: Sequence[Path], how: Reading) -> ArtefactLibrary | None:
    """The artefacts in `files`, saying so where simulated ones will have to stand in."""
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
