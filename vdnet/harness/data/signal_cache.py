"""What the front end and the rules made of each recording, kept on disk as plain arrays."""

from __future__ import annotations

import hashlib
import json
import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vdnet.errors import VdnetError
from vdnet.storage import atomic

Kept = list[list[NDArray[Any]]]


@dataclass(frozen=True)
class SignalCache:
    """Reads from `places` and writes to `scratch`. Without them it keeps nothing.

    `code` is a digest of the code that prepares recordings, and `rules` has one of each rule's code
    and settings, where those are known. A key must hold everything else that decides the arrays.
    """

    places: Sequence[Path] = ()
    scratch: Path | None = None
    code: str = ""
    rules: Mapping[str, str] = field(default_factory=dict)

    def _name(self, key: object) -> str:
        return f"{self.code}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz"

    def load(self, key: object) -> Kept | None:
        """None if there is nothing under the key, or it is damaged."""
        for place in self.places:
            # Damage can raise the errors of zipfile, zlib, NumPy's header parser or JSON.
            with suppress(Exception), np.load(place / self._name(key), allow_pickle=False) as saved:
                return _unpack(json.loads(saved["layout"].tobytes()), saved["content"])
        return None

    def save(self, key: object, rows: Kept) -> None:
        """A full disk only makes the next run slower."""
        if self.scratch and self.scratch.is_dir():  # It is gone if the run was killed.
            layout = json.dumps([[(part.dtype.str, part.shape) for part in row] for row in rows])
            content = b"".join(part.tobytes() for row in rows for part in row)
            layout_bytes, content_bytes = (
                np.frombuffer(b, "u1") for b in (layout.encode(), content)
            )
            with suppress(VdnetError), atomic(self.scratch / self._name(key)) as file:
                np.savez(file, layout=layout_bytes, content=content_bytes)

    def move_to(self, folder: Path) -> None:
        """Put what was saved in its lasting place, and remove what other code had left there."""
        with suppress(OSError, VdnetError):
            for old in folder.glob("*.npz"):
                if not old.name.startswith(f"{self.code}-"):
                    old.unlink()
            for new in self.scratch.glob("[!.]*.npz") if self.scratch else ():
                with atomic(folder / new.name) as file:
                    shutil.move(new, file)


def _unpack(layout: list[Any], content: NDArray[Any]) -> Kept:
    rows: Kept = []
    at = 0
    for row in layout:
        rows.append([])
        for dtype, shape in row:
            part = np.frombuffer(content, dtype, math.prod(shape), at)
            rows[-1].append(part.reshape(shape).copy())
            at += part.nbytes
    return rows
