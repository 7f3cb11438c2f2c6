"""A random recording, written in each format, comes back the same or is refused."""

import gzip
import json
import shutil
import warnings
from dataclasses import dataclass
from datetime import datetime, timedelta

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

from vdnet import VdnetError, VdnetWarning, read
from vdnet.recording import runs

SEEDS = range(25)
SECONDS = 8
UNITS = {"Ohm": 1, "ohms": 1, "Ω": 1, "mOhm": 1e-3, "mΩ": 1e-3, "µOhm": 1e-6, "kOhm": 1e3, "": 1}
SIBLINGS = [
    ("ECG", "mV"),
    ("Ti", "s"),
    ("Resp", "1/min"),
    ("CO2", "kPa"),
    ("Pleth", ""),
    ("HR", ""),
]


@dataclass
class Wave:
    """`counts` has a row for each second. A count is worth `step` of the unit."""

    name: str
    unit: str
    step: float
    counts: np.ndarray

    @property
    def fs(self):
        return self.counts.shape[1]

    def values(self, seconds):
        return (self.counts[seconds] * self.step).ravel()

    def times_s(self, seconds):
        return (seconds[:, None] + np.arange(self.fs) / self.fs).ravel()


class Case:
    """Signals in random order, of which only the seconds in `kept` were recorded."""

    def __init__(self, seed):
        self._random = random = np.random.default_rng(seed)

        def counts():
            return random.integers(-2000, 2000, (SECONDS, self.pick(10, 20, 25, 32, 50, 61)))

        unit, name = self.pick(*UNITS), self.pick("Impedance", "TTI", "Z", "RESP", "imp")
        self.impedance = Wave(name, unit, 1e-3 / UNITS[unit], counts())
        self.waves = [Wave(*pair, 0.01, counts()) for pair in SIBLINGS if random.random() < 0.35]
        self.waves.insert(random.integers(len(self.waves) + 1), self.impedance)
        self.present = np.r_[True, random.random(SECONDS - 2) < self.pick(1, 0.7), True]
        self.kept = np.flatnonzero(self.present)

    def pick(self, *options):
        return options[self._random.integers(len(options))]

    def with_gaps(self, wave):
        return np.where(self.present[:, None], wave.counts * wave.step, np.nan).ravel()

    def rows(self):
        """A header, and rows in which the siblings take the rate of the impedance."""
        time_s = self.impedance.times_s(self.kept)
        name, stamp = self.pick(
            ("Time (s)", float),
            ("time_ms", lambda t: round(1000 * t)),
            ("Timestamp", lambda t: datetime(2024, 1, 31, 23, 59, 57) + timedelta(seconds=t)),
        )
        form = self.pick("{} ({})", "{}_{}", "{} [{}]", None)
        header = [
            [name, *(w.name for w in self.waves)],
            ["-", *(w.unit or "-" for w in self.waves)],
        ]
        if form:
            header = [
                [name, *(form.format(w.name, w.unit) if w.unit else w.name for w in self.waves)]
            ]
        columns = [
            np.resize(w.values(self.kept), len(time_s)).round(9).tolist() for w in self.waves
        ]
        return header + [
            list(row) for row in zip(map(stamp, time_s.tolist()), *columns, strict=True)
        ]

    def variables(self):
        found, style = {}, self.pick("own rate", "own times", "one rate", "rate of another")
        for wave in self.waves:
            timed = style == "own times"
            found[wave.name] = wave.values(self.kept) if timed else self.with_gaps(wave)
            found[f"{wave.name}_unit"] = wave.unit or "-"
            if timed:
                found[f"t_{wave.name}"] = wave.times_s(self.kept)
            elif style == "own rate" or (style == "rate of another" and wave is self.impedance):
                found[self.pick("fs_{}", "{}_fs", "Fs{}").format(wave.name)] = float(wave.fs)
        return found | {"fs": float(max(wave.fs for wave in self.waves))}


def write_csv(case, path, _):
    delimiter, mark = case.pick((",", "."), ("\t", "."), (";", ","))
    lines = (delimiter.join(str(cell).replace(".", mark) for cell in row) for row in case.rows())
    path.write_text("\n".join(lines), encoding=case.pick("utf-8", "utf-16"))


def write_xlsx(case, path, _):
    book = openpyxl.Workbook()
    for row in case.rows():
        book.active.append(row)
    book.save(path)


def write_mat(case, path, _):
    scipy.io.savemat(path, case.variables())


def write_mat73(case, path, _):
    hdf5storage.savemat(str(path), case.variables(), store_python_metadata=False)


def write_npz(case, path, _):
    np.savez(path, **case.variables())


def write_edf(case, path, writers):
    signals = [
        (w.name, w.unit, (f"{-30_000 * w.step:g}", f"{30_000 * w.step:g}"), w.counts[case.kept])
        for w in case.waves
    ]
    path.write_bytes(writers("edf")(signals, case.kept, case.pick("EDF+D", "EDF+C")))


def write_wfdb(case, path, _):
    lines = []
    for first, last in runs(case.present):
        form, kind = case.pick((16, "<i2"), (32, "<i4"), (61, ">i2"))
        frames = np.hstack([wave.counts[first:last] for wave in case.waves])
        path.with_name(f"s{first}.dat").write_bytes(frames.astype(kind).tobytes())
        header = [f"s{first} {len(case.waves)} 1 {last - first}"] + [
            f"s{first}.dat {form}x{w.fs} {1 / w.step:g}/{w.unit} 0 0 0 0 0 {w.name}"
            for w in case.waves
        ]
        path.with_name(f"s{first}.hea").write_text("\n".join(header), encoding="utf-8")
        gap = np.argmax(case.present[last:]) if last < SECONDS else 0
        lines += [f"s{first} {last - first}", f"~ {gap}"]
    path.write_text("\n".join([f"a/{len(lines)} {len(case.waves)} 1", *lines]), encoding="utf-8")


def write_lifepak(case, path, _):
    text = "<ECGRecord>"
    for wave in case.waves:
        text += f"<RecordData><Channel>{wave.name}</Channel>"
        for first, last in runs(case.present):
            text += (
                f"<Waveforms><XOffset>00:00:0{first}</XOffset><SampleRate>{wave.fs}</SampleRate>"
                f'<YValues unit="{wave.unit}"><Scale>{wave.step}</Scale><Data>'
                f"{','.join(map(str, wave.counts[first:last].flat))}</Data></YValues></Waveforms>"
            )
        text += "</RecordData>"
    path.write_text(text + "</ECGRecord>", encoding="utf-8")


def write_zoll(case, path, writers):
    zoll, wave = writers("zoll"), case.impedance
    wave.unit, wave.step = "", 1
    records = []
    for n in case.kept.tolist():
        waves = {kind: w.counts[n][:1].repeat(wave.fs) for kind, w in enumerate(case.waves)}
        stamp_ms = 1000 * n + case.pick(0, 8) * (n > 0)
        records.append(
            zoll.record(stamp_ms, waves | {23: wave.counts[n]}, f"10:00:0{n}", fs=wave.fs)
        )
    path.write_text(zoll.export(records), encoding="utf-8")


def write_labchart(case, path, _):
    lines = []
    for first, last in runs(case.present):
        seconds, fs = np.arange(first, last), case.impedance.fs
        lines += [f"Interval=\t{1 / fs:g} s", f"ExcelDateTime=\t{45_000 + first / 86_400}"]
        lines += ["\t".join(["ChannelTitle=", *(w.name for w in case.waves)])]
        lines += ["\t".join(["UnitName=", *(w.unit or "*" for w in case.waves)])]
        time_s = np.arange(len(seconds) * fs) / fs
        columns = [time_s, *(np.resize(w.values(seconds), len(time_s)) for w in case.waves)]
        lines += ["\t".join(f"{cell:.7g}" for cell in row) for row in zip(*columns, strict=True)]
    path.write_text("\n".join(lines), encoding="utf-8")


def write_long_table(case, path, _):
    rows = [
        (time_s, wave.name, round(value, 9), wave.unit)
        for wave in case.waves
        for time_s, value in zip(wave.times_s(case.kept), wave.values(case.kept), strict=True)
    ]
    table = pd.DataFrame(case.pick(rows, sorted(rows)), columns=["t", "signal", "value", "unit"])
    order = case.pick([0, 1, 2, 3], [1, 3, 0, 2], [2, 3, 1, 0])
    table.iloc[:, order].to_csv(path, index=False, **case.pick({}, {"sep": ";", "decimal": ","}))


def even_columns(case):
    """Each signal at the rate of the impedance, with NaN in the gaps."""
    length = SECONDS * case.impedance.fs
    return np.column_stack([np.resize(case.with_gaps(wave), length) for wave in case.waves])


def write_biopac_text(case, path, _):
    table, delimiter = pd.DataFrame(even_columns(case)), case.pick("\t", ",")
    lines = ["a.acq", f"{1000 / case.impedance.fs:.9g} msec/sample", f"{len(case.waves)} channels"]
    lines += [text for wave in case.waves for text in (wave.name, wave.unit)]
    rows = [[f"CH{n + 1}" for n in table], [str(len(table)) for _ in table]]
    if time := case.pick(None, ("sec", 1), ("min", 60), ("milliSec", 1e-3)):
        table.insert(0, "time", table.index / case.impedance.fs / time[1])
        rows = [[time[0], *rows[0]], ["", *rows[1]]]
    body = table.to_csv(sep=delimiter, header=False, index=False, float_format="%.6g")
    path.write_text("\n".join([*lines, *map(delimiter.join, rows), body]), encoding="utf-8")


def write_biopac_matlab(case, path, _):
    unit, per_s = case.pick(("ms", 1000), ("s", 1))
    labels, units = [wave.name for wave in case.waves], [wave.unit or " " for wave in case.waves]
    variables = {"data": even_columns(case), "labels": labels, "units": units}
    scipy.io.savemat(path, variables | {"isi": per_s / case.impedance.fs, "isi_units": unit})


def write_labchart_matlab(case, path, writers):
    blocks = [np.arange(first, last) for first, last in runs(case.present)]
    channels = {w.name: [(w.values(block), w.fs, w.unit) for block in blocks] for w in case.waves}
    scipy.io.savemat(path, writers("labchart_matlab")(channels, [block[0] for block in blocks]))


def write_vitabel(case, path, writers):
    case.impedance.unit, case.impedance.step = "", 1
    unit, per_s = case.pick(("s", 1), ("ms", 1000))
    offset = case.pick(0, 2.5, -40)
    fields = {"time_unit": unit, "offset": offset}
    waves = [
        wave for wave in case.waves if wave is case.impedance or wave.name not in ("Ti", "Resp")
    ]
    channels = [
        (w.name, w.times_s(case.kept) * per_s - offset, w.values(case.kept), fields) for w in waves
    ]
    path.write_text(writers("vitabel")(channels), encoding="utf-8")


def write_bids(case, path, _):
    fields = {"SamplingFrequency": case.impedance.fs, "StartTime": 0}
    fields["Columns"] = [wave.name for wave in case.waves]
    fields |= {wave.name: {"Units": wave.unit} for wave in case.waves if wave.unit}
    path.with_name("a_physio.json").write_text(json.dumps(fields), encoding="utf-8")
    text = pd.DataFrame(even_columns(case)).to_csv(
        sep="\t", na_rep="n/a", header=False, index=False
    )
    path.write_bytes(gzip.compress(text.encode()))


def write_hdf5(case, path, _):
    group, rate = case.pick("", "run/1/"), case.pick("fs", "sample_rate", "SamplingFrequency")
    with h5py.File(path, "w") as file:
        for wave in case.waves:
            file[group + wave.name] = case.with_gaps(wave)
            file[group + wave.name].attrs.update(
                {rate: wave.fs, case.pick("unit", "Units"): wave.unit}
            )


def write_parquet(case, path, _):
    rows = case.rows()
    if isinstance(rows[1][0], str):
        rows[:2] = [[f"{name} ({unit})" for name, unit in zip(*rows[:2], strict=True)]]
    table = pd.DataFrame(rows[1:], columns=rows[0])
    case.pick(table, table.set_index(rows[0][0])).to_parquet(path)


def write_archive(case, path, writers):
    folder = path.parent / "in" / "case"
    folder.mkdir(parents=True)
    name = case.pick("a.csv", "a.hea", "a.edf", "a.h5", "a_physio.tsv.gz")
    WRITERS[name](case, folder / name, writers)
    shutil.make_archive(
        path.with_name("a"), "zip" if path.suffix == ".zip" else "gztar", folder.parent
    )


WRITERS = {
    "a.csv": write_csv,
    "a.xlsx": write_xlsx,
    "a.mat": write_mat,
    "b.mat": write_mat73,
    "a.npz": write_npz,
    "a.edf": write_edf,
    "a.hea": write_wfdb,
    "a.xml": write_lifepak,
    "a.json": write_zoll,
    "a.txt": write_labchart,
    "long.csv": write_long_table,
    "biopac.txt": write_biopac_text,
    "biopac.mat": write_biopac_matlab,
    "labchart.mat": write_labchart_matlab,
    "vitabel.json": write_vitabel,
    "a_physio.tsv.gz": write_bids,
    "a.h5": write_hdf5,
    "a.parquet": write_parquet,
    "a.zip": write_archive,
    "a.tar.gz": write_archive,
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_recording_or_a_refusal(tmp_path, request, name):
    refused = []
    for seed in SEEDS:
        case, path = Case(seed), tmp_path / str(seed) / name
        path.parent.mkdir()
        WRITERS[name](case, path, request.getfixturevalue)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VdnetWarning)
                recording = read(path)
        except VdnetError as error:
            refused.append(str(error))
            continue
        wave, close = case.impedance, {"atol": 1e-9, "rtol": 1e-5, "err_msg": f"seed {seed}"}
        assert (recording.start_s, recording.unit) == (0, "ohm" if wave.unit else ""), seed
        assert_allclose(recording.fs, wave.fs, **close)
        assert_allclose(recording.impedance, case.with_gaps(wave) * UNITS[wave.unit], **close)
    # Only a rate that several signals share leaves a doubt.
    assert all("differ in length" in cause for cause in refused), refused
    assert len(refused) < len(SEEDS) / 3
