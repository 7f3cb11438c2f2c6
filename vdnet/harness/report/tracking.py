"""Weights & Biases. It gets settings, learning curves and scores: no signal, patient or path."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from vdnet.errors import warn
from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.config import Config
from vdnet.harness.folds import Split
from vdnet.harness.prediction import FoldResult
from vdnet.harness.scoring.metrics import COUNTS, scores
from vdnet.harness.summary import Summary
from vdnet.harness.tables import patient_counts
from vdnet.runtime.storage import without_paths
from vdnet.runtime.workers import temporary_environment

MODES = ("offline", "online")
_TIMEOUT_S = 30
_CALLERS_VARIABLES = ("WANDB_RUN_ID", "WANDB_RESUME", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH")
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
    "sweep_id": None,
    "sweep_param_path": None,
    "resume": None,
}
"""By default the client also sends the command line, the console, the host and the git state."""
_LOSSES = ["train_loss", "validation_loss"]


class Tracker:
    """A context that logs a benchmark, with one W&B run for each model, all in one group.

    With no `mode` it does nothing. A failure warns once and ends the logging, never the benchmark.
    """

    def __init__(
        self,
        mode: Literal["offline", "online"] | None,
        folder: Path | None,
        config: Config,
        data: ScreenedData,
    ) -> None:
        self._mode, self._folder, self._config, self._data = mode, folder, config, data
        self._group = f"benchmark-{uuid.uuid4().hex[:8]}"
        self._runs: dict[str, Any] = {}
        self._first_to_import = bool(mode) and "wandb" not in sys.modules

    def __enter__(self) -> Tracker:
        if self._mode == "online":
            self._try(_log_in)
        return self

    def __exit__(self, *_: object) -> None:
        """Mark as failed every run that `log_results` has not finished."""
        for run in self._runs.values():
            with suppress(Exception):
                run.finish(exit_code=1)
        wandb = sys.modules.get("wandb")
        if wandb and self._first_to_import:
            with suppress(Exception):
                wandb.teardown()  # It ends every run of the process.

    def _try(self, step: Callable[[], None]) -> None:
        """Run a step of logging. If it fails, warn and log no more."""
        if self._mode is None:
            return
        variables: dict[str, str | None] = {"WANDB_ERROR_REPORTING": "false"}
        if self._first_to_import:  # Otherwise the caller's session would keep these.
            variables |= {"WANDB_MODE": self._mode, "WANDB_SILENT": "true"}
            variables |= dict.fromkeys(_CALLERS_VARIABLES)
        try:
            with temporary_environment(**variables):
                step()
        except Exception as error:
            self._mode = None
            warn(
                f"Logging to Weights & Biases failed ({error}). All results still go to "
                f"{self._folder}."
            )

    def _run(self, name: str) -> Any:
        """Return the run of a model, and start it if need be."""
        import wandb

        if name not in self._runs:
            settings = self._config.model_dump(mode="json")
            settings["model"] = settings.pop("models")[name]
            settings["data"] = {
                key: self._data.data[key] for key in ("patients", "ventilations", "simulated")
            }
            self._runs[name] = wandb.init(
                project=os.environ.get("WANDB_PROJECT", "vdnet"),
                id=uuid.uuid4().hex[:12],
                group=self._group,
                name=without_paths(name),
                config=without_paths(settings),
                dir=self._folder,
                mode=self._mode,
                settings=wandb.Settings(**_PRIVATE_SETTINGS),
            )
        return self._runs[name]

    def log_fold(self, name: str, split: Split, fit: FoldResult) -> None:
        """Log a fold's scores on its test patients, and its learning curve."""

        def log() -> None:
            run, cases = self._run(name), split.test_cases(self._data.cases, [])
            rows = patient_counts(fit, cases)
            counts = pd.DataFrame(rows, columns=["patient", "family", *COUNTS])
            figures = {"repeat": split.repeat, "number": split.fold, "train_s": fit.train_s}
            figures |= scores(counts, ["patient"]).mean().dropna().to_dict()
            figures |= {f"chosen.{key}": without_paths(value) for key, value in fit.chosen.items()}
            section = f"fold-of-{split.size}-patients" if split.size else "fold"
            run.log({f"{section}/{key}": value for key, value in figures.items()})
            if fit.history:
                for metric in ("curves/*", *_LOSSES):
                    run.define_metric(metric, step_metric="step")
            if split.is_scored_live:
                for point in fit.history:
                    losses = {f"curves/{k}-{split.fold}": point[k] for k in _LOSSES if k in point}
                    run.log({"step": point.get("step"), **losses})

        if split.test:
            self._try(log)

    def log_results(self, summary: Summary, curves: pd.DataFrame) -> None:
        """Log each model's scores, and its learning curve averaged over folds."""

        def log() -> None:
            for name in self._config.models:
                run = self._run(name)
                if name not in summary["models"]:
                    continue
                points = curves[curves["model"] == name]
                position = points.groupby(["repeat", "fold"]).cumcount()
                mean_curve = points[["step", *_LOSSES]].astype(float).groupby(position).mean()
                for _, point in mean_curve.iterrows():
                    run.log(point.dropna().to_dict())
                figures = pd.json_normalize(summary["models"][name]).iloc[0].dropna()
                run.summary.update(figures.to_dict())
                self._runs.pop(name).finish()

        self._try(log)


def _log_in() -> None:
    import wandb

    if not wandb.login(prompt=False):
        raise RuntimeError("not logged in; run `wandb login` first")
