"""The steps that every job with DATA starts with: open it, and prepare it for some models."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from vdnet.data.datasets.in_memory import dataset_from_cases
from vdnet.data.datasets.opening import MANIFEST_NAMES, open_dataset
from vdnet.data.io.reader import Reading
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.dataset import CREDIT_FILE, Case, Dataset
from vdnet.errors import VdnetError
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.cases.analyser import Requirements, inputs_of
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.cases.screening import ScreenedData, screen
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.config import Config
from vdnet.harness.folds import check_fold_count
from vdnet.harness.search import possible_models
from vdnet.models.protocol import Model, Rule
from vdnet.runtime.array_store import release_pages

StrPath = str | Path
Data = StrPath | Sequence[Case]
"""DATA as the Python API takes it: a path, or cases in memory."""


@dataclass(frozen=True)
class DataRef:
    """A dataset as the user gave it, not yet opened.

    Attributes:
        data: A path, a list of cases, or None for the config's simulated cohort.
        reading: How to read the recordings' files.
        recursive: Whether each subfolder of a folder is one patient.
        offset_s: Seconds to add to the references' times, or "auto".
    """

    data: Data | None
    reading: Reading = field(default_factory=Reading)
    recursive: bool = False
    offset_s: float | str | None = None

    def __post_init__(self) -> None:
        if not self.in_memory:
            return
        if not isinstance(self.data, Iterable) or isinstance(self.data, Mapping | bytes):
            raise VdnetError(
                f"The data is of type {type(self.data).__name__}. Give a path, or a list of "
                "vdnet.Case(patient, recording, reference)."
            )
        object.__setattr__(self, "data", tuple(self.data))

    @property
    def in_memory(self) -> bool:
        """Whether the data is a list of cases."""
        return not isinstance(self.data, str | PathLike | None)

    @property
    def path(self) -> Path | None:
        """The data's path, if it has one."""
        return Path(self.data) if isinstance(self.data, str | PathLike) else None

    @property
    def name(self) -> str:
        """The name that the data gives to a run folder."""
        if self.path is None:
            return "cases" if self.in_memory else "simulated"
        path = self.path.resolve()
        return path.parent.name if path.stem == "dataset" else path.stem

    def with_data(self, data: Data) -> DataRef:
        """Refer to other data, which is read in the same way if it is files too."""
        return replace(self, data=data) if isinstance(data, str | PathLike) else DataRef(data)

    def open(self, config: Config | None = None) -> Dataset:
        """Open the dataset. `config` says which cohort to simulate if there is no data."""
        if isinstance(self.data, str | PathLike):
            return open_dataset(self.data, self.reading, self.recursive, self.offset_s)
        if self.data is None:
            config = config or Config()
            return simulated_cohort(config.cohort.name, config.cohort.patients, config.seed)
        if self.reading != Reading() or self.offset_s is not None:
            raise VdnetError(
                "fs, channel, co2_channel, invert and offset_s say how to read files. Leave them "
                "out for cases in memory, and give them to vdnet.read if you need them."
            )
        return dataset_from_cases(self.data)

    def files(self, dataset: Dataset) -> Iterator[Path]:
        """Yield every file that the opened dataset is read from, which no output may replace."""
        if (path := self.path) is None:
            return
        folder = path if path.is_dir() else path.parent
        names = (*MANIFEST_NAMES, CREDIT_FILE.lower())
        yield from (path, *(file for file in folder.glob("*") if file.name.lower() in names))
        for source in dataset.sources:
            yield from source.files

    def record(self, digest: str) -> dict[str, Any]:
        """Return what a run folder keeps of the data: enough to open it again and recognise it."""
        return {
            "path": str(self.path.resolve()) if self.path else None,
            "in_memory": self.in_memory,
            "reading": asdict(self.reading),
            "recursive": self.recursive,
            "offset_s": self.offset_s,
            "digest": digest,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> DataRef:
        """Undo `record`. Cases in memory are not in a record, and must be given again."""
        reading = Reading(**record["reading"])
        return cls(record["path"], reading, record.get("recursive", False), record.get("offset_s"))


def requirements_of(config: Config, live: bool = False) -> Requirements:
    """Collect what a config's models need to have computed.

    The main front end is the config's, unless every classifier uses another.
    """
    rules: dict[str, Rule] = {}
    classifiers: dict[FrontEnd, dict[str, list[Model]]] = {}
    for name, entry in config.models.items():
        models = possible_models(name, entry)
        if isinstance(models[0], Rule):
            rules[name] = models[0]
        else:
            classifiers.setdefault(config.frontend_of(name), {})[name] = models

    def requirements(frontend: FrontEnd) -> Requirements:
        models = chain.from_iterable(classifiers.get(frontend, {}).values())
        return Requirements(frontend, inputs_of(models), live=live)

    main = config.frontend
    if classifiers and main not in classifiers:
        main = next(iter(classifiers))
    others = {
        tuple(names): requirements(frontend)
        for frontend, names in classifiers.items()
        if frontend != main
    }
    return replace(requirements(main), rules=rules, other_frontends=others)


class Study:
    """A config with its opened dataset.

    With `check_folds`, a dataset with fewer patients than the config has folds is refused.
    """

    def __init__(self, config: Config, source: DataRef, *, check_folds: bool = False) -> None:
        self.config, self.source, self.dataset = config, source, source.open(config)
        if check_folds:
            check_fold_count(len(self.dataset.patients), config.folds)

    def files(self) -> list[Path]:
        """List the dataset's files, which no output may replace."""
        return list(self.source.files(self.dataset))

    def prepare(
        self,
        jobs: int | None,
        progress: bool,
        *,
        live: bool = False,
        training: bool = True,
        phases: bool = False,
        signals: SignalCache | None = None,
    ) -> ScreenedData:
        """Prepare the dataset for the config's models, and leave out what cannot be scored.

        Args:
            live: Whether to prepare the live minutes too.
            training: Whether models will learn from the data, which must then have breaths.
            phases: Whether to find when there are chest compressions.
            signals: The cache of the front end's output, if there is one.
        """
        required = replace(
            requirements_of(self.config, live),
            min_volume_ml=self.config.min_volume_ml,
            phases=phases,
        )
        all_cases = prepare(self.dataset, required, jobs, progress, signals)
        screened = screen(self.dataset, all_cases, self.config.min_volume_ml)
        release_pages()
        if training and not screened.data["ventilations"]:
            raise VdnetError(
                f"No reference breath of {self.dataset.description} lies in usable signal, so "
                "there is nothing to learn. Apnoeas alone can go to `vdnet evaluate` or --test. "
                "Otherwise check that the references are in seconds on their recording's clock; "
                "`vdnet info` shows both."
            )
        return screened
