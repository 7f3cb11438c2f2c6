"""Check that a registry's worth of simulated signal fits in memory, here and on a Dask cluster.

    python scripts/scale.py --hours 1000

It benchmarks `forest` and `cnn`, in two folds with training cut short, once with local workers and
once on a cluster on the loopback address. It prints the peak memory of each main process, the
largest message that any process of the cluster sent, and whether the two tables are equal.

Only the size of the data matters here, so it saves time in three ways. Every patient is half an
hour of the same 30 simulated patients, at 25 Hz, with a tempo and noise of its own. The cluster's
run reuses the front end's saved output. Live rates are scored only with --live. Linux only.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import vdnet
from vdnet.dataset import Dataset, Source
from vdnet.harness import study

MEMORY_LIMIT_MB, MESSAGE_LIMIT_MB = 2000, 100
MODELS = {
    "forest": {"trees": 2, "in_bag_fraction": 0.01},
    "cnn": {"min_steps": 20, "epochs": 0.001, "width": 4},
}
TABLES = ("patients.csv", "predictions.csv")
FS_HZ, PATIENT_S = 25, 1800


def simulate_pool(folder: Path) -> None:
    """Save simulated recordings end to end, with the times of their breaths and compressions."""
    parts: dict[str, list[Any]] = {"signal": [], "peak_s": [], "compressions_s": []}
    start_s = 0.0
    for case in vdnet.simulated_cases(30, cohort="paper"):
        impedance, fs = case.recording.impedance, case.recording.fs
        time_s = np.arange(0, case.recording.duration_s, 1 / FS_HZ)
        signal = np.interp(time_s * fs, np.arange(len(impedance)), impedance)
        parts["signal"].append(signal - np.nanmedian(signal))
        parts["peak_s"].append(start_s + case.reference.peak_s)
        parts["compressions_s"].append(start_s + case.compressions_s)
        start_s += len(time_s) / FS_HZ
    for name, values in parts.items():
        np.save(folder / f"{name}.npy", np.concatenate(values))


def patient(folder: Path, number: int) -> list[vdnet.Case]:
    """A part of the pool, whose tempo wanders so much that vdnet takes it for a new recording."""
    rng, pool = np.random.default_rng(number), np.load(folder / "signal.npy", mmap_mode="r")
    knots_s = np.arange(0, PATIENT_S + 1, 2)
    in_pool_s = np.cumsum(rng.uniform(1.6, 2.4, len(knots_s)))
    in_pool_s += rng.uniform(0, len(pool) / FS_HZ - in_pool_s[-1] - 1)
    at = np.interp(np.arange(0, PATIENT_S, 1 / FS_HZ), knots_s, in_pool_s * FS_HZ)
    signal = 80 + np.interp(at, np.arange(len(pool)), pool) + rng.normal(0, 0.01, len(at))

    def times(name: str) -> Any:
        moved = np.interp(np.load(folder / f"{name}.npy"), in_pool_s, knots_s)
        return moved[(moved > 0) & (moved < PATIENT_S)]

    recording = vdnet.Recording(signal, FS_HZ, name=f"p{number}", unit="ohm")
    reference, compressions_s = vdnet.Reference(times("peak_s")), times("compressions_s")
    return [vdnet.Case(f"p{number}", recording, reference, compressions_s=compressions_s)]


def measure_messages() -> None:
    """From now on, keep the size of the largest message that this process sends."""
    from distributed.comm.tcp import TCP

    write = TCP.write

    async def measured(self: Any, *arguments: Any, **options: Any) -> int:
        size = await write(self, *arguments, **options)
        TCP.largest = max(TCP.largest, size)
        return size

    TCP.write, TCP.largest = measured, 0


def largest_message() -> int:
    from distributed.comm.tcp import TCP

    return TCP.largest


def run_here(patients: int, folder: Path, scheduler: str | None, live: bool) -> None:
    """One benchmark, with this process as the main one."""
    if scheduler:
        measure_messages()
    # Like files, and unlike a list of cases, these are read one at a time.
    sources = tuple(Source((f"p{n}",), partial(patient, folder, n)) for n in range(patients))
    study.simulated_cohort = lambda *_: Dataset("simulated registry", sources, simulated=True)
    settings, out = {"rate_feedback": live, "folds": 2}, folder / "run"
    result = vdnet.benchmark(models=MODELS, settings=settings, out=out, scheduler=scheduler, jobs=2)
    figures = {
        "hours": result.summary["data"]["minutes"] / 60,
        "memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "message_mb": largest_message() / 1e6 if scheduler else 0,
        "twins": len(result.summary["twins"]),
        "failed": result.summary["failed"],
    }
    print(json.dumps(figures))


def run_apart(folder: str, scheduler: str = "") -> dict[str, Any]:
    command = [sys.executable, *sys.argv, "--run", folder, scheduler]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def run_on_cluster(folder: str) -> dict[str, Any]:
    from distributed import LocalCluster

    measure_messages()  # The scheduler is in this process.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, cluster.get_client() as client:
        client.run(measure_messages)
        figures = run_apart(folder, cluster.scheduler_address)
        sizes = [largest_message(), *client.run(largest_message).values()]
    return figures | {"message_mb": max(figures["message_mb"], max(sizes) / 1e6)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=1000)
    parser.add_argument("--live", action="store_true", help="Also score live rates.")
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    patients = round(arguments.hours * 3600 / PATIENT_S)
    if arguments.run:
        folder, scheduler = arguments.run
        return run_here(patients, Path(folder), scheduler or None, arguments.live)
    with TemporaryDirectory() as folder:
        simulate_pool(Path(folder))
        out, local = Path(folder, "run"), run_apart(folder)
        print(f"Local workers: {local}", flush=True)
        tables = [(out / name).read_bytes() for name in TABLES]
        for fold in out.glob("cache/*.npz"):  # The front end's saved output stays.
            fold.unlink()
        cluster = run_on_cluster(folder)
        print(f"Dask cluster: {cluster}")
        equal = tables == [(out / name).read_bytes() for name in TABLES]
    print(f"{patients} simulated patients. The tables are {'equal' if equal else 'DIFFERENT'}.")
    fits = max(local["memory_mb"], cluster["memory_mb"]) < MEMORY_LIMIT_MB
    failed = local["failed"] or cluster["failed"]
    if failed or not (equal and fits and cluster["message_mb"] < MESSAGE_LIMIT_MB):
        sys.exit("A limit was missed.")


if __name__ == "__main__":
    main()
