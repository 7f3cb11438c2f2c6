"""The jobs that `try_oldest.py` runs, each at its smallest, on simulated patients.

`prepare` fills a folder under the pinned versions. The jobs then run in it under the old ones.
"""

import contextlib
import inspect
import io
import json
import subprocess
import sys
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from environment import ROOT

import vdnet
from vdnet import cli
from vdnet.models.registry import BUILT_IN

CONFIG = """\
extends: default
folds: 2
models:
  forest: {trees: 5}
  cnn: {min_steps: 10, epochs: 0.1}
  risdal-mlp: {epochs: 10}
  forest-2020: {trees: 5, ranking_trees: 2}
  boosted: {trees: 5}
  gru: {min_steps: 10, epochs: 0.1}
  shipped:
  tuned: {model: cnn, init: shipped, min_steps: 10, epochs: 0.1}
  searched: {model: forest, trees: 5, search: {trials: 2, folds: 2, min_leaf: {low: 1, high: 9}}}
  logistic: {class: sklearn.linear_model.LogisticRegression}
"""
SMALL = ("data", "--config", "small.yaml")
CLIPS_S = (3.5, 5, 8, 13, 21, 34, 70, 130)
"""Some versions of scipy go wrong only where a signal is shorter than a filter."""
TOLERANCE = 1e-3
_TRACEBACK_LINES = 80
"""A converter's error can list every node of a forest."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise RuntimeError(complaint)


def run(*words: object) -> str:
    """A command's output. It fails unless its status is 0."""
    out, status = io.StringIO(), None
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
        try:
            cli.main([*map(str, words), "--debug"])
        except SystemExit as stop:
            status = stop.code
    require(
        not status, f"vdnet {' '.join(map(str, words))} gave status {status}:\n{out.getvalue()}"
    )
    return out.getvalue()


def _recordings(folder: Path) -> list[Path]:
    return sorted(folder.glob("data/*.hea"))


def _answers(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """What is found in each recording, and in short clips of it."""
    for path in _recordings(folder):
        whole = vdnet.read(path)
        yield f"{path.stem}, capnogram", vdnet.annotate(whole).peak_s
        monitor = vdnet.RateMonitor(whole.fs)
        readings = monitor.push(whole.impedance[: round(120 * whole.fs)])
        yield f"{path.stem}, live", np.array([(r.rate_per_min, r.quality) for r in readings], float)
        for seconds in (*CLIPS_S, whole.duration_s):
            samples = whole.impedance[-round(seconds * whole.fs) :]
            clip, name = replace(whole, impedance=samples), f"{path.stem}, {seconds:.1f} s"
            with contextlib.suppress(vdnet.VdnetError):  # A refusal must be repeated too.
                found = vdnet.detect(clip)
                yield f"{name}, ventilations", found.peak_s
                yield f"{name}, candidates", found.candidates.to_frame().to_numpy()
                yield f"{name}, compressions", vdnet.review(clip).compressions_s


def prepare(folder: Path) -> None:
    from vdnet.data.simulate.cohorts import simulated_cohort
    from vdnet.data.simulate.folder import write_dataset

    folder.mkdir()
    write_dataset(simulated_cohort("mixed", 6, seed=1, co2=True), folder / "data", progress=False)
    (folder / "small.yaml").write_text(CONFIG, encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=vdnet.VdnetWarning):
        np.savez(folder / "answers.npz", **dict(_answers(folder)))


def every_help() -> None:
    for words in ([], *([name] for name in cli.COMMANDS)):
        text = run(*words, "--help")
        require("Usage" in text and "<bool>" not in text, f"Odd help:\n{text}")


def same_answers() -> None:
    pinned, found = dict(np.load("answers.npz")), dict(_answers(Path()))
    differing = [
        name
        for name in sorted(pinned.keys() | found.keys())
        if name not in pinned.keys() & found.keys()
        or pinned[name].shape != found[name].shape
        or not np.allclose(found[name], pinned[name], TOLERANCE, TOLERANCE, equal_nan=True)
    ]
    require(pinned and not differing, f"Not as under the pinned versions: {differing}")


def readers_and_stored_formats() -> None:
    tests = ["tests/io/formats", "tests/io/tables", "tests/test_stored_formats.py"]
    pytest = [sys.executable, "-m", "pytest", "-q", "--disable-warnings", "-p", "no:cacheprovider"]
    subprocess.run([*pytest, *tests], cwd=ROOT, check=True)


def one_recording() -> None:
    case = _recordings(Path())[0]
    run("info", case)
    run("detect", case, "--plot", "breaths.png", "--out", "breaths.csv")
    run("rate", case)
    run("annotate", case, "--out", "labels.csv", "--page", "editor.html", "--plot", "labels.pdf")
    run("review", case, "--out", "review")
    run("review", case, "--out", "review-emd", "--compressions", "emd")


def datasets() -> None:
    run("simulate", "--patients", 2, "--out", "simulated")
    run("simulate", "--onto", "simulated", "--out", "harder")
    run("evaluate", "harder", "--out", "evaluation", "--jobs", 1)
    run("stress", "simulated", "--patients", 1, "--out", "stress", "--jobs", 1)


def benchmark_and_export() -> None:
    run("benchmark", *SMALL, "--patients", 2, "--out", "run", "--jobs", 1)
    scored = json.loads(Path("run/summary.json").read_text(encoding="utf-8"))["models"]
    require(scored.keys() >= BUILT_IN.keys(), f"Only {list(scored)} were scored.")
    require(any(Path("run/figures").glob("*.svg")), "The report has no figures.")
    for name in sorted(scored.keys() - {"lowpass", "emd", "candidates", "shipped"}):
        run("export", "run", "--model", name, "--out", f"{name}.onnx", "--jobs", 1)
        run("detect", _recordings(Path())[0], "--model", f"{name}.onnx")


def other_training() -> None:
    run("select-features", *SMALL, "--out", "elimination", "--jobs", 1)
    run("train-pauses", "data", "--folds", 2, "--keep-features", 28, "--out", "p.onnx", "--jobs", 1)


def wandb_in_workers() -> None:
    models = ("--models", "forest,lowpass")
    said = run("benchmark", *SMALL, *models, "--wandb", "offline", "--out", "logged", "--jobs", 2)
    logs = list(Path().glob("logged/wandb/offline-run-*/*.wandb"))
    require(len(logs) == 2 and "Weights & Biases failed" not in said, f"Not logged:\n{said}")
    import wandb

    inspect.signature(wandb.login).bind(prompt=False)  # Only `online` calls it.


def dask_cluster() -> None:
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, dashboard_address=None, **local
    ) as cluster:
        address = cluster.scheduler_address
        run("benchmark", *SMALL, "--models", "forest", "--scheduler", address, "--out", "on-dask")


JOBS = {
    job.__name__: job
    for job in (
        every_help,
        same_answers,
        readers_and_stored_formats,
        one_recording,
        datasets,
        benchmark_and_export,
        other_training,
        wandb_in_workers,
        dask_cluster,
    )
}


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    failed = []
    for name in names or JOBS:
        print(f"{name} ...", flush=True)
        try:
            JOBS[name]()
        except Exception:
            lines = traceback.format_exc(limit=-6).splitlines()
            print(*lines[:_TRACEBACK_LINES], sep="\n", file=sys.stderr, flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
