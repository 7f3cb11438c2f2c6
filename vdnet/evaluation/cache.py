"""Finished folds on disk, each under a key made of everything that decides its result."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from vdnet.evaluation.code.fingerprint import Code
from vdnet.evaluation.config import Config
from vdnet.evaluation.entries import Entry
from vdnet.evaluation.fitting import Fit, Split
from vdnet.evaluation.prepare import Prepared, data_digest
from vdnet.storage import atomic, plain

_NOT_DECIDING = {
    "format",
    "seed",
    "folds",
    "repeats",
    "baseline",
    "cohort",
    "device",
    "models",
    "training_patients",
}
"""These reach a fold through its data and its split, or not at all."""


def data_key(cases: Sequence[Prepared]) -> list[object]:
    return [data_digest(cases), [(case.unit, case.family) for case in cases]]


def fold_key(data: object, config: Config, entry: Entry, code: Code, split: Split) -> str:
    settings = config.model_dump(mode="json", exclude=_NOT_DECIDING)
    parts = [data, settings, entry, code.record(), asdict(split)]
    # The content of an object in the entry is part of `code`.
    text = json.dumps(parts, sort_keys=True, default=lambda value: type(value).__name__)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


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
