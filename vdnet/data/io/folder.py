"""Which files of a folder are recordings, and running a command on each of them."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path, PurePosixPath

from vdnet.data.io.archives import TemporaryCopy, is_archive, unpacked, unpacked_member
from vdnet.data.io.files import Unreadable, plain_name, reading
from vdnet.data.io.formats import FORMATS, TEXT_TABLE
from vdnet.data.io.formats.wfdb_record import Header
from vdnet.data.io.identify import ARCHIVE, identify, is_signal_table, is_wfdb_header
from vdnet.errors import VdnetError, warn
from vdnet.runtime.temporary import NoTemporaryRoom

_DATA_SUFFIXES = {suffix for known in (*FORMATS, ARCHIVE) for suffix in known.suffixes}
_TEXT_SUFFIXES = {".txt", ".dat", ".asc", ".tab"}
"""A file with one of these may be a table, or prose."""
_SKIPPED_FILE = re.compile(r"\.|~\$|bidmc_(\d+_numerics\.|data\.mat)", re.IGNORECASE)
_SYSTEM_FOLDER = re.compile(r"[.$]|__MACOSX|@eaDir|System Volume Information|lost\+found")
_RESULT_FILES = ("report.html", "summary.json")


def find_recordings(folder: str | PathLike[str], recursive: bool = False) -> list[Path]:
    """The recordings in a folder, one path for each, sorted by name.

    A damaged file that is named like a recording is kept, so that reading it says what is wrong.
    An archive with several recordings counts as a subfolder: they have paths such as `a.zip/b.csv`.

    Args:
        folder: The folder to search.
        recursive: Whether to search the folders below it too.
    """
    with reading(folder):
        files = list(_files(Path(folder), recursive, set()))
    parts = {part for file in files for part in _wfdb_parts(file)}
    found = []
    for file in files:
        if is_archive(file):
            found += _archived_recordings(file, recursive)
        elif file not in parts and _is_recording(file):
            found.append(file)
    return found


def as_folder(path: Path) -> Path:
    """The folder that an archive stands for, unless it holds just one recording; else `path`."""
    if not is_archive(path):
        return path
    folder = unpacked(path)
    has_manifest = any(folder.glob("[Dd]ataset.*"))
    return folder if has_manifest or len(find_recordings(folder, recursive=True)) != 1 else path


def out_of_archive(path: Path) -> tuple[Path, TemporaryCopy | None]:
    """The file that `path` stands for, with the copy that it lies in if `path` is an archive.

    `path` may name an archive of one recording, or a file in an archive, as `a.zip/b.csv` does.
    """
    if not is_archive(path):
        return unpacked_member(path), None
    copy = TemporaryCopy(path)
    files = list(_files(copy.folder, True, set()))
    found = files if len(files) == 1 else find_recordings(copy.folder, recursive=True)
    if not found:
        raise Unreadable("this archive holds no recording. Check what is in it.")
    if len(found) > 1:
        raise Unreadable(
            f"this archive holds {len(found)} recordings, so it counts as a folder. To read one, "
            f"name it as {path / found[0].relative_to(copy.folder)}."
        )
    return found[0], copy


def _archived_recordings(archive: Path, recursive: bool) -> list[Path]:
    """The recordings in an archive. A damaged one is listed, so that reading it says why."""
    try:
        copy = TemporaryCopy(archive)
    except NoTemporaryRoom:
        raise
    except VdnetError:
        return [archive]
    found = find_recordings(copy.folder, recursive=True)
    if len(found) == 1:
        return [archive]
    if found and not recursive:
        warn(f"Left out {archive}, which holds several recordings. Name it, or add --recursive.")
        return []
    return [archive / file.relative_to(copy.folder) for file in found]


def no_recordings(folder: Path, recursive: bool) -> VdnetError:
    """The error for a folder in which `find_recordings` finds nothing."""
    return VdnetError(f"{folder} holds no recordings.{recursive_hint(folder, recursive)}")


def recursive_hint(folder: Path, recursive: bool) -> str:
    """A sentence to append to an error if the folder has subfolders that were not searched."""
    unsearched = not recursive and any(map(_is_subfolder, folder.iterdir()))
    return " To search its subfolders, add --recursive." if unsearched else ""


def _files(folder: Path, recursive: bool, seen: set[Path]) -> Iterator[Path]:
    """The files of a folder. Links are followed, but no folder is searched twice."""
    seen.add(folder.resolve())
    entries, ancestors = sorted(folder.iterdir()), folder.resolve().parents
    for entry in entries:
        if entry.is_file() and not _SKIPPED_FILE.match(entry.name):
            yield entry
    if not recursive:
        return
    for entry in sorted(entries, key=Path.is_symlink):
        if _is_subfolder(entry) and not (entry.resolve() in seen or entry.resolve() in ancestors):
            yield from _files(entry, recursive, seen)


def _is_subfolder(path: Path) -> bool:
    """Whether it is a folder, and neither the system's nor one of vdnet's results."""
    if _SYSTEM_FOLDER.match(path.name) or not path.is_dir():
        return False
    return not all((path / name).is_file() for name in _RESULT_FILES)


def _wfdb_parts(path: Path) -> list[Path]:
    """The files that belong to a WFDB header, and so are no recordings themselves."""
    if is_wfdb_header(path):
        with suppress(VdnetError), reading(path):
            return Header.read(path).parts()
    return []


def _is_recording(path: Path) -> bool:
    """Whether a file holds signals, or is damaged and has the suffix of a file that does."""
    suffix = plain_name(path).suffix.lower()
    try:
        with reading(path):
            found = identify(path)
            if found is TEXT_TABLE and suffix not in _DATA_SUFFIXES | _TEXT_SUFFIXES:
                return False
            if hasattr(found.module, "table_texts"):
                may_be_prose = suffix in _TEXT_SUFFIXES
                starts = found.module.table_texts(path, whole=False)
                return any(is_signal_table(text, may_be_prose=may_be_prose) for text in starts)
            return not hasattr(found.module, "is_recording") or found.module.is_recording(path)
    except VdnetError:
        return suffix in _DATA_SUFFIXES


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
