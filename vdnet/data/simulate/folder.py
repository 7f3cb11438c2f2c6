"""Writing a dataset as a folder of WFDB recordings, CSV references and a manifest."""

import re
from pathlib import Path

import numpy as np
import wfdb

from vdnet.data.references.files import write_reference
from vdnet.dataset import CREDIT_FILE, Case, Dataset
from vdnet.recording import Floats, Recording
from vdnet.runtime.progress import track
from vdnet.runtime.storage import atomic_folder, write_csv, write_text

OUTPUT_PATTERNS = ("dataset.csv", CREDIT_FILE, "[0-9][0-9][0-9][0-9]*-*")
"""Patterns of the files in such a folder."""
_FULL_SCALE = 32_000
_LOST_SAMPLE = -32_768


def _digitise(values: Floats) -> tuple[Floats, float, int]:
    """Return 16-bit samples, with their gain and baseline."""
    known = np.isfinite(values)
    low, high = values[known].min(), values[known].max()
    gain = float(f"{2 * _FULL_SCALE / max(high - low, 1e-4 * abs(high), 1e-12):.5g}")
    baseline = -round(gain * (low + high) / 2)
    samples = np.where(known, np.round(values * gain) + baseline, _LOST_SAMPLE)
    return samples.astype(int), gain, baseline


def _write_recording(folder: Path, name: str, recording: Recording) -> None:
    """Write a WFDB record. The rate of its CO2, if any, must divide the impedance's."""
    signals = [recording.impedance]
    names, units, samples_per_frame = ["impedance"], ["Ohm" if recording.unit else "NU"], [1]
    if capnogram := recording.capnogram:
        ratio = round(recording.fs / capnogram.fs)
        frames = min(len(recording.impedance) // ratio, len(capnogram.co2))
        signals = [recording.impedance[: frames * ratio], capnogram.co2[:frames]]
        names, units, samples_per_frame = [*names, "co2"], [*units, "mmHg"], [ratio, 1]
    samples, gains, baselines = zip(*map(_digitise, signals), strict=True)
    wfdb.wrsamp(
        name,
        fs=recording.fs / samples_per_frame[0],
        units=units,
        sig_name=names,
        e_d_signal=list(samples),
        samps_per_frame=samples_per_frame,
        fmt=["16"] * len(signals),
        adc_gain=list(gains),
        baseline=list(baselines),
        comments=["Simulated by vdnet, wholly or in part."],
        write_dir=str(folder),
    )


def _write_case(folder: Path, number: int, case: Case) -> dict[str, object]:
    """Write a case's files on a clock that starts at 0, and return its row of the manifest."""
    recording, reference, zero_s = case.recording, case.reference, case.recording.start_s
    name = f"{number:04d}-{re.sub(r'[^A-Za-z0-9-]', '_', recording.name.split('.')[0])}"
    _write_recording(folder, name, recording)
    row: dict[str, object] = {"patient": case.patient, "recording": f"{name}.hea"}
    row["reference"] = file = f"{name}-reference.csv"
    write_reference(folder / file, reference.shifted(-zero_s), list_unscored=not reference.origin)
    if case.compressions_s is not None:
        row["compressions"] = file = f"{name}-compressions.csv"
        write_csv(folder / file, ["time_s"], (case.compressions_s - zero_s).round(3)[:, None])
    if case.start_s is not None:
        row["start_s"] = case.start_s - zero_s
    if case.end_s is not None:
        row["end_s"] = case.end_s - zero_s
    return row | dict(case.groups)


def write_dataset(dataset: Dataset, out: Path, progress: bool) -> int:
    """Write every case of a dataset to the folder `out`, and return the number of cases."""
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
