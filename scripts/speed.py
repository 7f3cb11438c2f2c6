"""Measure vdnet's speed and memory, each as a ratio within this one run.

    .venv/bin/python -m pip install neurokit2
    .venv/bin/python scripts/speed.py [CHECK ...]

Run it on an idle machine. `detect`, `live`, `live_memory` and `busy` use the ZOLL recording if
VDNET_DATA has it, and all other signals are simulated.
The exit status is 1 if a limit is missed.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from measure_detector import DATA, ZOLL
from threadpoolctl import ThreadpoolController

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.frontend.filters import resample
from vdnet.harness.cases.examples import examples
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.config import load_config
from vdnet.harness.study import requirements_of
from vdnet.models.cnn import Cnn
from vdnet.resources import DEFAULT_DETECTOR, SHIPPED_DETECTORS

FS = 125
VDNET = [sys.executable, "-m", "vdnet"]
PEER_SCRIPT = """
import sys, neurokit2 as nk, pandas as pd
signal = pd.read_csv(sys.argv[1])["impedance"].to_numpy()
_, found = nk.rsp_peaks(nk.rsp_clean(signal, sampling_rate=125), sampling_rate=125)
print(*found["RSP_Peaks"] / 125, sep="\\n")
"""
PEAK_SCRIPT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
bytes_per_unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * bytes_per_unit)
"""
Figure = tuple[str, float, str, float]
"""What was measured, its value, "<=" or ">=", and the limit."""


def signal(minutes: int) -> np.ndarray:
    """Simulated patients of the mixed cohort, one after another."""
    parts, wanted = [], minutes * 60 * FS
    for case in simulated_cohort("mixed", minutes, seed=0).cases():
        part = resample(case.recording.impedance, case.recording.fs, FS)
        parts.append(part / part.std())
        if sum(map(len, parts)) >= wanted:
            break
    return np.concatenate(parts)[:wanted]


def seconds(*jobs: Callable[[], object], rounds: int, warm: bool = True) -> list[float]:
    """Each job's median wall time. The jobs take turns, so that drift hits them alike."""
    times: list[list[float]] = [[] for _ in jobs]
    warm_ups = 1 if warm else 0
    for _ in range(warm_ups + rounds):
        for job, job_times in zip(jobs, times, strict=True):
            began = time.perf_counter()
            job()
            job_times.append(time.perf_counter() - began)
    return [statistics.median(job_times[warm_ups:]) for job_times in times]


def ratio(what: str, times: list[float], sign: str, limit: float) -> Figure:
    return f"{what} ({times[0]:.3g} s / {times[1]:.3g} s)", times[0] / times[1], sign, limit


def run(*command: object) -> None:
    subprocess.run([str(word) for word in command], check=True, capture_output=True)


def real_hour() -> tuple[str, np.ndarray]:
    """The spans of the ZOLL arrest, repeated; or a simulated hour where that is not at hand."""
    if not (DATA / ZOLL).exists():
        return "a simulated hour", signal(60)
    arrest, spans = vdnet.read(DATA / ZOLL), pd.read_csv(DATA / "zoll/spans.csv")
    edges = np.round((spans[["start_s", "end_s"]].to_numpy() - arrest.start_s) * FS).astype(int)
    parts = [arrest.impedance[first:last] for first, last in edges]
    return "a real hour", np.resize(np.concatenate([p - np.median(p) for p in parts]), 3600 * FS)


def detect() -> Iterator[Figure]:
    import neurokit2 as nk

    what, hour = real_hour()
    *ours, peer = seconds(
        *(partial(vdnet.detect, hour, name, fs=FS) for name in SHIPPED_DETECTORS),
        lambda: nk.rsp_peaks(nk.rsp_clean(hour, sampling_rate=FS), sampling_rate=FS),
        rounds=21,
    )
    for name, taken in zip(SHIPPED_DETECTORS, ours, strict=True):
        limit = 0.6 if name == DEFAULT_DETECTOR else 1
        yield ratio(f"{what}, warm: {name} / NeuroKit2", [taken, peer], "<=", limit)


def live() -> Iterator[Figure]:
    """Both monitors, fed a fifth of a second at a time, by the CPU time that they take."""
    what, hour = real_hour()
    for name, kind in product(SHIPPED_DETECTORS, (vdnet.BreathMonitor, vdnet.RateMonitor)):
        monitor = kind(FS, name)
        monitor.push(hour[: 320 * FS])  # It is slowest once it has its whole past.
        began = time.process_time()
        for chunk in hour[320 * FS : 920 * FS].reshape(-1, FS // 5):
            monitor.push(chunk)
        speed = 600 / (time.process_time() - began)
        yield f"times real time on {what}: {kind.__name__}, {name}", speed, ">=", 100


def live_memory() -> Iterator[Figure]:
    """The whole process's memory, which includes onnxruntime's, while both monitors run."""
    import psutil

    _, hour = real_hour()
    monitors, held_mb = (vdnet.BreathMonitor(FS), vdnet.RateMonitor(FS)), []
    for _ in range(12):
        for chunk, monitor in product(hour.reshape(-1, FS), monitors):
            monitor.push(chunk)
        held_mb.append(psutil.Process().memory_info().rss / 1e6)
    what = f"memory after 12 h live / after 1 h ({held_mb[-1]:.0f} MB / {held_mb[0]:.0f} MB)"
    yield what, held_mb[-1] / held_mb[0], "<=", 1.02


def busy() -> Iterator[Figure]:
    what, hour = real_hour()
    blas = ThreadpoolController()

    def several(threads: int | None) -> None:
        with blas.limit(limits=threads):
            for _ in range(5):  # Long enough to even out the scheduler's turns.
                vdnet.detect(hour, fs=FS)

    spin = [sys.executable, "-c", "while True: pass"]
    rivals = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        times = seconds(partial(several, None), partial(several, 1), rounds=15)
    finally:
        for rival in rivals:
            rival.kill()
    yield ratio(f"{what}, every core busy: BLAS free / held to one thread", times, "<=", 1.2)


def scaling() -> Iterator[Figure]:
    def added_bytes(samples: np.ndarray) -> int:
        tracemalloc.start()
        vdnet.detect(samples, fs=FS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    hour = signal(60)
    lengths = np.tile(hour, 10), hour
    times = seconds(*(partial(vdnet.detect, samples, fs=FS) for samples in lengths), rounds=7)
    yield ratio("time: ten hours / one", times, "<=", 12)
    ten, one = map(added_bytes, lengths)
    yield f"added memory: ten hours / one ({one / 1e6:.0f} MB)", ten / one, "<=", 12

    config = load_config(models=["forest", "cnn", "risdal-mlp", "lowpass"])
    needs = requirements_of(config, live=True)
    few = simulated_cohort("mixed", 5, seed=0)
    many = type(few)(few.description, few.sources * 10, simulated=True)
    times = seconds(*(partial(prepare, d, needs, 1, False) for d in (many, few)), rounds=5)
    yield ratio("preparing: 50 patients / 5", times, "<=", 12)


def lightning() -> Iterator[Figure]:
    from vdnet.models.networks.inference import one_thread

    model, config = Cnn(), load_config(models=["cnn"])
    cases = prepare(simulated_cohort("mixed", 32, 0), requirements_of(config), 1, False)
    train = examples(cases, model.inputs)

    def plain_torch_loop() -> None:
        with one_thread(0):
            task, batches, _ = model.prepare(train, None)
            (optimizer,), (schedule,) = task.configure_optimizers()
            for batch in batches:
                optimizer.zero_grad()
                task.training_step(batch, 0).backward()
                optimizer.step()
                schedule["scheduler"].step()

    times = seconds(lambda: model.fit(train, None, 0), plain_torch_loop, rounds=3)
    yield ratio("a CNN fold: Lightning / bare torch", times, "<=", 1.1)


def start() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path, samples = Path(folder, "case.csv"), signal(8)
        table = pd.DataFrame({"time_s": np.arange(len(samples)) / FS, "impedance": samples})
        table.round(5).to_csv(path, index=False)
        ours, peer = (*VDNET, "detect", path), (sys.executable, "-c", PEER_SCRIPT, path)
        times = seconds(partial(run, *ours), partial(run, *peer), rounds=5)
    yield ratio("8 minutes, whole process: vdnet / NeuroKit2", times, "<=", 1)
    log = subprocess.run(
        [sys.executable, "-X", "importtime", *VDNET[1:], "--help"], capture_output=True, check=True
    )
    imported = {line.split(b"|")[-1].strip() for line in log.stderr.splitlines()}
    heavy = imported & {b"scipy", b"numba", b"sklearn", b"torch"}
    yield "heavy libraries that --help imports", len(heavy), "<=", 0


def jobs() -> Iterator[Figure]:
    cohort = "--set", "cohort.patients=200"

    def benchmark(count: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run(*VDNET, "benchmark", *cohort, "--jobs", count, "--out", folder)

    times = seconds(partial(benchmark, 1), partial(benchmark, 2), rounds=1, warm=False)
    yield ratio("all models on 200 patients: --jobs 1 / --jobs 2", times, ">=", 1.6)


def peak_gb(*command: object) -> float:
    """The most memory that a command and its workers hold together, sampled five times a second."""
    import psutil

    process, peak = psutil.Popen([str(word) for word in command]), 0
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.2)
    if process.returncode:
        sys.exit(f"The benchmark failed with status {process.returncode}.")
    return peak / 1e9


def memory() -> Iterator[Figure]:
    cohort = "--set", "cohort={name: paper, patients: 423}"
    short = "--set", "models.cnn.epochs=0.1", "--set", "models.cnn.min_steps=60"  # Same memory.
    with tempfile.TemporaryDirectory() as folder:
        used = peak_gb(*VDNET, "benchmark", *cohort, *short, "--jobs", 2, "--out", folder)
    yield "GB for all models on 423 patients, --jobs 2", used, "<=", 4


def write_table(path: Path, hours: int, *, dated: bool) -> None:
    """A CSV at 250 Hz, timed in seconds or with dates, that lacks a minute after its first hour."""
    minutes = resample(signal(10), FS, 250)
    cells = [f"{85 + value:.4f}" for value in np.resize(minutes, 10 * 60 * 250)]
    fractions = [f".{4 * n:03d}" for n in range(250)]
    with path.open("w", encoding="utf-8") as file:
        file.write("timestamp,impedance\n" if dated else "time_s,impedance\n")
        for second in (s for s in range(hours * 3600) if not 3600 <= s < 3660):
            stamp = np.datetime64("2024-02-29T10:00:00") + second if dated else second
            values = cells[second % 600 * 250 : (second % 600 + 1) * 250]
            stamps = map(str(stamp).__add__, fractions)
            file.write("\n".join(map(",".join, zip(stamps, values, strict=True))) + "\n")


def dates() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "dated.csv"), Path(folder, "numeric.csv")
        for path in paths:
            write_table(path, 2, dated=path is paths[0])
        times = seconds(*(partial(vdnet.read, path) for path in paths), rounds=5)
    yield ratio("reading a 2 h CSV: date stamps / numeric times", times, "<=", 2)


def workbook() -> Iterator[Figure]:
    import openpyxl

    with tempfile.TemporaryDirectory() as folder:
        path, book = Path(folder, "hour.xlsx"), openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(["time_s", "impedance"])
        for row, value in enumerate(np.resize(signal(10), 3600 * FS).round(4).tolist()):
            sheet.append([row / FS, value])
        book.save(path)

        def list_cells() -> None:
            with closing(openpyxl.load_workbook(path, read_only=True)) as opened:
                list(opened.active.values)

        times = seconds(partial(vdnet.read, path), list_cells, rounds=1, warm=False)
    yield ratio("an hour of xlsx: vdnet.read / listing its cells with openpyxl", times, "<=", 0.5)


def day() -> Iterator[Figure]:
    """Measure a day's peak memory from the system's record, since sampling could miss it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.csv")
        write_table(path, 24, dated=False)
        for name in SHIPPED_DETECTORS:
            command = *VDNET, "detect", path, "--model", name, "--out", Path(folder, f"{name}.csv")
            words = [sys.executable, "-c", PEAK_SCRIPT, *map(str, command)]
            peak_bytes = int(subprocess.run(words, capture_output=True, check=True).stdout)
            yield f"GB for {name} on a 24 h CSV at 250 Hz", peak_bytes / 1e9, "<=", 1


CHECKS = {
    check.__name__: check
    for check in (
        detect,
        live,
        live_memory,
        busy,
        scaling,
        lightning,
        start,
        jobs,
        memory,
        dates,
        workbook,
        day,
    )
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CHECKS):
        sys.exit(f"Unknown check {unknown.pop()}. Choose from: {', '.join(CHECKS)}.")
    warnings.simplefilter("ignore", vdnet.VdnetWarning)
    missed = False
    for name in sys.argv[1:] or CHECKS:
        for what, value, sign, limit in CHECKS[name]():
            met = value <= limit if sign == "<=" else value >= limit
            missed |= not met
            print(
                f"{value:6.2f} {sign} {limit:<4g} {'ok' if met else 'MISSED':6} {what}", flush=True
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
