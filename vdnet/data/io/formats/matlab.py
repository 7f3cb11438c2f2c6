"""MATLAB files, version 4 to 7.3."""

from __future__ import annotations

import io
import re
import struct
import warnings
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from vdnet.data.io.channels import Channel
from vdnet.data.io.files import Unreadable, check_size, content, is_compressed
from vdnet.data.io.formats import labchart
from vdnet.data.io.named_arrays import array_channels
from vdnet.data.io.variables import Opaque, walk
from vdnet.runtime.temporary import TemporaryFolder, needing_room

_HEADER_BYTES = 128
_COMPRESSED = 15
_HANDLE_SIGNATURE = 0xDD000000
_ANY_CLASS = "class"
_PLAIN_CLASS = re.compile(r"|double|single|u?int\d+|logical|char|cell|struct|canonical empty")


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the variables of a MATLAB file."""
    raw = content(path)
    hdf5 = raw.startswith(b"MATLAB 7.3") or raw[512:516] == b"\x89HDF"
    size, objects = _survey_hdf5(raw) if hdf5 else (_v5_bytes(raw), {})
    check_size(size, len(raw))
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = path
        if is_compressed(path):
            source = stack.enter_context(TemporaryFolder()) / "unpacked.mat"
            with needing_room(f"unpack {path}"):
                source.write_bytes(raw)
        variables = {k: v for k, v in read_mat(source).items() if not k.startswith(("__", "#"))}
    variables = _tidy(variables, "", objects, hdf5)
    if variables.keys() >= labchart.MATLAB_VARIABLES:
        return list(labchart.MatlabExport(variables).channels())
    found = array_channels(walk(variables), fs, str(path))
    if not found:
        raise Unreadable(
            "it holds no vector or matrix of numbers. MATLAB's tables, timetables and other "
            "objects cannot be read: save plain arrays, or use writetable."
        )
    return found


def _tidy(value: Any, place: str, objects: dict[str, str], sort: bool) -> Any:
    """The value with `Opaque` for each object, and if `sort` with the fields of structs sorted.

    pymatreader gives objects as their handles, and the fields of version 7.3 in no fixed order.
    """
    if place in objects:
        return Opaque(objects[place])
    if isinstance(value, list):
        return [_tidy(item, f"{place}/", objects, sort) for item in value]
    if not isinstance(value, dict):
        handle = isinstance(value, np.ndarray) and value.dtype == np.uint32 and value.size > 4
        return Opaque(_ANY_CLASS) if handle and value.flat[0] == _HANDLE_SIGNATURE else value
    if kind := _class(value):
        return Opaque(kind)
    keys = sorted(value, key=_in_number_order) if sort else value
    return {
        _name(key, value[key]): _tidy(value[key], f"{place}/{key}", objects, sort) for key in keys
    }


def _class(struct: dict[str, Any]) -> str:
    """The class of an object in a file before version 7.3, as old and new SciPy give it."""
    return _text(struct.get("_Class", struct.get("s2") if "arr" in struct else None))


def _name(key: str, value: Any) -> str:
    """Old SciPy calls every object `None`, and keeps its name inside."""
    return (_text(value.get("s0")) if key == "None" and isinstance(value, dict) else "") or key


def _text(value: Any) -> str:
    value = value[0] if isinstance(value, list) and value else value
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return value if isinstance(value, str) else ""


def _in_number_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _v5_bytes(raw: bytes) -> int:
    """The size of all variables once unpacked, from the tag in front of each."""
    tag = struct.Struct("<II" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II")
    total, at = 0, _HEADER_BYTES if 0 not in raw[:4] else len(raw)  # Version 4 packs nothing.
    while at + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, at)
        at += tag.size
        if kind == _COMPRESSED:
            total += tag.unpack(zlib.decompressobj().decompress(raw[at : at + 4096], tag.size))[1]
        at += size
    return max(total, len(raw))


def _survey_hdf5(raw: bytes) -> tuple[int, dict[str, str]]:
    """The size of all variables once unpacked, and the class of each that is an object."""
    import h5py

    sizes, objects = [], {}

    def visit(place: str, item: Any) -> None:
        sizes.append(getattr(item, "nbytes", 0))
        kind = _text(item.attrs.get("MATLAB_class"))
        if isinstance(item, h5py.Dataset) and not _PLAIN_CLASS.fullmatch(kind):
            objects[f"/{place}"] = kind

    with h5py.File(io.BytesIO(raw)) as file:
        file.visititems(visit)
    return sum(sizes), objects
