"""A cache of what the front end and the rules made of each recording, as plain arrays."""

import hashlib
import json
import math
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vdnet.errors import VdnetError
from vdnet.recording import Recording
from vdnet.runtime.storage import atomic

ArrayRows = list[list[NDArray[Any]]]
"""What is cached under one key."""


@dataclass(frozen=True)
class SignalCache:
    """Arrays on disk under keys. `SignalCache()`, with no folders, keeps nothing.

    A key must hold everything that decides the arrays, other than `code`.

    Attributes:
        folders: Where earlier runs have left their arrays.
        scratch: Where new arrays wait until `move_to` is called.
        code: A digest of the code that prepares recordings.
        rules: A digest of the settings of each rule that may be cached, by the rule's name.
    """

    folders: Sequence[Path] = ()
    scratch: Path | None = None
    code: str = ""
    rules: Mapping[str, str] = field(default_factory=dict)

    def key_of(self, recording: Recording) -> tuple[object, ...]:
        """Return the part of a key that stands for a recording."""
        samples = hashlib.sha256(recording.impedance.data).hexdigest() if self.code else ""
        return samples, recording.fs, recording.start_s, recording.unit

    def cached(self, key: object, compute: Callable[[], list[Any]]) -> tuple[list[Any], float]:
        """Load or compute rows of arrays, with the CPU seconds that computing them took.

        Nothing is kept under the key None, or if a row is no list, such as a failure.
        """
        if key and (saved := self._load(key)):
            (seconds,), *rows = saved
            return rows, float(seconds)
        began = time.process_time()
        computed = compute()
        taken = time.process_time() - began
        if key and all(isinstance(row, list) for row in computed):
            self._save(key, [[np.array(taken)], *computed])
        return computed, taken

    def _name(self, key: object) -> str:
        return f"{self.code}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz"

    def _load(self, key: object) -> ArrayRows | None:
        """Return the arrays under a key, or None if there are none or they are damaged."""
        for folder in self.folders:
            # Damage can raise the errors of zipfile, zlib, NumPy's header parser or JSON.
            with (
                suppress(Exception),
                np.load(folder / self._name(key), allow_pickle=False) as saved,
            ):
                return _unpack(json.loads(saved["layout"].tobytes()), saved["content"])
        return None

    def _save(self, key: object, rows: ArrayRows) -> None:
        """Save arrays under a key. A failure is ignored: it only makes the next run slower."""
        if not self.scratch or not self.scratch.is_dir():  # It is gone if the run was killed.
            return
        layout = json.dumps([[(part.dtype.str, part.shape) for part in row] for row in rows])
        content = b"".join(part.tobytes() for row in rows for part in row)
        with suppress(VdnetError), atomic(self.scratch / self._name(key)) as file:
            np.savez(
                file,
                layout=np.frombuffer(layout.encode(), "u1"),
                content=np.frombuffer(content, "u1"),
            )

    def move_to(self, folder: Path) -> None:
        """Move the new arrays to `folder`, and delete those that other code has left there."""
        with suppress(OSError, VdnetError):
            for old in folder.glob("*.npz"):
                if not old.name.startswith(f"{self.code}-"):
                    old.unlink()
            for new in self.scratch.glob("[!.]*.npz") if self.scratch else ():
                with atomic(folder / new.name) as file:
                    shutil.move(new, file)


def _unpack(layout: list[Any], content: NDArray[Any]) -> ArrayRows:
    """Cut the saved bytes into arrays. `layout` has the dtype and the shape of each."""
    rows: ArrayRows = []
    offset = 0
    for row in layout:
        rows.append([])
        for dtype, shape in row:
            part = np.frombuffer(content, dtype, math.prod(shape), offset)
            rows[-1].append(part.reshape(shape).copy())
            offset += part.nbytes
    return rows
