"""The run folder: choosing one, writing it, and opening it again."""

from __future__ import annotations

import json
import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import Any, cast

import pandas as pd
import yaml

from vdnet.errors import VdnetError
from vdnet.harness.building import build
from vdnet.harness.config import Config, read_yaml
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.folds import Split
from vdnet.harness.model_code import Dependencies
from vdnet.harness.summary import FORMAT, Summary
from vdnet.harness.tables import Tables
from vdnet.models.protocol import Learner
from vdnet.runtime.claims import is_empty
from vdnet.runtime.storage import write_frame, write_json, write_text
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
_MAY_CHANGE = {"models", "repeats", "cohort", "device", "training_patients"}
"""The settings that may differ when a run is continued. Some of them may only grow."""


def versions() -> dict[str, str]:
    """Return the versions of vdnet, Python and the main libraries, for a run's record."""
    found = {"vdnet": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = version(library)
        except PackageNotFoundError:
            continue
    return found


@dataclass(frozen=True)
class Run:
    """What a benchmark was asked to do, as `run.json` and `config.yaml` keep it.

    Attributes:
        config: The experiment's settings.
        data: Where the dataset is, how it was read, and the digest of its content.
        test: The same for the external dataset, if there is one.
        class_folders: The folders that may hold the config's classes.
    """

    config: Config
    data: dict[str, Any]
    test: dict[str, Any] | None = None
    class_folders: list[str] = field(default_factory=list)

    def why_cannot_continue(self, earlier: Run) -> str | None:
        """Say why running this in the folder of `earlier` would lose results, if it would."""
        before, now = earlier.config, self.config
        if earlier.data["digest"] != self.data["digest"]:
            return "its data was different"
        if earlier.test and earlier.test["digest"] != (self.test or {}).get("digest"):
            return "its --test data was different"
        for key in Config.model_fields.keys() - _MAY_CHANGE:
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
    then, now = dict(then), dict(now)
    then.pop("depends_on", None)
    now.pop("depends_on", None)
    if then.items() < now.items():
        with suppress(VdnetError):
            model = build("earlier", then)
            if isinstance(model, Learner):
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
    """Read what the run in a folder was asked to do."""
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
    """Read the summary of a finished run."""
    if not (folder / "summary.json").is_file():
        raise VdnetError(f"The run in {folder} is unfinished. Repeat its command to continue it.")
    return cast(Summary, _load_json(folder / "summary.json"))


def read_code(folder: Path) -> dict[str, Dependencies]:
    """Read each model's dependencies. The first release kept none."""
    try:
        models = _load_json(folder / "code.json")["models"]
        return {name: Dependencies.from_record(record) for name, record in models.items()}
    except (VdnetError, KeyError, TypeError, ValueError, AttributeError):
        return {}


def write_code(folder: Path, code: Mapping[str, Dependencies]) -> None:
    """Record the dependencies of new results, after deleting the summary of earlier ones."""
    (folder / "summary.json").unlink(missing_ok=True)
    models = {name: used.record() for name, used in code.items()}
    write_json(folder / "code.json", {"format": FORMAT, "models": models})


def _why_unusable(folder: Path, run: Run) -> str | None:
    """Say why a run cannot use a folder, if it cannot."""
    if not folder.exists() or (folder.is_dir() and is_empty(folder)):
        return None
    if not (folder / "run.json").is_file():
        return "it holds other files"
    return run.why_cannot_continue(read_run(folder))


def _stem(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-") or "data"


def numbered_folders(parent: Path, name: str) -> list[Path]:
    """List the folders that `free_folders` has given for data of this name."""
    return sorted(parent.glob(f"{_stem(name)}-[0-9]*"))


def free_folders(parent: Path, name: str, run: Run) -> Iterator[Path]:
    """Yield the numbered folders that are new, or whose run this one continues."""
    for number in count(1):
        folder = parent / f"{_stem(name)}-{number}"
        try:
            if _why_unusable(folder, run) is None:
                yield folder
        except VdnetError:  # Damaged, or made by a later version: leave it alone.
            continue


def written_files(folder: Path | None) -> list[Path]:
    """List the files that runs have written in a folder, if there is one."""
    if folder is None:
        return []
    return [path for pattern in WRITES for path in folder.glob(pattern) if path.is_file()]


def clear_results(folder: Path) -> None:
    """Remove the files of an earlier result, so that none is mistaken for part of the next."""
    for path in written_files(folder):
        path.unlink()


def begin(folder: Path, run: Run, overwrite: bool) -> None:
    """Record what is about to run. A run goes on in a folder only if nothing there is lost.

    With `overwrite` it starts afresh, without the saved folds.
    """
    try:
        reason = _why_unusable(folder, run)
    except VdnetError as error:
        reason = str(error)
    if reason and not overwrite:
        raise VdnetError(
            f"{folder} cannot be continued: {reason}. Choose another --out, or add --overwrite."
        )
    if overwrite and any((folder / name).is_file() for name in ("run.json", "summary.json")):
        clear_results(folder)
    record = {"format": FORMAT, "versions": versions(), "seed": run.config.seed}
    write_text(folder / "config.yaml", run.config.to_yaml())
    record |= {"data": run.data, "test": run.test, "class_folders": run.class_folders}
    write_json(folder / "run.json", record)


def write_folds(folder: Path, splits: list[Split]) -> None:
    """Write each fold's test patients and seed, and the patients drawn for `--patients`."""
    tested, seeds, drawn = [], [], []
    for split in splits:
        if split.size:
            drawn += [(split.repeat, split.fold, split.size, patient) for patient in split.train]
        elif split.test:
            tested += [(split.repeat, split.fold, patient) for patient in split.test]
            seeds.append((split.repeat, split.fold, split.seed))

    def write(name: str, rows: Sequence[tuple[Any, ...]], *columns: str) -> None:
        write_frame(folder / name, pd.DataFrame(rows, columns=["repeat", "fold", *columns]))

    if drawn:
        write("tables/drawn.csv", drawn, "training_patients", "patient")
    write("folds.csv", tested, "patient")
    write("tables/seeds.csv", seeds, "seed")


def write_results(folder: Path, tables: Tables, summary: Summary) -> None:
    """Write the tables, and last the summary, whose presence marks a finished run."""
    write_frame(folder / "patients.csv", tables.patients)
    write_frame(folder / "predictions.csv", tables.predictions.round({"probability": 6}))
    models = pd.json_normalize([{"model": name, **row} for name, row in summary["models"].items()])
    tables_by_name = {name: table for name, table in vars(tables).items() if name != "predictions"}
    tables_by_name |= {"models": models, "subgroups": pd.DataFrame(summary["subgroups"])}
    for name, table in tables_by_name.items():
        if not table.empty:
            write_frame(folder / "tables" / f"{name}.csv", table)
    write_json(folder / "summary.json", summary)
