"""Finding recordings, naming their outputs and reporting failures, for commands on a folder."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from vdnet.errors import VdnetError, warn
from vdnet.io import find_recordings
from vdnet.io.files import plain_name
from vdnet.io.folder import no_recordings


def require_recordings(folder: Path, recursive: bool) -> list[Path]:
    """Find the recordings in a folder, and raise an error if there are none."""
    if not (paths := find_recordings(folder, recursive)):
        raise no_recordings(folder, recursive)
    return paths


def relative_paths(paths: Sequence[Path], folder: Path) -> list[PurePosixPath]:
    """Return each path relative to `folder`, or only its name if it lies elsewhere."""
    top = Path(os.path.normpath(folder.absolute()))
    relative = []
    for path in paths:
        file = Path(os.path.normpath(path.absolute()))
        base = top if file.is_relative_to(top) else file.parent
        relative.append(PurePosixPath(file.relative_to(base).as_posix()))
    return relative


def output_names(files: Sequence[PurePosixPath], reserved: str) -> list[str]:
    """Name each file's outputs by its stem. If that clashes, use its whole name, then a number.

    Names clash regardless of case, and also with a subfolder and with the name `reserved`.
    """
    stems = [(file.parent / plain_name(Path(file.name)).stem).as_posix() for file in files]
    folders = {parent.as_posix() for file in files for parent in file.parents}

    def replace_clashes(names: list[str], fallbacks: list[str]) -> list[str]:
        uses = Counter(name.casefold() for name in [*names, reserved, *folders])
        return [
            name if uses[name.casefold()] == 1 else fallback
            for name, fallback in zip(names, fallbacks, strict=True)
        ]

    names = replace_clashes(stems, [str(file) for file in files])
    return replace_clashes(names, [f"{name}-{number}" for number, name in enumerate(names, 1)])


def report_failures(failures: Sequence[tuple[PurePosixPath, str]], summary: str) -> None:
    """Name each file that failed, with its message, and then stop with `summary`."""
    for file, message in failures:
        warn(f"Skipped: {message}" if str(file) in message else f"Skipped: {file}: {message}")
    if failures:
        raise VdnetError(summary)
