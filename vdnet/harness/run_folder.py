"""The run folder: choosing one, writing it, and opening it again."""

from __future__ import annotations

import json
import platform
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import Any, cast

import pandas as pd
import yaml

from vdnet.errors import VdnetError
from vdnet.harness.building import build, imports_code
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.config import Config, config_files, read_yaml
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.folds import Split
from vdnet.harness.model_code import Dependencies, ModelPlan
from vdnet.harness.study import StrPath, Study
from vdnet.harness.summary import FORMAT, Summary
from vdnet.harness.tables import Tables
from vdnet.models.protocol import Learner
from vdnet.runtime.claims import Busy, claim_folder, is_empty
from vdnet.runtime.digests import core_versions, digest_of, vdnet_digest
from vdnet.runtime.storage import write_frame, write_json, write_text
from vdnet.runtime.temporary import TemporaryFolder
from vdnet.version import __version__
from vdnet.words import join_first_few

RUNS = Path("runs")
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
        with suppress(PackageNotFoundError):
            found[library] = version(library)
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
        undecided = {"rate"} - before.model_fields_set  # Older releases had no such setting.
        for key in Config.model_fields.keys() - _MAY_CHANGE - undecided:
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
    try:
        return run.why_cannot_continue(read_run(folder))
    except VdnetError as error:  # It is damaged, or was made by a later version.
        return str(error)


def written_files(folder: Path | None) -> list[Path]:
    """List the files that runs have written in a folder, if there is one."""
    if folder is None:
        return []
    return [path for pattern in WRITES for path in folder.glob(pattern) if path.is_file()]


def clear_results(folder: Path) -> None:
    """Remove the files of an earlier result, so that none is mistaken for part of the next."""
    for path in written_files(folder):
        path.unlink()


def _write_run(folder: Path, run: Run, overwrite: bool) -> None:
    """Record what is about to run. A run goes on in a folder only if nothing there is lost.

    With `overwrite` it starts afresh, without the saved folds.
    """
    reason = _why_unusable(folder, run)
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


def _write_folds(folder: Path, splits: list[Split]) -> None:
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


class RunOutput:
    """Where a benchmark writes. Use it as a context manager, and call `open` and then `begin`.

    Args:
        out: The run folder. True picks one under `runs/`, and None keeps nothing.
        overwrite: Whether to start afresh.

    Attributes:
        folder: The run folder. One under `runs/` is known only after `begin`, as it depends on the
            data's content.
        signals: The front end's saved output. What is new waits in a temporary folder for `begin`.
    """

    def __init__(self, out: StrPath | bool | None, overwrite: bool) -> None:
        self.folder = Path(out) if out and out is not True else None
        self.signals = SignalCache()
        self._picks_folder, self._overwrite = out is True, overwrite
        self._claims = ExitStack()
        self._has_begun = False

    def __enter__(self) -> RunOutput:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        if isinstance(error, KeyboardInterrupt) and self._has_begun:
            how = " without --overwrite" if self._overwrite else ""
            error.add_note(
                f"The finished folds are saved in {self.folder}. "
                f"To resume, repeat the command{how}."
            )
            for line in self._lines_on_reuse():
                error.add_note(line)
        self._claims.close()

    def open(
        self, studies: Sequence[Study], config: StrPath, plans: Mapping[str, ModelPlan]
    ) -> None:
        """Refuse a folder that is busy or holds an input, and find the saved signals."""
        self._stem = re.sub(r"[^A-Za-z0-9_-]+", "-", studies[0].source.name).strip("-") or "data"
        self._plans = plans
        self._inputs = [
            *(file for study in studies for file in study.files()),
            *(file for file in config_files(config) if not _is_copy_in_run(file)),
            *(file for plan in plans.values() for file in plan.code.inputs()),
        ]
        if self.folder:
            self._claim(self.folder)
            earlier_runs = [self.folder]
        elif self._picks_folder:
            earlier_runs = sorted(RUNS.glob(f"{self._stem}-[0-9]*"))
        else:
            return
        built_in = [plan for plan in plans.values() if not imports_code(plan.entry)]
        self.signals = SignalCache(
            [] if self._overwrite else [folder / SIGNALS for folder in earlier_runs],
            self._claims.enter_context(TemporaryFolder()),
            code=digest_of(vdnet_digest(), core_versions()),
            rules={plan.name: digest_of(plan.entry) for plan in built_in},
        )

    def begin(self, run: Run, splits: list[Split]) -> None:
        """Settle on the folder, and write what is about to run."""
        if self._picks_folder:
            self.folder = self._claim_free_folder(run)
        if not self.folder:
            return
        _write_run(self.folder, run, self._overwrite)
        _write_folds(self.folder, splits)
        self._announce_changes(self.folder)
        self.signals.move_to(self.folder / SIGNALS)
        self._has_begun = True
        for line in self._lines_on_reuse():
            print(line, file=sys.stderr)

    def _lines_on_reuse(self) -> Iterator[str]:
        """Say which models are trained again on every run, and how to reuse their folds."""
        undeclared = []
        for name, plan in self._plans.items():
            if why := plan.code.known.incomplete_because:
                yield f"Folds of '{name}' are neither saved nor reused, since {why}."
            elif plan.code.lacks_depends_on:
                undeclared.append(f"'{name}'")
        if undeclared:
            yield (
                f"Your own code is trained again on every run. To reuse the saved folds of "
                f"{join_first_few(undeclared)}, add `depends_on: []` to the entry, with any files "
                "that the code reads between the brackets."
            )

    def _claim(self, folder: Path) -> None:
        # `begin` decides later whether what is in the folder may be replaced.
        claim = claim_folder(folder, overwrite=True, inputs=self._inputs, writes=WRITES)
        self._claims.enter_context(claim)

    def _claim_free_folder(self, run: Run) -> Path:
        """Claim the first numbered folder that is new, or whose run this one continues."""
        folders = (RUNS / f"{self._stem}-{number}" for number in count(1))
        while True:
            with suppress(Busy):
                if not _why_unusable(folder := next(folders), run):
                    self._claim(folder)
                    return folder

    def _announce_changes(self, folder: Path) -> None:
        """Tell the user whose code has changed since the last run in this folder."""
        for name, then in read_code(folder).items():
            plan = self._plans.get(name)
            if plan and (changed := plan.code.changed_since(then) + then.changed_libraries()):
                named = join_first_few(dict.fromkeys(changed))
                print(f"The code of '{name}' has changed: {named}.", file=sys.stderr)


def _is_copy_in_run(config: Path) -> bool:
    """Whether a config is a run folder's copy, which may be written again."""
    return config.name == "config.yaml" and config.with_name("run.json").is_file()
