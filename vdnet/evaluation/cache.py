"""Finished folds on disk, each under a key made of everything that decides its result."""

from __future__ import annotations

import hashlib
import inspect
import json
from dataclasses import asdict
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from vdnet.evaluation.config import Config, Entry
from vdnet.evaluation.fitting import Fit, Split
from vdnet.models.registry import import_class
from vdnet.storage import atomic, plain
from vdnet.version import __version__

_DECIDING = {"frontend", "validation_share", "calibrate", "rate_feedback"}


def _source(entry: Entry) -> str:
    """The text of the file that defines a user's class, which changes without a new version."""
    try:
        return inspect.getsource(inspect.getmodule(import_class(entry["class"])))  # type: ignore[arg-type]
    except (KeyError, OSError, TypeError):
        return ""


def fold_key(data_digest: str, config: Config, entry: Entry, split: Split) -> str:
    settings = config.model_dump(mode="json", include=_DECIDING)
    parts = [__version__, data_digest, settings, entry, _source(entry), asdict(split)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def save_fit(folder: Path, key: str, fit: Fit) -> None:
    arrays = {name: value for name, value in vars(fit).items() if isinstance(value, np.ndarray)}
    rest = {name: value for name, value in vars(fit).items() if name not in arrays}
    with atomic(folder / f"{key}.npz") as scratch:
        np.savez_compressed(scratch, rest=json.dumps(plain(rest)), **arrays)  # type: ignore[arg-type]


def load_fit(folder: Path, key: str) -> Fit | None:
    """The saved fold, or None if there is none or it is damaged."""
    try:
        with np.load(folder / f"{key}.npz") as saved:
            arrays = {name: saved[name] for name in saved.files if name != "rest"}
            return Fit(**arrays, **json.loads(str(saved["rest"])))
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
        return None
