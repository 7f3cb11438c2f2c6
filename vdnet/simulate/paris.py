"""Writing simulated arrests with flow logs in the layout of the Paris Fire Brigade's data."""

import shutil
from pathlib import Path

import numpy as np

from vdnet.dataset import ORIGIN_COLUMN
from vdnet.datasets.opening import find_manifest
from vdnet.datasets.paris import SIMULATED, SIMULATED_FILE
from vdnet.errors import VdnetError
from vdnet.progress import track
from vdnet.recording import Recording, Reference
from vdnet.simulate.flow_log import logged_arrest
from vdnet.storage import atomic_folder, write_csv, write_text

TRUE_OFFSETS = "true-offsets.csv"
_COLUMNS = ("patient", "recording", "reference", "compressions", "offset_s", ORIGIN_COLUMN)
_FILES = ("Impedance_signal.csv", "Ventilation_volumes.csv", "Compressions.csv")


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
        write_csv(folder / TRUE_OFFSETS, _COLUMNS, rows)
        if (out / "data").exists():
            shutil.rmtree(out / "data")


def _impedance_text(recording: Recording) -> str:
    """Format a recording as an `Impedance_signal.csv`."""
    time_s = (np.arange(len(recording.impedance)) / recording.fs).tolist()
    rows = map("{:.3f};{:.4f}\n".format, time_s, recording.impedance.tolist())
    return "Time (s);TTI (Ohms)\n" + "".join(rows)


def _log_text(log: Reference) -> str:
    """Format breaths and their volumes as a `Ventilation_volumes.csv`."""
    columns = log.columns()
    breaths = zip(
        columns["inspiration_s"], columns["inspired_ml"], columns["expired_ml"], strict=True
    )
    lines = ["Cycle number;Time (s);Vi (mL);Vt (mL)\n"]
    for cycle, (onset_s, inspired_ml, expired_ml) in enumerate(breaths, start=1):
        minutes, seconds = divmod(round(onset_s, 2), 60)
        time = f"0 days {minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        lines.append(f"{cycle};{time};{inspired_ml:.0f};{expired_ml:.0f}\n")
    return "".join(lines)
