"""Check that a registry's worth of simulated signal fits in memory, here and on a Dask cluster.

    python scripts/scale.py --hours 1000

It benchmarks `forest` and `cnn`, in two folds with training cut short, once with local workers and
once on a cluster on the loopback address. It prints the peak memory of each main process, the
largest message that any process of the cluster sent, and whether the two tables are equal.
It needs Linux, about 15 GB of temporary disk and an hour of CPU time.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import vdnet

MEMORY_LIMIT_MB, MESSAGE_LIMIT_MB = 2000, 100
MODELS = {
    "forest": {"trees": 2, "in_bag_fraction": 0.01},
    "cnn": {"min_steps": 20, "epochs": 0.001, "width": 4},
}
TABLES = ("patients.csv", "predictions.csv")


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


def run_here(patients: int, out: str, scheduler: str | None) -> None:
    """One benchmark, with this process as the main one."""
    if scheduler:
        measure_messages()
    settings = {"cohort": {"name": "paper", "patients": patients}}
    result = vdnet.benchmark(
        models=MODELS, settings=settings, folds=2, out=out, scheduler=scheduler, jobs=2
    )
    figures = {
        "hours": result.summary["data"]["minutes"] / 60,
        "memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "message_mb": largest_message() / 1e6 if scheduler else 0,
        "failed": result.summary["failed"],
    }
    print(json.dumps(figures))


def run_apart(patients: int, out: Path, scheduler: str = "") -> dict[str, Any]:
    command = [sys.executable, __file__, "--run", str(patients), str(out), scheduler]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def run_on_cluster(patients: int, out: Path) -> dict[str, Any]:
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
        figures = run_apart(patients, out, cluster.scheduler_address)
        sizes = [largest_message(), *client.run(largest_message).values()]
    return figures | {"message_mb": max(figures["message_mb"], max(sizes) / 1e6)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=1000)
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        patients, out, scheduler = arguments.run
        return run_here(int(patients), out, scheduler or None)
    sample = vdnet.simulated_cases(50, cohort="paper")
    hours_each = sum(case.recording.duration_s for case in sample) / 3600 / 50
    patients = round(arguments.hours / hours_each)
    with TemporaryDirectory() as folder:
        out = Path(folder, "run")
        local = run_apart(patients, out)
        print(f"Local workers: {local}", flush=True)
        tables = [(out / name).read_bytes() for name in TABLES]
        for fold in out.glob("cache/*.npz"):  # The front end's saved output stays.
            fold.unlink()
        cluster = run_on_cluster(patients, out)
        print(f"Dask cluster: {cluster}")
        equal = tables == [(out / name).read_bytes() for name in TABLES]
    print(f"{patients} simulated patients. The tables are {'equal' if equal else 'DIFFERENT'}.")
    fits = max(local["memory_mb"], cluster["memory_mb"]) < MEMORY_LIMIT_MB
    failed = local["failed"] or cluster["failed"]
    if failed or not (equal and fits and cluster["message_mb"] < MESSAGE_LIMIT_MB):
        sys.exit("A limit was missed.")


if __name__ == "__main__":
    main()
