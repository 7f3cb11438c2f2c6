"""Weights & Biases. It gets settings, learning curves and scores: no signal, patient or path."""

from __future__ import annotations

import json
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import pandas as pd

from vdnet.errors import VdnetError, warn
from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.config import Config
from vdnet.harness.folds import Split
from vdnet.harness.prediction import FoldResult
from vdnet.harness.scoring.metrics import COUNTS, scores
from vdnet.harness.summary import Summary
from vdnet.harness.tables import patient_counts
from vdnet.models.networks import Point
from vdnet.runtime.storage import without_paths, write_bytes
from vdnet.runtime.workers import temporary_environment

MODES = ("offline", "online")
_TIMEOUT_S = 30
_POLL_S = 0.5
_CALLERS_SETTINGS = ("run_id", "resume", "sweep_id", "sweep_param_path", "config_paths")
"""These would tie vdnet's runs to a run or a sweep of the program that calls it."""
_PRIVATE_SETTINGS: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "host": "vdnet",
    "program": "vdnet",
    "disable_git": True,
    "save_code": False,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "init_timeout": _TIMEOUT_S,
    "reinit": "create_new",
    "launch": False,
    "sagemaker_disable": True,
}
"""By default the client also sends the command line, the console, the host and the git state."""
_AVERAGED = ["train_loss", "validation_loss", "learning_rate"]


class Tracker:
    """A context that logs a benchmark, with one W&B run for each model, all in one group.

    With no `mode` it does nothing. A failure warns once and ends the logging, never the benchmark.

    Attributes:
        on_point: What a fold calls with each point of its learning curve, in whichever process it
            trains. The point is left in a folder, from which a thread here logs it at once.
    """

    def __init__(
        self,
        mode: Literal["offline", "online"] | None,
        folder: Path | None,
        config: Config,
        data: ScreenedData,
    ) -> None:
        self._mode, self._folder, self._config, self._data = mode, folder, config, data
        self._runs: dict[str, Any] = {}
        self._logged_points: set[tuple[str, int, float]] = set()
        self._lock, self._stack = threading.Lock(), ExitStack()
        self.on_point: Callable[[str, Split, Point], None] | None = None

    def __enter__(self) -> Tracker:
        self._try(self._start)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):
            self._stack.close()

    def _try(self, step: Callable[[], None]) -> None:
        """Run a step of logging. If it fails, warn and log no more."""
        try:
            with self._lock:
                if self._mode:
                    step()
        except Exception as error:
            self._mode = None
            warn(
                f"Logging to Weights & Biases failed ({error}). All results still go to "
                f"{self._folder}."
            )

    def _start(self) -> None:
        """Start each model's run, and the thread that logs the points of learning curves."""
        first_to_import = "wandb" not in sys.modules
        variables: dict[str, str | None] = {"WANDB_ERROR_REPORTING": "false"}
        if first_to_import:  # Otherwise the caller's session would keep these.
            variables |= {"WANDB_MODE": self._mode, "WANDB_SILENT": "true"}
        inbox = Path(self._stack.enter_context(TemporaryDirectory()))
        with temporary_environment(**variables):
            import wandb

            if first_to_import:
                self._stack.callback(wandb.teardown)  # It ends every run of the process.
            if self._mode == "online" and not wandb.login(prompt=False):
                raise RuntimeError("not logged in; run `wandb login` first")
            self._start_runs(inbox)
        stop = threading.Event()

        def watch() -> None:
            while not stop.wait(_POLL_S):
                for path in sorted(inbox.glob("*.json")):
                    self._try(partial(self._log_point, *json.loads(path.read_bytes())))
                    path.unlink()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(stop.set)
        self.on_point = partial(_leave_point, inbox)

    def _start_runs(self, empty_folder: Path) -> None:
        import wandb

        group, folder = f"benchmark-{uuid.uuid4().hex[:8]}", Path(self._folder or "").absolute()
        settings = self._config.model_dump(mode="json")
        entries = settings.pop("models")
        settings["data"] = {
            k: self._data.data[k] for k in ("patients", "ventilations", "simulated")
        }
        with _apart_from_caller(wandb.setup().settings, empty_folder):
            for name, entry in entries.items():
                self._runs[name] = run = wandb.init(
                    project=os.environ.get("WANDB_PROJECT", "vdnet"),
                    id=uuid.uuid4().hex[:12],
                    group=group,
                    name=without_paths(name),
                    config=without_paths(settings | {"model": entry}),
                    dir=folder,
                    mode=self._mode,
                    settings=wandb.Settings(**_PRIVATE_SETTINGS),
                )
                self._stack.callback(run.finish, exit_code=1)  # Unless it has finished by then.
                run.define_metric("curves/*", step_metric="step")

    def _log_point(self, name: str, fold: int, point: Mapping[str, float]) -> None:
        """Log a point of a fold's learning curve, unless it has come before."""
        step = point.get("step", 0)
        if (name, fold, step) not in self._logged_points:
            self._logged_points.add((name, fold, step))
            values = {f"curves/{key}-{fold}": point[key] for key in point if key != "step"}
            self._runs[name].log({"step": step, **values})

    def log_fold(self, name: str, split: Split, fit: FoldResult) -> None:
        """Log a fold's scores on its test patients, and what is missing of its learning curve."""

        def log() -> None:
            run, cases = self._runs[name], split.test_cases(self._data.cases, [])
            rows = patient_counts(fit, cases)
            counts = pd.DataFrame(rows, columns=["patient", "family", *COUNTS])
            figures = {"repeat": split.repeat, "number": split.fold, "train_s": fit.train_s}
            figures |= scores(counts, ["patient"]).mean().dropna().to_dict()
            figures |= {f"chosen.{key}": without_paths(value) for key, value in fit.chosen.items()}
            section = f"fold-of-{split.size}-patients" if split.size else "fold"
            run.log({f"{section}/{key}": value for key, value in figures.items()})
            for point in fit.history if split.is_scored_live else ():
                self._log_point(name, split.fold, point)

        if split.test:
            self._try(log)

    def log_results(self, summary: Summary, curves: pd.DataFrame) -> None:
        """Log each model's scores, and its learning curve averaged over folds."""

        def log() -> None:
            for name in summary["models"]:
                run = self._runs[name]
                points = curves[curves["model"] == name]
                position = points.groupby(["repeat", "fold"]).cumcount()
                values = points.filter(["step", *_AVERAGED]).astype(float)
                mean_curve = values.groupby(position).mean().dropna(axis=1, how="all")
                for metric in mean_curve.columns.drop("step", errors="ignore"):
                    run.define_metric(metric, step_metric="step")
                for _, point in mean_curve.iterrows():
                    run.log(point.dropna().to_dict())
                figures = pd.json_normalize(summary["models"][name]).iloc[0].dropna()
                run.summary.update(figures.to_dict())
                run.finish()

        self._try(log)


def _leave_point(inbox: Path, name: str, split: Split, point: Point) -> None:
    """Leave a point for the `Tracker`. A worker on another machine has no such folder."""
    if split.test and split.is_scored_live and inbox.is_dir():
        content = json.dumps([name, split.fold, point]).encode()
        with suppress(VdnetError):  # The point then arrives with the fold's result.
            write_bytes(inbox / f"{time.time_ns()}-{os.getpid()}.json", content)


@contextmanager
def _apart_from_caller(session: Any, empty_folder: Path) -> Iterator[None]:
    """Start runs in this block without the session's sweep, or any `config-defaults.yaml`."""
    before = {name: getattr(session, name) for name in _CALLERS_SETTINGS}
    no_sweep = empty_folder / "no-sweep.yaml"  # With no file, the client keeps the last it read.
    no_sweep.write_text("{}", encoding="utf-8")
    try:
        for name in before:
            setattr(session, name, str(no_sweep) if name == "sweep_param_path" else None)
        with chdir(empty_folder):
            yield
    finally:
        for name, value in before.items():
            setattr(session, name, value)
