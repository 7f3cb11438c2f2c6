"""What Weights & Biases gets, and when. Every test is offline."""

import json
import re
import shutil
import threading

import pandas as pd
import pytest
import wandb
from torch import nn

import vdnet
from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.config import load_config
from vdnet.harness.report.tracking import Tracker

QUICK = {"rate_feedback": False, "folds": 2}


@pytest.fixture(autouse=True)
def session(monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.chdir(tmp_path)
    yield
    wandb.teardown()


def read_logs(folder):
    return [path.read_bytes() for path in folder.glob("wandb/offline-run-*/*.wandb")]


def test_each_model_gets_a_run_with_live_curves_and_nothing_private(cohort, tmp_path, monkeypatch):
    data = shutil.copytree(cohort, tmp_path / "secret-place")
    (tmp_path / "config-defaults.yaml").write_text("ward:\n  value: secret-ward\n")
    rows, arrived, log = [], threading.Event(), wandb.Run.log

    def spy(run, row):
        rows.append(row)
        arrived.set()
        log(run, row)

    class Waiting(nn.Linear):
        """In its last step it waits until a point of its curve has been logged."""

        def __init__(self, channels, length):
            super().__init__(length, 1)
            self.steps = 0

        def forward(self, window):
            self.steps += self.training
            assert self.steps < 5 or arrived.wait(60)
            return super().forward(window[:, 0])

    monkeypatch.setattr(wandb.Run, "log", spy)
    models = {"net": {"network": Waiting, "context_s": 1, "min_steps": 5, "epochs": 0.01}}
    result = vdnet.benchmark(
        data, models=models | {"lowpass": {}}, settings=QUICK, jobs=1, out="run", wandb="offline"
    )
    assert not result.summary["failed"]
    for fold in (0, 1):
        points = [row for row in rows if f"curves/learning_rate-{fold}" in row]
        assert [point["step"] for point in points] == [1, 2, 3, 4, 5]
    logs = read_logs(tmp_path / "run")
    assert len(logs) == 2 and sum(b"validation_loss" in log for log in logs) == 1
    assert len({re.search(rb"benchmark-[0-9a-f]{8}", log).group() for log in logs}) == 1
    assert all(b"lms_step" in log and b"fold/f1" in log for log in logs)
    for private in (b"sim000", b"secret-place", b"secret-ward"):
        assert not any(private in log for log in logs)


def test_the_callers_run_and_sweep_stay_apart_from_vdnets(tmp_path, monkeypatch):
    (tmp_path / "trial.yaml").write_text("swept:\n  value: 3\n")
    monkeypatch.setenv("WANDB_RUN_ID", "callers")
    monkeypatch.setenv("WANDB_SWEEP_ID", "trials")
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", "trial.yaml")
    data = ScreenedData([], "", {"patients": 1, "ventilations": 1, "simulated": True}, {})
    curves = pd.DataFrame(columns=["model", "repeat", "fold", "step"])
    with wandb.init() as own:
        with Tracker("offline", tmp_path / "run", load_config(models=["lowpass"]), data) as tracker:
            tracker.log_results({"models": {"lowpass": {"overall": 1}}}, curves)
        own.log({"later": 2})
        assert wandb.run is own and dict(own.config) == {"swept": 3}
        assert own.summary["later"] == 2 and "overall" not in dict(own.summary)
    with wandb.init() as later:
        assert (later.sweep_id, dict(later.config)) == ("trials", {"swept": 3})
    (log,) = read_logs(tmp_path / "run")
    assert b"overall" in log and not any(word in log for word in (b"callers", b"trials", b"swept"))


def test_a_failure_loses_no_result(tmp_path, monkeypatch):
    def refuse(**_):
        raise OSError("no space")

    monkeypatch.setattr("wandb.init", refuse)
    with pytest.warns(vdnet.VdnetWarning, match="no space"):
        vdnet.benchmark(
            vdnet.simulated_cases(2),
            models=["lowpass"],
            settings=QUICK,
            jobs=1,
            out="run",
            wandb="offline",
        )
    assert json.loads((tmp_path / "run/summary.json").read_bytes())["best"] == "lowpass"
