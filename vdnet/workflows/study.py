"""The steps that every job with DATA starts with: open it, and prepare it for some models."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from vdnet.cpr.phases import find_phases
from vdnet.dataset import CREDIT_FILE, Case, Dataset, Source
from vdnet.datasets.in_memory import dataset_from_cases
from vdnet.datasets.intervals import Interval
from vdnet.datasets.opening import MANIFEST_NAMES, open_dataset
from vdnet.errors import VdnetError
from vdnet.features.inputs import Input
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.config import Config
from vdnet.harness.data.analyser import Requirements, inputs_of
from vdnet.harness.data.array_store import release_pages
from vdnet.harness.data.prepare import prepare
from vdnet.harness.data.screening import ScreenedData, screen
from vdnet.harness.data.signal_cache import SignalCache
from vdnet.harness.folds import check_fold_count
from vdnet.harness.search import possible_models
from vdnet.io.reader import Reading
from vdnet.models.protocol import Rule
from vdnet.references.notes import unscored_path
from vdnet.simulate.cohort import simulated_cohort

StrPath = str | Path
Data = StrPath | Sequence[Case]
"""DATA as the Python API takes it: a path, or cases in memory."""


@dataclass(frozen=True)
class DataRef:
    """A dataset's path and how to read it, or its cases. None is the config's simulated cohort."""

    data: Data | None
    how: Reading = field(default_factory=Reading)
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
        return not isinstance(self.data, str | PathLike | None)

    @property
    def path(self) -> Path | None:
        return Path(self.data) if isinstance(self.data, str | PathLike) else None

    @property
    def name(self) -> str:
        """The name that the data gives to a run folder."""
        if self.path is None:
            return "cases" if self.in_memory else "simulated"
        path = self.path.resolve()
        return path.parent.name if path.stem == "dataset" else path.stem

    def with_data(self, data: Data) -> DataRef:
        """Other data, read in the same way if it is files too."""
        return replace(self, data=data) if isinstance(data, str | PathLike) else DataRef(data)

    def open(self, config: Config | None = None) -> Dataset:
        if isinstance(self.data, str | PathLike):
            return open_dataset(self.data, self.how, self.recursive, self.offset_s)
        if self.data is None:
            config = config or Config()
            return simulated_cohort(config.cohort.name, config.cohort.patients, config.seed)
        if self.how != Reading() or self.offset_s is not None:
            raise VdnetError(
                "fs, channel, co2_channel, invert and offset_s say how to read files. Leave them "
                "out for cases in memory, and give them to vdnet.read if you need them."
            )
        return dataset_from_cases(self.data)

    def files(self, dataset: Dataset) -> Iterator[Path]:
        """Every file that the opened dataset is read from, which no output may replace."""
        if (path := self.path) is None:
            return
        folder = path if path.is_dir() else path.parent
        names = (*MANIFEST_NAMES, CREDIT_FILE.lower())
        yield from (path, *(file for file in folder.iterdir() if file.name.lower() in names))
        for source in dataset.sources:
            for row in _intervals(source):
                yield from filter(None, (row.recording, row.reference, row.compressions))
                if row.reference:
                    yield unscored_path(row.reference)

    def record(self, digest: str) -> dict[str, Any]:
        """What a run folder keeps of the data: enough to open it again, and to know it."""
        return {
            "path": str(self.path.resolve()) if self.path else None,
            "in_memory": self.in_memory,
            "reading": asdict(self.how),
            "recursive": self.recursive,
            "offset_s": self.offset_s,
            "digest": digest,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> DataRef:
        how = Reading(**record["reading"])
        return cls(record["path"], how, record.get("recursive", False), record.get("offset_s"))


def _intervals(source: Source) -> list[Interval]:
    rows = next(iter(getattr(source.load, "args", ())), None)
    return rows if isinstance(rows, list) else []


def needs_of(config: Config, live: bool = False) -> Requirements:
    """All that the models want. The config's front end is left out if none of them uses it."""
    models = {name: possible_models(name, entry) for name, entry in config.models.items()}
    rules = {name: first for name, (first, *_) in models.items() if isinstance(first, Rule)}
    behind: dict[FrontEnd, list[str]] = {}
    for name in (name for name in models if name not in rules):
        behind.setdefault(config.frontend_of(name), []).append(name)
    main = config.frontend if config.frontend in behind else next(iter(behind), config.frontend)

    def inputs(frontend: FrontEnd) -> tuple[Input, ...]:
        return inputs_of(model for name in behind.get(frontend, ()) for model in models[name])

    others = {tuple(behind[f]): Requirements(f, inputs(f), live=live) for f in behind if f != main}
    return Requirements(main, inputs(main), rules, live, others)


class Study:
    """A config and its opened dataset. `folded` checks that there are patients for each fold."""

    def __init__(self, config: Config, source: DataRef, *, folded: bool = False) -> None:
        self.config, self.source, self.dataset = config, source, source.open(config)
        if folded:
            check_fold_count(len(self.dataset.patients), config.folds)

    def files(self) -> list[Path]:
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
        """The cases that can be scored, with all that the config's models want of them."""
        needs = replace(
            needs_of(self.config, live),
            min_volume_ml=self.config.min_volume_ml,
            find_phases=find_phases if phases else None,
        )
        every = prepare(self.dataset, needs, jobs, progress, signals)
        screened = screen(self.dataset, every, self.config.min_volume_ml)
        release_pages()
        if training and not screened.data["ventilations"]:
            raise VdnetError(
                f"No reference breath of {self.dataset.description} lies in usable signal, so "
                "there is nothing to learn. Apnoeas alone can go to `vdnet evaluate` or --test. "
                "Otherwise check that the references are in seconds on their recording's clock; "
                "`vdnet info` shows both."
            )
        return screened
