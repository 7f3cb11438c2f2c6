"""NumPy's .npy and .npz files, without pickles."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from vdnet.data.io.channels import Channel
from vdnet.data.io.files import Unreadable, content, open_zip
from vdnet.data.io.named_arrays import array_channels
from vdnet.data.io.variables import Deferred, walk


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the arrays of a NumPy file."""
    raw = content(path)
    if raw.startswith(b"PK"):
        archive = open_zip(raw)
        arrays = {
            name.removesuffix(".npy"): _array(partial(archive.open, name))
            for name in archive.namelist()
        }
    else:
        arrays = {"array": _array(partial(io.BytesIO, raw))}
    return array_channels(walk(arrays), fs, str(path))


def _array(open_file: Callable[[], IO[bytes]]) -> Any:
    """One array, of which only the header is read for now if it is large."""
    with open_file() as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise Unreadable(
            "it holds pickled Python objects, which are not safe to load. Save plain arrays, "
            "as in numpy.savez(file, impedance=samples, fs=200)."
        )
    return Deferred.if_large(shape, dtype, lambda: npy.read_array(open_file(), allow_pickle=False))
