"""A dataset as a folder: WFDB recordings, CSV references and the manifest."""

import re
from pathlib import Path

import numpy as np
import wfdb

from vdnet.dataset import CREDIT_FILE, Case, Dataset
from vdnet.progress import track
from vdnet.recording import Floats, Recording
from vdnet.references.files import write_reference
from vdnet.storage import atomic_folder, write_csv, write_text

WRITES = ("dataset.csv", CREDIT_FILE, "[0-9][0-9][0-9][0-9]*-*")
"""Patterns of the files in such a folder."""
_FULL_SCALE = 32_000
_LOST = -32_768


def _digitise(values: Floats) -> tuple[Floats, float, int]:
    """16-bit samples with their gain and baseline."""
    known = np.isfinite(values)
    low, high = values[known].min(), values[known].max()
    gain = float(f"{2 * _FULL_SCALE / max(high - low, 1e-4 * abs(high), 1e-12):.5g}")
    baseline = -round(gain * (low + high) / 2)
    return np.where(known, np.round(values * gain) + baseline, _LOST).astype(int), gain, baseline


def _write_recording(folder: Path, name: str, recording: Recording) -> None:
    """Only simulated CO2 is kept, whose rate divides the impedance's."""
    signals = {"impedance": (recording.impedance, "Ohm" if recording.unit else "NU")}
    frame = 1
    if capnogram := recording.capnogram:
        frame = round(recording.fs / capnogram.fs)
        frames = min(len(recording.impedance) // frame, len(capnogram.co2))
        signals["impedance"] = (recording.impedance[: frames * frame], signals["impedance"][1])
        signals["co2"] = (capnogram.co2[:frames], "mmHg")
    samples, gains, baselines = zip(*(_digitise(s) for s, _ in signals.values()), strict=True)
    wfdb.wrsamp(
        name,
        fs=recording.fs / frame,
        units=[unit for _, unit in signals.values()],
        sig_name=list(signals),
        e_d_signal=list(samples),
        samps_per_frame=[frame, 1][: len(signals)],
        fmt=["16"] * len(signals),
        adc_gain=list(gains),
        baseline=list(baselines),
        comments=["Simulated by vdnet, wholly or in part."],
        write_dir=str(folder),
    )


def _write_case(folder: Path, number: int, case: Case) -> dict[str, object]:
    """Write a case's files on a clock that starts at 0, and give its row of the manifest."""
    recording, reference, zero_s = case.recording, case.reference, case.recording.start_s
    name = f"{number:04d}-{re.sub(r'[^A-Za-z0-9-]', '_', recording.name.split('.')[0])}"
    _write_recording(folder, name, recording)
    row: dict[str, object] = {"patient": case.patient, "recording": f"{name}.hea"}
    row["reference"] = file = f"{name}-reference.csv"
    write_reference(folder / file, reference.shifted(-zero_s), listed=not reference.origin)
    if case.compressions_s is not None:
        row["compressions"] = file = f"{name}-compressions.csv"
        write_csv(folder / file, ["time_s"], (case.compressions_s - zero_s).round(3)[:, None])
    limits = {"start_s": case.start_s, "end_s": case.end_s}
    return row | {k: v - zero_s for k, v in limits.items() if v is not None} | dict(case.groups)


def write_dataset(dataset: Dataset, out: Path, progress: bool) -> int:
    """Write every case, and give their number."""
    rows: list[dict[str, object]] = []
    with atomic_folder(out) as folder:
        for source in track(dataset.sources, "Simulating", len(dataset.sources), show=progress):
            for case in source.load():
                rows.append(_write_case(folder, len(rows) + 1, case))
        header = list(dict.fromkeys(key for row in rows for key in row))
        write_csv(folder / "dataset.csv", header, ([row.get(k) for k in header] for row in rows))
        if dataset.credit:
            write_text(folder / CREDIT_FILE, dataset.credit + "\n")
    return len(rows)
