"""What the commands that work through a folder of recordings share."""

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
    if not (paths := find_recordings(folder, recursive)):
        raise no_recordings(folder, recursive)
    return paths


def relative_paths(paths: Sequence[Path], folder: Path) -> list[PurePosixPath]:
    """Where each file lies below `folder`; its bare name if it lies elsewhere."""
    top, *files = (Path(os.path.normpath(path.absolute())) for path in (folder, *paths))
    below = (file.relative_to(top if file.is_relative_to(top) else file.parent) for file in files)
    return [PurePosixPath(file.as_posix()) for file in below]


def output_names(files: Sequence[PurePosixPath], reserved: str) -> list[str]:
    """Each file's stem, or its whole name where stems clash on a file system that ignores case."""
    stems = [(file.parent / plain_name(Path(file.name)).stem).as_posix() for file in files]
    others = [reserved, *{parent.as_posix() for file in files for parent in file.parents}]
    taken = Counter(stem.casefold() for stem in [*stems, *others])
    names = [s if taken[s.casefold()] == 1 else str(f) for s, f in zip(stems, files, strict=True)]
    taken = Counter(name.casefold() for name in [*names, *others])
    return [n if taken[n.casefold()] == 1 else f"{n}-{k}" for k, n in enumerate(names, start=1)]


def report_failures(failures: Sequence[tuple[PurePosixPath, str]], summary: str) -> None:
    """Name each file that failed, with its message, and then stop with `summary`."""
    for file, message in failures:
        warn(f"Skipped: {'' if str(file) in message else f'{file}: '}{message}")
    if failures:
        raise VdnetError(summary)
