"""The run folder: choosing one, writing it, and opening it again."""

from __future__ import annotations

import json
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from vdnet.errors import VdnetError
from vdnet.harness.config import Config, read_yaml
from vdnet.harness.dependencies.model_code import Code
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.fitting import Split
from vdnet.harness.results.summary import FORMAT, Summary
from vdnet.harness.results.tables import Tables
from vdnet.models.protocol import Classifier
from vdnet.models.registry import build
from vdnet.storage import is_empty, write_frame, write_json, write_text
from vdnet.version import __version__

CACHE = "cache"
SIGNALS = f"{CACHE}/signals"
EXTERNAL = "external"
_LIBRARIES = ("numpy", "scipy", "soxr", "numba", "scikit-learn", "torch", "pytorch-lightning")
_RESULTS = (
    "run.json",
    "config.yaml",
    "summary.json",
    "code.json",
    "report.html",
    "folds.csv",
    "patients.csv",
    "predictions.csv",
    "tables/*.csv",
    "figures/*.svg",
)
WRITES = (*_RESULTS, *(f"{EXTERNAL}/{n}" for n in _RESULTS), f"{CACHE}/*.npz", f"{SIGNALS}/*.npz")
"""All that a run may replace or delete in its folder."""


def versions() -> dict[str, str]:
    found = {"vdnet": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = version(library)
        except PackageNotFoundError:
            continue
    return found


@dataclass(frozen=True)
class Run:
    """What was asked for. `data` and `test` say where the datasets are, how they were read, and
    what their content's digest was. `class_folders` may hold the config's own classes."""

    config: Config
    data: dict[str, Any]
    test: dict[str, Any] | None = None
    class_folders: list[str] = field(default_factory=list)

    def obstacle(self, earlier: Run) -> str | None:
        """Why going on in the folder of `earlier` would lose some of its results."""
        before, now = earlier.config, self.config
        if earlier.data["digest"] != self.data["digest"]:
            return "its data was different"
        if earlier.test and earlier.test["digest"] != (self.test or {}).get("digest"):
            return "its --test data was different"
        for key in Config.model_fields.keys() - {
            "models",
            "repeats",
            "cohort",
            "device",
            "training_patients",
        }:
            if getattr(before, key) != getattr(now, key):
                return f"its setting '{key}' was different"
        if before.repeats > now.repeats:
            return "it has more repeats"
        if not set(before.training_patients) <= set(now.training_patients):
            return "it has other --patients"
        entries = read_yaml(now.to_yaml())["models"]
        lost = [
            name
            for name, then in before.models.items()
            if name not in entries or not _is_same_model(then, entries[name])
        ]
        return f"its model '{lost[0]}' is left out or set differently" if lost else None


def _is_same_model(then: Entry, now: Entry) -> bool:
    """Whether two entries agree, once the older has the defaults of settings that came after it."""
    then, now = ({k: v for k, v in entry.items() if k != "depends_on"} for entry in (then, now))
    if then.items() < now.items():
        with suppress(VdnetError):
            if isinstance(model := build("earlier", then), Classifier):
                then = as_data(model.describe()) | then
    return then == now


def _load_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] > FORMAT:
            raise VdnetError(f"{path} has the newer format {content['format']}. Upgrade vdnet.")
        return content
    except VdnetError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise VdnetError(f"{path} is damaged ({error!r}). Run the benchmark again.") from error


def read_run(folder: Path) -> Run:
    if not (folder / "run.json").is_file():
        raise VdnetError(f"{folder} is not the run folder of a benchmark: it has no run.json.")
    record, path = _load_json(folder / "run.json"), folder / "config.yaml"
    try:
        return Run(
            Config.parse(read_yaml(path.read_bytes()), str(path)),
            record["data"],
            record["test"],
            record.get("class_folders", []),
        )
    except (OSError, KeyError, yaml.YAMLError) as error:
        raise VdnetError(f"{folder} is damaged ({error!r}). Run the benchmark again.") from error


def read_summary(folder: Path) -> Summary:
    if not (folder / "summary.json").is_file():
        raise VdnetError(f"The run in {folder} is unfinished. Repeat its command to continue it.")
    return _load_json(folder / "summary.json")


def read_code(folder: Path) -> dict[str, Code]:
    """The code behind each model's scores. The first release kept no such record."""
    try:
        models = _load_json(folder / "code.json")["models"]
        return {name: Code.from_record(record) for name, record in models.items()}
    except (VdnetError, KeyError, TypeError, ValueError, AttributeError):
        return {}


def write_code(folder: Path, code: Mapping[str, Code]) -> None:
    """Record the code of new results. The summary of earlier ones goes first."""
    (folder / "summary.json").unlink(missing_ok=True)
    models = {name: used.record() for name, used in code.items()}
    write_json(folder / "code.json", {"format": FORMAT, "models": models})


def _obstacle(folder: Path, run: Run) -> str | None:
    if not folder.exists() or (folder.is_dir() and is_empty(folder)):
        return None
    if not (folder / "run.json").is_file():
        return "it holds other files"
    return run.obstacle(read_run(folder))


def _stem(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-") or "data"


def numbered_folders(parent: Path, name: str) -> list[Path]:
    """The folders that `free_folders` has given for data of this name."""
    return sorted(parent.glob(f"{_stem(name)}-[0-9]*"))


def free_folders(parent: Path, name: str, run: Run) -> Iterator[Path]:
    """The numbered folders that are new, or whose run this one continues."""
    for number in count(1):
        folder = parent / f"{_stem(name)}-{number}"
        try:
            if _obstacle(folder, run) is None:
                yield folder
        except VdnetError:  # Damaged, or made by a later version: leave it alone.
            continue


def written_files(folder: Path | None) -> list[Path]:
    """The files that runs have written in a folder, if there is one."""
    found = [path for pattern in WRITES for path in folder.glob(pattern)] if folder else []
    return [path for path in found if path.is_file()]


def clear_results(folder: Path) -> None:
    """Remove the files of an earlier result, so that none is mistaken for part of the next."""
    for path in written_files(folder):
        path.unlink()


def begin(folder: Path, run: Run, overwrite: bool) -> None:
    """Record what is about to run. A run goes on in a folder only if nothing there is lost.

    With `overwrite` it starts afresh, without the saved folds.
    """
    try:
        obstacle = _obstacle(folder, run)
    except VdnetError as error:
        obstacle = str(error)
    if obstacle and not overwrite:
        raise VdnetError(
            f"{folder} cannot be continued: {obstacle}. Choose another --out, or add --overwrite."
        )
    if overwrite and any((folder / name).is_file() for name in ("run.json", "summary.json")):
        clear_results(folder)
    record = {"format": FORMAT, "versions": versions(), "seed": run.config.seed}
    write_text(folder / "config.yaml", run.config.to_yaml())
    record |= {"data": run.data, "test": run.test, "class_folders": run.class_folders}
    write_json(folder / "run.json", record)


def write_folds(folder: Path, splits: list[Split]) -> None:
    if drawn := [(s.repeat, s.fold, s.size, each) for s in splits if s.size for each in s.train]:
        columns = ["repeat", "fold", "training_patients", "patient"]
        write_frame(folder / "tables/drawn.csv", pd.DataFrame(drawn, columns=columns))
    splits = [split for split in splits if not split.size]
    rows = [(s.repeat, s.fold, patient) for s in splits for patient in s.test or ()]
    write_frame(folder / "folds.csv", pd.DataFrame(rows, columns=["repeat", "fold", "patient"]))
    seeds = [(s.repeat, s.fold, s.seed) for s in splits if s.test]
    write_frame(
        folder / "tables/seeds.csv", pd.DataFrame(seeds, columns=["repeat", "fold", "seed"])
    )


def write_results(folder: Path, tables: Tables, summary: Summary) -> None:
    """Write the tables, and last the summary, whose presence marks a finished run."""
    write_frame(folder / "patients.csv", tables.patients)
    write_frame(folder / "predictions.csv", tables.predictions.round({"probability": 6}))
    models = pd.json_normalize([{"model": name, **row} for name, row in summary["models"].items()])
    others = {name: table for name, table in vars(tables).items() if name != "predictions"}
    others |= {"models": models, "subgroups": pd.DataFrame(summary["subgroups"])}
    for name, table in others.items():
        if not table.empty:
            write_frame(folder / "tables" / f"{name}.csv", table)
    write_json(folder / "summary.json", summary)
