"""Runs that are killed, spread over a cluster, or given a model that breaks."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import vdnet

DATA = Path(__file__).parents[1] / "fixtures/format-1/data"
MODELS = """
import os, time, vdnet
from vdnet.models.forest import Forest

class Slow(Forest):
    def fit(self, *arguments):
        time.sleep(float(os.environ.get("FIT_SECONDS", 0)))
        super().fit(*arguments)

class Raising(Forest):
    def fit(self, *arguments):
        raise ZeroDivisionError("by design")

class Crashing(Forest):
    def fit(self, *arguments):
        os._exit(1)
"""
CONFIG = """
folds: 4
repeats: 2
rate_feedback: false
models: {forest: {class: unruly.Slow, trees: 10, depends_on: []}, lowpass: {}}
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    (folder / "unruly.py").write_text(MODELS)
    (folder / "config.yaml").write_text(CONFIG)
    return folder / "config.yaml"


@pytest.fixture(scope="module")
def plain(cohort, config):
    run = vdnet.benchmark(cohort, config=config, out=config.parent / "plain", jobs=1)
    return (run.out / "patients.csv").read_bytes()


def wait_for_folds(run, count):
    deadline = time.monotonic() + 120
    while len(list(run.glob("cache/[!.]*.npz"))) < count and time.monotonic() < deadline:
        time.sleep(0.02)


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_an_interrupted_run_resumes(cohort, config, plain, tmp_path, how):
    words = ["benchmark", cohort, "--config", config, "--out", tmp_path / "run", "--jobs", "2"]
    (scratch := tmp_path / "scratch").mkdir()
    process = subprocess.Popen(
        [sys.executable, "-m", "vdnet", *words],
        env={**os.environ, "FIT_SECONDS": "0.5", "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for_folds(tmp_path / "run", 3)
    assert list(scratch.glob("vdnet-*/**/arrays"))
    process.send_signal(getattr(signal, how))
    _, log = process.communicate(timeout=60)  # Ends only once the workers have gone too.
    assert not (tmp_path / "run/summary.json").exists() and b"Traceback" not in log
    assert (b"To resume, repeat the command." in log) == (how != "SIGKILL")
    assert not list(scratch.glob("vdnet-*"))
    assert how != "SIGTERM" or process.returncode == 128 + signal.SIGTERM
    resumed = vdnet.benchmark(cohort, config=config, out=tmp_path / "run", jobs=1)
    assert 3 <= resumed.summary["reused_folds"] < 16
    assert (resumed.out / "patients.csv").read_bytes() == plain


NETWORK = """
import os, signal, sys, torch, vdnet

class Net(torch.nn.Module):
    def __init__(self, channels, length):
        super().__init__()
        self.head = torch.nn.Linear(channels * length, 1)

    def forward(self, window):
        return self.head(window.flatten(1))

def kill_after_a_fold(*_):
    os.kill(os.getpid(), signal.SIGKILL)

entry = {"network": Net, "context_s": 1, "min_steps": 5, "epochs": 0.01, "batch_size": 8}
how = {"folds": 3, "jobs": 1, "settings": {"rate_feedback": False}}
"""
KILLED = """
from vdnet.harness.report.tracking import Tracker
Tracker.log_fold = kill_after_a_fold
vdnet.benchmark(sys.argv[1], models={"net": entry}, out="run", **how)
"""
RESUMED = """
resumed = vdnet.benchmark(sys.argv[1], models={"net": entry | {"depends_on": []}}, out="run", **how)
whole = vdnet.benchmark(sys.argv[1], models={"net": entry}, **how)
print(resumed.summary["reused_folds"], resumed.predictions.equals(whole.predictions))
"""


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
def test_a_killed_run_of_a_users_network_resumes_once_depends_on_is_added(save, tmp_path):
    def run(text):
        words = [sys.executable, save(NETWORK + text, "script.py"), DATA]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    killed = run(KILLED)
    assert killed.returncode == -signal.SIGKILL and "add `depends_on: []`" in killed.stderr
    assert run(RESUMED).stdout.split() == ["1", "True"]


def test_a_dask_cluster_that_loses_a_worker(cohort, config, plain, tmp_path):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        env={"FIT_SECONDS": "0.3"},
    ) as cluster:
        saved_at_kill = []

        def kill():
            wait_for_folds(tmp_path / "run", 2)
            psutil.Process(cluster.workers[0].pid).kill()
            saved_at_kill.append(len(list(tmp_path.glob("run/cache/*.npz"))))

        threading.Thread(target=kill, daemon=True).start()
        address = cluster.scheduler_address
        run = vdnet.benchmark(cohort, config=config, out=tmp_path / "run", scheduler=address)
    assert saved_at_kill[0] < 16
    assert (run.out / "patients.csv").read_bytes() == plain


@pytest.mark.parametrize(("kind", "cause"), [("Raising", "by design"), ("Crashing", "died")])
def test_one_failing_model_does_not_take_the_others_down(
    cli, cohort, config, tmp_path, kind, cause
):
    words = ["--set", f"models.bad.class=unruly.{kind}", "--folds", 2, "--repeats", 1, "--jobs", 2]
    done = cli("benchmark", cohort, "--config", config, "--out", tmp_path / "run", *words)
    assert done.status == 1 and cause in done.err
    assert "forest" in (tmp_path / "run/patients.csv").read_text()
