"""Finished folds on disk, each with a record of everything that decided its result."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from vdnet.harness.cases.prepare import PreparedCase, data_digest
from vdnet.harness.config import Config
from vdnet.harness.folds import Split
from vdnet.harness.model_code import Dependencies, ModelPlan
from vdnet.harness.prediction import FoldResult
from vdnet.runtime.digests import digest_of
from vdnet.runtime.storage import as_json_types, atomic

_NOT_IN_KEY = {
    "format",
    "seed",
    "folds",
    "repeats",
    "baseline",
    "rate",
    "cohort",
    "device",
    "models",
    "training_patients",
}
"""The settings that affect a fold only through its data, its split and its plan, if at all."""


def _data_key(cases: list[PreparedCase]) -> str:
    return digest_of(data_digest(cases), [(case.origin.unit, case.family) for case in cases])


class FoldCache:
    """The saved folds of a run. With no folder it holds nothing.

    A fold's file is named by what is known before it runs. The digests of the user's modules and
    files are kept inside, so that adding `depends_on` to an entry leaves the name as it is.
    """

    def __init__(
        self,
        folder: Path | None,
        config: Config,
        cases: list[PreparedCase],
        external: list[PreparedCase],
    ) -> None:
        self.folder = folder
        self._settings = config.model_dump(mode="json", exclude=_NOT_IN_KEY)
        self._data, self._external = _data_key(cases), _data_key(external)

    def _file_name(self, plan: ModelPlan, split: Split) -> str:
        data = [self._data, self._external] if split.is_scored_live else [self._data]
        entry = {key: value for key, value in plan.entry.items() if key != "depends_on"}
        model = entry, plan.code.key(), plan.device
        return f"{digest_of(data, self._settings, model, asdict(split))}.npz"

    def load(self, plan: ModelPlan, split: Split) -> tuple[FoldResult, Dependencies] | None:
        """Return a saved fold with its dependencies, or None if it is missing, damaged or stale."""
        if self.folder is None or plan.code.known.incomplete_because:
            return None
        try:
            with np.load(self.folder / self._file_name(plan, split)) as saved:
                record = json.loads(str(saved["record"]))
                fit = FoldResult(
                    **{name: saved[name] for name in record["arrays"]}, **record["values"]
                )
                used = Dependencies.from_record(record["code"])
        except Exception:  # Damage can raise the errors of zipfile, zlib, NumPy's parser or JSON.
            return None
        return (fit, used) if plan.code.may_reuse(used) else None

    def save(self, plan: ModelPlan, split: Split, fit: FoldResult, used: Dependencies) -> None:
        """Save a fold with its dependencies, if those are known."""
        if self.folder is None or used.incomplete_because:
            return
        arrays = {name: value for name, value in vars(fit).items() if isinstance(value, np.ndarray)}
        values = {name: value for name, value in vars(fit).items() if name not in arrays}
        record = {"arrays": list(arrays), "values": as_json_types(values), "code": used.record()}
        with atomic(self.folder / self._file_name(plan, split)) as scratch:
            np.savez_compressed(scratch, record=json.dumps(record), **arrays)  # type: ignore[arg-type]
