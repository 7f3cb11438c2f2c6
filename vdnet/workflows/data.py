"""DATA as the user names it, in a form that a run folder can keep."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from vdnet.dataset import Dataset
from vdnet.evaluation.config import Config
from vdnet.evaluation.data import open_dataset
from vdnet.evaluation.prepare import Prepared, data_digest
from vdnet.io.cohort import Reading
from vdnet.simulate.cohort import simulated_cohort

Where = str | Path


@dataclass(frozen=True)
class DataRef:
    """Where a dataset is and how to read it. No path means the config's simulated cohort."""

    path: Where | None
    how: Reading = field(default_factory=Reading)

    @property
    def name(self) -> str:
        if self.path is None:
            return "simulated"
        path = Path(self.path).resolve()
        return path.parent.name if path.stem == "dataset" else path.stem

    def open(self, config: Config) -> Dataset:
        if self.path is None:
            return simulated_cohort(config.cohort.name, config.cohort.patients, config.seed)
        return open_dataset(self.path, **asdict(self.how))

    def record(self, cases: list[Prepared]) -> dict[str, Any]:
        path = None if self.path is None else str(Path(self.path).resolve())
        return {"path": path, "reading": asdict(self.how), "digest": data_digest(cases)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> DataRef:
        return cls(record["path"], Reading(**record["reading"]))
