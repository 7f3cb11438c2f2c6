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
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

from vdnet.data.io.files import Unreadable, check_size, chunks, head, reading, seekable
from vdnet.data.io.identify import ARCHIVE, ZIP_STARTS, identify, is_tar
from vdnet.errors import PATH_ALIASES, VdnetError, warn
from vdnet.runtime.temporary import TemporaryFolder, needing_room

_MAX_DEPTH = 3
_MAX_MEMBERS = 20_000
_ENCRYPTED, _UTF8_NAME = 1, 0x800
_SYSTEM_NAME = re.compile(r"__MACOSX$|\._|\.DS_Store$")

_Version = tuple[Path, int, int, int]
"""A file with what changes when it is written again."""
_open_copies: dict[_Version, TemporaryCopy] = {}


class _Member(NamedTuple):
    """A file in an archive. `open` is None for a link or a device."""

    name: str
    size: int
    open: Callable[[], IO[bytes] | None] | None


class TemporaryCopy:
    """The files of an archive, which last as long as this object.

    An archive inside it becomes a folder of the same name. The limits hold for all levels together.
    """

    def __init__(self, archive: Path) -> None:
        self._temporary = TemporaryFolder()
        self.folder = self._temporary.path / archive.name
        self.archive = archive
        PATH_ALIASES[str(self.folder)] = str(archive)
        weakref.finalize(self, PATH_ALIASES.pop, str(self.folder))
        self._bytes, self._members, self._packed_bytes = 0, 0, archive.stat().st_size
        try:
            with reading(archive, "it as an archive"), needing_room(f"unpack {archive}"):
                self._unpack(archive, self.folder, depth=1)
        except BaseException:
            self._temporary.delete()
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
        check_size(self._bytes, self._packed_bytes)
        if self._members > _MAX_MEMBERS:
            raise Unreadable(f"it has more than the limit of {_MAX_MEMBERS:,} files. Unpack it.")
        parts = re.split(r"[/\\]", member.name)
        target = folder.joinpath(*parts)
        if ".." in parts or not target.is_relative_to(folder):
            raise Unreadable(f"its file {member.name!r} lies outside it. Pack it again.")
        if any(map(_SYSTEM_NAME.match, parts)):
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


def is_archive(path: Path) -> bool:
    """Whether `path` is a zip or tar file. A workbook or an .npz file is none."""
    with suppress(VdnetError), reading(path):
        return path.is_file() and _is_archive(*_version(path))
    return False


def unpacked(path: Path) -> Path:
    """The real place of an archive as a folder, or of a path in one; any other `path` itself.

    The archive is unpacked once, and lasts until this process ends, so its workers can read it
    too. An archive that holds nothing but one folder stands for that folder.
    """
    archive = next((place for place in chain([path], path.parents) if place.exists()), path)
    if not is_archive(archive):
        return path
    version = _version(archive)
    if version not in _open_copies:
        _open_copies[version] = TemporaryCopy(archive.absolute())
    folder = _open_copies[version].folder
    if archive != path:
        return folder / path.relative_to(archive)
    while len(entries := list(folder.iterdir())) == 1 and entries[0].is_dir():
        folder = entries[0]
    return folder


def unpacked_member(path: Path) -> Path:
    """The real place of a path such as `a.zip/b.csv`. An archive itself is left as it is."""
    return path if path.exists() else unpacked(path)


def path_in_archive(path: Path) -> Path:
    """A path that outlives this process: `a.zip/b.csv` for a file in a folder from `unpacked`."""
    for copy in _open_copies.values():
        if path.is_relative_to(copy.folder):
            return copy.archive / path.relative_to(copy.folder)
    return path


def _version(path: Path) -> _Version:
    status = path.stat()
    return path.absolute(), status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache
def _is_archive(path: Path, *_version: int) -> bool:
    """The answer is kept, since for a zip file it takes the list of all its members."""
    return (head(path, 4) in ZIP_STARTS or is_tar(path)) and identify(path) is ARCHIVE


def _zip_name(entry: zipfile.ZipInfo) -> str:
    """A member's name. macOS and Linux write UTF-8, but often leave out the flag that says so."""
    with suppress(UnicodeError):
        if not entry.flag_bits & _UTF8_NAME:
            return entry.filename.encode("cp437").decode("utf-8")
    return entry.filename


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
            yield _Member(_zip_name(entry), entry.file_size, opener)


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
