"""NumPy's .npy and .npz files, without pickles."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np

from vdnet.io.channels import Channel
from vdnet.io.files import Unreadable, check_zip, content
from vdnet.io.formats.named_arrays import array_channels


def channels(path: Path, fs: float | None) -> list[Channel]:
    raw = content(path)
    try:
        if raw.startswith(b"PK"):
            check_zip(raw)
            variables = dict(np.load(io.BytesIO(raw), allow_pickle=False))
        else:
            variables = {"array": np.load(io.BytesIO(raw), allow_pickle=False)}
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise Unreadable(
            "it holds pickled Python objects, which are not safe to load. Save plain arrays, "
            "as in numpy.savez(file, impedance=samples, fs=200)."
        ) from error
    return array_channels(variables, fs, str(path))
