"""Simulated arrests with a bag, a leaking mask and a flow monitor on a separate clock.

They are written in the layout of the Paris Fire Brigade's data.
"""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from vdnet.data.datasets.opening import find_manifest
from vdnet.data.datasets.paris import SIMULATED, SIMULATED_FILE
from vdnet.data.simulate import breaths, scenes
from vdnet.data.simulate.breaths import Breath
from vdnet.data.simulate.device import Device
from vdnet.data.simulate.noise import log_uniform
from vdnet.dataset import ORIGIN_COLUMN
from vdnet.errors import VdnetError
from vdnet.recording import FLOW_LOG, Floats, Recording, Reference
from vdnet.runtime.progress import track
from vdnet.runtime.storage import atomic_folder, write_csv, write_text

_DURATION_S = (240, 480)
_MAX_OFFSET_S = 600.0
_MAX_DRIFT = 0.001
_TYPICAL_ML = 550.0
_COMPRESSION_OHM = 2.6
"""The median in the Paris Fire Brigade's recordings, whose device this one imitates."""
_DEVICE = Device(fs=125.0, step_ohm=0.0122, noise_ohm=0.01, highpass_hz=0.05, limit_ohm=25.0)
_COLUMNS = ("patient", "recording", "reference", "compressions", "offset_s", ORIGIN_COLUMN)
_FILES = ("Impedance_signal.csv", "Ventilation_volumes.csv", "Compressions.csv")


@dataclass(frozen=True, eq=False)
class LoggedArrest:
    """A recording and a flow monitor's log of its breaths.

    Args:
        recording: The impedance.
        log: The breaths, on the flow monitor's clock.
        offset_s: How far the recording's clock is ahead in the middle of the log.
        compressions_s: The times of the compressions, on the recording's clock.
    """

    recording: Recording
    log: Reference
    offset_s: float
    compressions_s: Floats


def logged_arrest(rng: Generator) -> LoggedArrest:
    """Simulate manual 30:2, with clipped movements and with zeros for lost signal."""
    duration_s = float(rng.integers(*_DURATION_S))
    bout = scenes.random_bout(rng, "manual", 0, duration_s, thirty_to_two=True)
    given = breaths.plan_in_pauses(rng, breaths.bag_style(rng), bout.pauses_s)
    delivered_share = _share_past_the_mask(rng, len(given))
    inflations = [
        replace(breath, size=breath.size * share)
        for breath, share in zip(given, delivered_share, strict=True)
    ]
    body = scenes.random_body(rng, rng.lognormal(np.log(0.9), 0.5))
    compression_ohm = rng.lognormal(np.log(_COMPRESSION_OHM), 0.6)
    body = replace(body, compression=compression_ohm / body.breath_ohm, pulse=0.0)
    scene = scenes.Scene(duration_s, body, _DEVICE, {}, inflations, [bout])
    impedance, compressions_s = scenes.render(rng, scene)
    recording = Recording(_add_faults(rng, impedance), _DEVICE.fs, unit="ohm")

    truth = _as_logged(given, delivered_share)
    started_s, stopped_s = rng.uniform(0, 0.15 * duration_s), rng.uniform(0.9, 1) * duration_s
    log = truth.select((truth.peak_s > started_s) & (truth.peak_s < stopped_s))
    # The monitor's clock starts before its first breath, so its times are positive.
    offset_s = rng.uniform(-_MAX_OFFSET_S, started_s - 5)
    middle_s, drift = (started_s + stopped_s) / 2, rng.uniform(-_MAX_DRIFT, _MAX_DRIFT)
    log = log.shifted(-offset_s, drift, since_s=middle_s)
    return LoggedArrest(recording, log, offset_s, compressions_s)


def _share_past_the_mask(rng: Generator, count: int) -> Floats:
    """Draw the share of each breath that reaches the lungs. Some leak out entirely."""
    usual_leak = rng.uniform(0.05, 0.55)
    leak = rng.beta(4 * usual_leak, 4 * (1 - usual_leak), count)
    return np.where(rng.random(count) < 0.25 * usual_leak, 0.0, 1 - leak)


def _as_logged(given: list[Breath], delivered_share: Floats) -> Reference:
    inspired_ml = _TYPICAL_ML * np.array([breath.size for breath in given])
    return Reference(
        np.array([breath.expiration_s for breath in given]),
        np.array([breath.onset_s for breath in given]),
        origin=FLOW_LOG,
        inspired_ml=inspired_ml.round(),
        expired_ml=(inspired_ml * delivered_share).round(),
    )


def _add_faults(rng: Generator, impedance: Floats) -> Floats:
    """Add knocks on the pads, which clip the signal, and zeros where the pads are off."""
    time_s = np.arange(len(impedance)) / _DEVICE.fs
    for knock_s in rng.uniform(0, time_s[-1], rng.integers(1, 3)):
        knock = np.exp(-np.abs(time_s - knock_s) / log_uniform(rng, 0.3, 1.5))
        impedance = impedance + rng.choice([-1, 1]) * rng.uniform(35, 80) * knock
    clipped = np.clip(impedance, -_DEVICE.limit_ohm, _DEVICE.limit_ohm)
    impedance = np.round(clipped / _DEVICE.step_ohm) * _DEVICE.step_ohm
    for start_s in (0.0, *rng.uniform(0, time_s[-1], rng.integers(3))):
        impedance[(time_s >= start_s) & (time_s < start_s + rng.uniform(3, 20))] = 0.0
    return impedance


def write_paris_folder(out: Path, patients: int, seed: int, progress: bool) -> None:
    """Write the arrests, and a manifest that lists them with their true offsets."""
    holds_other_data = (out / "data").exists() and not (out / "data" / SIMULATED_FILE).is_file()
    if holds_other_data or (out.is_dir() and find_manifest(out)):
        raise VdnetError(f"{out} holds another dataset. Choose another --out.")
    rows = []
    with atomic_folder(out) as folder:
        for number in track(range(patients), "Simulating", patients, show=progress):
            arrest = logged_arrest(np.random.default_rng([seed, number]))
            patient = f"intervention_{number + 1:03d}"
            signal, log, compressions = (f"data/{patient}/{name}" for name in _FILES)
            write_text(folder / signal, _impedance_text(arrest.recording))
            write_text(folder / log, _log_text(arrest.log))
            write_csv(folder / compressions, ["time_s"], arrest.compressions_s.round(3)[:, None])
            rows.append((patient, signal, log, compressions, round(arrest.offset_s, 2), SIMULATED))
        write_text(folder / "data" / SIMULATED_FILE, "vdnet simulated these arrests.\n")
        write_csv(folder / "true-offsets.csv", _COLUMNS, rows)
        if (out / "data").exists():
            shutil.rmtree(out / "data")


def _impedance_text(recording: Recording) -> str:
    """Format a recording as an `Impedance_signal.csv`."""
    time_s = (np.arange(len(recording.impedance)) / recording.fs).tolist()
    rows = map("{:.3f};{:.4f}\n".format, time_s, recording.impedance.tolist())
    return "Time (s);TTI (Ohms)\n" + "".join(rows)


def _log_text(log: Reference) -> str:
    """Format breaths and their volumes as a `Ventilation_volumes.csv`."""
    lines = ["Cycle number;Time (s);Vi (mL);Vt (mL)\n"]
    breaths = zip(*log.columns().values(), strict=True)
    for cycle, (onset_s, _, inspired_ml, expired_ml) in enumerate(breaths, start=1):
        minutes, seconds = divmod(round(onset_s, 2), 60)
        time = f"0 days {minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        lines.append(f"{cycle};{time};{inspired_ml:.0f};{expired_ml:.0f}\n")
    return "".join(lines)
