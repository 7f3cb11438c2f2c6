"""Weights & Biases. It gets settings, learning curves and scores: no signal, patient or path."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from vdnet.errors import warn
from vdnet.evaluation.config import Config
from vdnet.evaluation.summary import Summary
from vdnet.storage import without_paths

MODES = ("offline", "online")
_TIMEOUT_S = 30


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _log_model(run: Any, scores: Summary, curves: pd.DataFrame) -> None:
    """One point for each check of the fit, averaged over folds."""
    check = curves.groupby(["repeat", "fold"]).cumcount()
    means = curves[["step", "train_loss", "validation_loss"]].astype(float).groupby(check).mean()
    for _, point in means.iterrows():
        run.log(point.drop("step").dropna().to_dict(), step=round(point["step"]))
    run.summary.update(pd.json_normalize(scores).iloc[0].dropna().to_dict())


def _log(
    mode: Literal["offline", "online"],
    folder: Path,
    config: Config,
    summary: Summary,
    curves: pd.DataFrame,
) -> None:
    import wandb

    # By default the client also sends the command line, the console, the host and the git state.
    private = wandb.Settings(
        silent=True,
        console="off",
        host="vdnet",
        program="vdnet",
        disable_git=True,
        save_code=False,
        x_disable_meta=True,
        x_disable_stats=True,
        x_disable_machine_info=True,
        x_save_requirements=False,
        init_timeout=_TIMEOUT_S,
    )
    group = f"benchmark-{uuid.uuid4().hex[:8]}"
    shared = config.model_dump(mode="json", exclude={"models"})
    shared["data"] = {key: summary[key] for key in ("patients", "ventilations", "simulated")}
    try:
        if mode == "online" and not wandb.login(prompt=False):
            raise RuntimeError("not logged in; run `wandb login` first")
        for name, entry in config.models.items():
            with wandb.init(
                project=os.environ.get("WANDB_PROJECT", "vdnet"),
                group=group,
                name=without_paths(name),
                config=without_paths({**shared, "model": entry}),
                dir=folder,
                mode=mode,
                settings=private,
            ) as run:
                if name in summary["models"]:
                    _log_model(run, summary["models"][name], curves[curves["model"] == name])
                else:
                    run.finish(exit_code=1)
    finally:
        wandb.teardown()


def log_to_wandb(
    mode: Literal["offline", "online"],
    folder: Path,
    config: Config,
    summary: Summary,
    curves: pd.DataFrame,
) -> None:
    """One run for each model, in one group. The results are on disk by now, so a failure warns."""
    try:
        with _environment(WANDB_MODE=mode, WANDB_ERROR_REPORTING="false", WANDB_SILENT="true"):
            _log(mode, folder, config, summary, curves)
    except Exception as error:
        warn(f"Logging to Weights & Biases failed ({error}). The results are safe in {folder}.")
