"""Prepared data in temporary files, so that a cohort need not fit in memory.

The pickles here are written and read by one run, in a folder that only its user can open.
"""

from __future__ import annotations

import io
import mmap
import pickle
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from vdnet.runtime.temporary import TemporaryFolder, needing_room

T = TypeVar("T")

_ALIGNMENT = 64
_IN_MEMORY_BYTES = 2**26
"""The first lists, up to this size in all, stay in memory once read. That is a small cohort."""


class _MappedFile(mmap.mmap):
    """A file mapped read-only. It and its folder last as long as any array in it does."""

    path: Path
    address: int
    folder: TemporaryFolder | None


_mapped_files: weakref.WeakValueDictionary[Path, _MappedFile] = weakref.WeakValueDictionary()


def _map_file(path: Path, folder: TemporaryFolder | None = None) -> _MappedFile:
    mapping = _mapped_files.get(path)
    if mapping is None:
        with path.open("rb") as file:
            mapping = _mapped_files[path] = _MappedFile(file.fileno(), 0, access=mmap.ACCESS_READ)
        mapping.path, mapping.folder = path, folder
        mapping.address = np.frombuffer(mapping, np.uint8).ctypes.data
    return mapping


def release_pages() -> None:
    """Give back the memory of all mapped arrays. They are read again when they are next used."""
    if hasattr(mmap, "MADV_DONTNEED"):
        for mapping in _mapped_files.values():
            mapping.madvise(mmap.MADV_DONTNEED)


@dataclass(eq=False)
class StoredList(Sequence[T]):
    """A list on disk, read whenever it is used. It suits many small objects that are seldom needed.

    Pickling it gives its place in the file, so only a process on this machine can read the copy.
    """

    path: Path
    offset: int
    size: int
    length: int
    _folder: TemporaryFolder | None = None
    _items: list[T] | None = field(default=None, repr=False)

    def read_bytes(self) -> bytes:
        """Return the pickle of the list."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            return file.read(self.size)

    def _read(self) -> list[T]:
        items = self._items or pickle.loads(self.read_bytes())
        if self.offset + self.size <= _IN_MEMORY_BYTES:
            self._items = items
        return items

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[T]:
        return iter(self._read())

    def __getitem__(self, index: Any) -> Any:
        return self._read()[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredList, (self.path, self.offset, self.size, self.length)


class ArrayStore(Generic[T]):
    """Takes objects one at a time, and gives them back with their arrays mapped from one file.

    The files are deleted when nothing that came from the store is left.
    """

    def __init__(self) -> None:
        self._folder = TemporaryFolder()
        self._arrays, self._lists = self._folder.path / "arrays", self._folder.path / "lists"
        self._objects: list[tuple[bytes, list[slice]]] = []
        self._append(self._arrays, b"\0")  # An empty file cannot be mapped.

    def _append(self, path: Path, content: bytes | memoryview) -> slice:
        purpose = "keep the prepared signals, which take about 4 MB an hour"
        with needing_room(purpose), path.open("ab") as file:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            start = file.tell()
            return slice(start, start + file.write(content))

    def add(self, value: T) -> None:
        """Store an object, writing the arrays that it holds at any depth to the file."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        places = [self._append(self._arrays, buffer.raw()) for buffer in buffers]
        self._objects.append((pickled, places))

    def stored_list(self, items: Sequence[Any]) -> Sequence[Any]:
        """Store items as a `StoredList`, to be put into an object before that is added."""
        if not items:
            return []
        place = self._append(self._lists, cloudpickle.dumps(list(items), protocol=4))
        size = place.stop - place.start
        return StoredList(self._lists, place.start, size, len(items), self._folder)

    def load(self) -> list[T]:
        """Return all that was added, in order, with read-only arrays. Add nothing after this."""
        content = memoryview(_map_file(self._arrays, self._folder))
        return [
            pickle.loads(pickled, buffers=[content[place] for place in places])
            for pickled, places in self._objects
        ]


def _mapped_array(path: Path, offset: int, dtype: Any, shape: Any, strides: Any) -> Any:
    return np.ndarray(shape, dtype, memoryview(_map_file(path)), offset, strides)


class _ReferencePickler(cloudpickle.Pickler):
    """Pickles a mapped array as its place in its file."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            for mapping in _mapped_files.values():
                offset = value.ctypes.data - mapping.address
                if 0 <= offset < len(mapping):
                    layout = value.dtype, value.shape, value.strides
                    return _mapped_array, (mapping.path, offset, *layout)
        return super().reducer_override(value)


def pickle_by_reference(value: Any) -> bytes:
    """Pickle a value for the workers on this machine, which then map its arrays and copy none."""
    content = io.BytesIO()
    _ReferencePickler(content, protocol=5).dump(value)
    return content.getvalue()


def pickle_by_value(value: Any) -> bytes:
    """Pickle a value for another machine. A `StoredList` becomes a list, unread here."""
    content = value.read_bytes() if isinstance(value, StoredList) else cloudpickle.dumps(value, 5)
    release_pages()
    return content
