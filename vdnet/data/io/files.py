"""Getting at a file's bytes: decompression, size limits, and failures as vdnet's own error."""

from __future__ import annotations

import errno
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import IO

import numpy as np

from vdnet.errors import VdnetError, VdnetWarning
from vdnet.recording import MAX_DURATION_S

MAX_BYTES = 2 * 1024**3
MAX_SAMPLES = MAX_BYTES // 8
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_DECOMPRESSORS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_HEAD_BYTES = 64 * 1024
_STEP_BYTES = 4 * 1024**2
# Recordings shrink 3 to 30 times. The limit on that ratio applies only to large files.
_MAX_RATIO = 250
_ANY_RATIO_BYTES = 64 * 1024**2


class Unreadable(VdnetError):
    """An error about a file that does not name the file yet. `reading` puts the name in front."""


@contextmanager
def reading(path: str | PathLike[str], kind: str = "this file") -> Iterator[None]:
    """Turn whatever a damaged file makes a parser raise into one error that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Unreadable as error:
        raise VdnetError(f"{path}: {error}") from error
    except (VdnetError, VdnetWarning):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise VdnetError(
            f"Cannot open {error.filename or path}: {error.strerror}. Check the path."
        ) from error
    except MemoryError as error:
        raise VdnetError(
            f"{path}: there is not enough memory to read it. Close other programs, use fewer "
            "--jobs, or split the recording."
        ) from error
    except ImportError as error:
        raise VdnetError(
            f"{path}: a library that reads it does not load ({error}). Install vdnet again."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise VdnetError(
                f"Cannot read {path}: {error.strerror}. Check the path and the drive."
            ) from error
        cause = " ".join(str(error).split())[:160]
        raise VdnetError(
            f"{path}: cannot read {kind}; it is damaged or cut short "
            f"({type(error).__name__}: {cause}). Copy or export it again."
        ) from error


def plain_name(path: Path) -> Path:
    """The file's name without a suffix of compression."""
    return Path(path.stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.name)


def stored(path: Path) -> Path:
    """`path`, or its compressed copy if only that exists."""
    copies = (path.parent / (path.name + suffix) for suffix in ("", *COMPRESSED_SUFFIXES))
    return next((copy for copy in copies if copy.is_file()), path)


def head(path: Path, size: int = _HEAD_BYTES) -> bytes:
    """The first bytes after decompression: by default, enough to tell the format."""
    with _open(path) as (_, file):
        return file.read(size)


def seekable(path: Path) -> IO[bytes]:
    """The content as an open file, for a library that reads only the parts that it needs."""
    return io.BytesIO(content(path)) if is_compressed(path) else path.open("rb")


def content(path: Path) -> bytes:
    """All bytes after decompression."""
    buffer = io.BytesIO()
    buffer.writelines(chunks(path))
    return buffer.getvalue()


def chunks(path: Path) -> Iterator[bytes]:
    """All bytes after decompression, a few MB at a time."""
    with _open(path) as (raw, file):
        check_size(size := path.stat().st_size, size)
        waiting: list[bytes] = []
        unpacked = 0
        while part := file.read(_STEP_BYTES):
            waiting.append(part)
            check_size(unpacked := unpacked + len(part), raw.tell())
            # Past this ratio the file will probably be refused, so parsing can wait.
            if unpacked <= _MAX_RATIO * raw.tell():
                yield from waiting
                waiting = []
        yield from waiting


def check_size(unpacked: int, packed: int) -> None:
    """Refuse what is larger than any recording, or shrinks as no recording does."""
    if unpacked > MAX_BYTES:
        raise Unreadable(
            f"it holds more than the limit of {MAX_BYTES / 1024**3:g} GB. Split the recording."
        )
    if unpacked > max(_ANY_RATIO_BYTES, _MAX_RATIO * packed):
        raise Unreadable(
            f"it unpacks to over {_MAX_RATIO} times its size, which is past the limit. "
            "If it is a recording, save it without compression."
        )


def check_samples(count: float) -> None:
    """Refuse more samples than fit in the size limit."""
    if not count <= MAX_SAMPLES:
        raise Unreadable(f"it has more than the limit of {MAX_SAMPLES:,} samples. Split it.")


def check_duration(duration_s: float) -> None:
    """Refuse a recording that is longer than the limit."""
    if not duration_s <= MAX_DURATION_S:
        hours, limit_h = duration_s / 3600, MAX_DURATION_S / 3600
        digits = next((n for n in range(1, 6) if round(hours, n) > limit_h), 6)
        raise Unreadable(
            f"its times span {hours:,.{digits}f} h, and the limit is {limit_h:.0f} h. "
            "Look for a wrong time stamp or unit, or split it."
        )


def open_zip(raw: bytes) -> zipfile.ZipFile:
    """Open a zip file, unless it is past the size limit. No member unpacks past its stated size."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(sum(member.file_size for member in archive.infolist()), len(raw))
    return archive


def is_compressed(path: Path) -> bool:
    """Whether the file is compressed with gzip, bzip2 or xz."""
    return _decompressor(path) is not None


def _decompressor(path: Path) -> str | None:
    if path.is_dir():
        raise Unreadable("this is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise Unreadable("this is a pipe or a device. Save its content as a file first.")
    with path.open("rb") as file:
        magic = file.read(6)
    return next(
        (name for signature, name in _DECOMPRESSORS.items() if magic.startswith(signature)), None
    )


@contextmanager
def _open(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a file twice over: as it is stored, and as it is after decompression."""
    module = _decompressor(path)
    with path.open("rb") as raw:
        yield raw, import_module(module).open(raw, "rb") if module else raw
