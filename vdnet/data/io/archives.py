"""Zip and tar archives as temporary folders, under the size limits of a compressed file."""

from __future__ import annotations

import io
import re
import shutil
import stat
import tarfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tempfile import mkdtemp
from typing import IO, Any

from vdnet.data.io.files import Unreadable, check_size, chunks, reading, seekable
from vdnet.data.io.identify import ARCHIVE, identify, is_tar
from vdnet.errors import PATH_ALIASES, VdnetError, warn

_MAX_DEPTH = 3
_MAX_MEMBERS = 20_000
_ENCRYPTED = 1
_SYSTEM_NAME = re.compile(r"__MACOSX$|\._|\.DS_Store$")

_open_copies: list[TemporaryCopy] = []


@dataclass(frozen=True)
class _Member:
    """A file in an archive. `open` is None for a link or a device."""

    name: str
    size: int
    open: Callable[[], IO[bytes] | None] | None


class TemporaryCopy:
    """The files of an archive, which last as long as this object.

    An archive inside it becomes a folder of the same name. The limits hold for all levels together.
    If one file is `wanted`, folders that do not lead to it are left out.
    """

    def __init__(self, archive: Path, wanted: Path | None = None) -> None:
        top = Path(mkdtemp(prefix="vdnet-"))
        self.folder = top / archive.name
        self.archive = archive
        PATH_ALIASES[str(self.folder)] = str(archive)
        remove = weakref.finalize(self, _remove_copy, self.folder)
        self._wanted = self.folder / wanted if wanted else None
        self._bytes = self._members = 0
        try:
            with reading(archive, "it as an archive"):
                self._unpack(archive, self.folder, depth=1)
        except BaseException:
            remove()
            raise

    def _unpack(self, archive: Path, folder: Path, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise Unreadable(
                f"it holds archives within archives, past the limit of {_MAX_DEPTH} levels. "
                "Pack the recordings just once."
            )
        folder.mkdir()
        members = _tar_members(archive) if is_tar(archive) else _zip_members(archive)
        written = [self._write(member, folder) for member in members]
        for inner in (file for file in written if file and is_archive(file)):
            packed = inner.rename(self.folder.with_name(f"{self.folder.name}.{depth}"))
            self._unpack(packed, inner, depth + 1)
            packed.unlink()

    def _write(self, member: _Member, folder: Path) -> Path | None:
        """Write a member below `folder` and give its path, or None if it is left out."""
        self._bytes += member.size
        self._members += 1
        check_size(self._bytes, self.archive.stat().st_size)
        if self._members > _MAX_MEMBERS:
            raise Unreadable(f"it has more than the limit of {_MAX_MEMBERS:,} files. Unpack it.")
        parts = re.split(r"[/\\]", member.name)
        target = folder.joinpath(*parts)
        if ".." in parts or not target.is_relative_to(folder):
            raise Unreadable(f"its file {member.name!r} lies outside it. Pack it again.")
        unwanted = self._wanted is not None and not self._wanted.is_relative_to(target.parent)
        if unwanted or any(map(_SYSTEM_NAME.match, parts)):
            return None
        if member.open is None or (source := member.open()) is None:
            warn(f"{self.archive}: left out {member.name!r}, which is a link and no file.")
            return None
        if target.exists():
            raise Unreadable(f"it has two files called {member.name!r}. Pack it again.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with source, target.open("xb") as file:
            shutil.copyfileobj(source, file)
        return target


def _remove_copy(folder: Path) -> None:
    del PATH_ALIASES[str(folder)]
    shutil.rmtree(folder.parent, ignore_errors=True)


def is_archive(path: Path) -> bool:
    """Whether `path` is a zip or tar file. A workbook or an .npz file is none."""
    with suppress(VdnetError), reading(path):
        return path.is_file() and identify(path) is ARCHIVE
    return False


def unpacked(path: Path) -> Path:
    """The folder that an archive stands for, or `path` itself if it is no archive.

    The folder lasts until this process ends, so its workers can read it too. Of an archive that
    holds nothing but one folder, it is that folder.
    """
    if not is_archive(path):
        return path
    status = path.stat()
    return _unpack_once(path.absolute(), status.st_mtime_ns, status.st_size)


def path_in_archive(path: Path) -> Path:
    """A path that outlives this process: `a.zip/b.csv` for a file in a folder from `unpacked`."""
    for copy in _open_copies:
        if path.is_relative_to(copy.folder):
            return copy.archive / path.relative_to(copy.folder)
    return path


def enclosing_archive(path: Path) -> Path | None:
    """The archive that a path such as `a.zip/b.csv` names or leads into, if any."""
    existing = next((place for place in (path, *path.parents) if place.exists()), path)
    return existing if is_archive(existing) else None


@lru_cache
def _unpack_once(archive: Path, *_version: int) -> Path:
    """The folder of an archive's copy. `_version` makes a changed archive be unpacked anew."""
    _open_copies.append(TemporaryCopy(archive))
    folder = _open_copies[-1].folder
    while len(entries := list(folder.iterdir())) == 1 and entries[0].is_dir():
        folder = entries[0]
    return folder


def _zip_members(path: Path) -> Iterator[_Member]:
    with seekable(path) as file, zipfile.ZipFile(file) as archive:
        entries = [
            entry for entry in archive.infolist() if not entry.filename.endswith(("/", "\\"))
        ]
        check_size(sum(entry.file_size for entry in entries), path.stat().st_size)
        for entry in entries:
            if entry.flag_bits & _ENCRYPTED:
                raise Unreadable("it has a password. Unpack it first.")
            is_link = stat.S_ISLNK(entry.external_attr >> 16)
            opener = None if is_link else partial(archive.open, entry)
            yield _Member(entry.filename, entry.file_size, opener)


def _tar_members(path: Path) -> Iterator[_Member]:
    stream = io.BufferedReader(_Stream(chunks(path)))
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for entry in archive:
            if not entry.isdir():
                opener = partial(archive.extractfile, entry) if entry.isfile() else None
                yield _Member(entry.name, entry.size, opener)
    while stream.read1():  # The checksum of a compressed file is at its very end.
        pass


class _Stream(io.RawIOBase):
    """Chunks of bytes as a file that is read once, from its start."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self._parts, self._part = parts, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := self._part.readinto(buffer)):
            self._part = io.BytesIO(next(self._parts, b""))
        return count or self._part.readinto(buffer)
