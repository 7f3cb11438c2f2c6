import bz2
import gzip
import subprocess
import sys

import edfio
import hdf5storage
import numpy as np
import openpyxl
import pytest
import scipy.io
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, VdnetWarning, read
from vdnet.data.io import find_recordings

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def write_wfdb(folder, name, signals, fmt="16", per_frame=(1, 1), fs=50):
    wfdb.wrsamp(
        name,
        fs=fs,
        units=["Ohm", "mmHg"],
        sig_name=["impedance", "co2"],
        e_p_signal=signals,
        samps_per_frame=list(per_frame),
        fmt=[fmt, fmt],
        adc_gain=[1000, 10],
        baseline=[-20_000, 0],
        write_dir=str(folder),
    )
    return folder / f"{name}.hea"


def edf_bytes(signal, **more):
    ranges = {"digital_range": (0, 30_000)}
    signals = [
        edfio.EdfSignal(
            values,
            signal.fs,
            label=name,
            physical_dimension=unit,
            physical_range=(0, top),
            **ranges,
        )
        for values, name, unit, top in [
            (signal.ohm, "TTI", "Ohm", 30),
            (signal.co2, "CO2", "mmHg", 300),
        ]
    ]
    return edfio.Edf(signals, **more).to_bytes()


@pytest.fixture(scope="module")
def every_format(tmp_path_factory, signal, zoll, lifepak):
    folder = tmp_path_factory.mktemp("formats")
    t, ohm, co2, fs = signal.time_s, signal.ohm, signal.co2, signal.fs
    matrix = np.c_[t, ohm, co2]
    np.savetxt(folder / "a.csv", matrix, "%.3f", ",", header="time_s,impedance,co2", comments="")
    frames = [
        zoll.record(
            at * 20, {15: (co2[at : at + 150] * 10).round(), 23: (ohm[at : at + 150] * 1e3).round()}
        )
        for at in range(0, len(t), 150)
    ]
    (folder / "zoll.json").write_text(zoll.export(frames), encoding="utf-8")
    blocks = {("CO2", "mmHg"): [("00:00:00", co2)], ("Impedance", "Ohm"): [("00:00:00.000", ohm)]}
    (folder / "lifepak.xml").write_bytes(lifepak(blocks))
    write_wfdb(folder, "plain", [ohm, co2])
    write_wfdb(folder, "packed", [ohm, co2], fmt="212")
    (folder / "a.edf").write_bytes(edf_bytes(signal))
    flat = {"TTI": ohm, "co2": co2, "Fs": float(fs)}
    nested = {"case": {"ti": {"data": ohm, "fs": 50.0}, "ecg": {"data": t, "fs": 250.0}}}
    nested["case"]["capno"] = {"data": co2, "fs": 50.0, "units": "mmHg"}
    for version, variables in {"flat": flat, "nested": nested}.items():
        scipy.io.savemat(folder / f"{version}5.mat", variables, do_compression=True)
        hdf5storage.savemat(
            str(folder / f"{version}73.mat"), variables, store_python_metadata=False
        )
    scipy.io.savemat(folder / "columns.mat", {"t": t, "z": ohm, "CO2": co2}, oned_as="column")
    labels = np.array(["Time", "Impedance", "CO2"], dtype=object)
    scipy.io.savemat(folder / "matrix.mat", {"data": matrix.T, "labels": labels})
    kinds = [("name", "O"), ("data", "O"), ("fs", "O")]
    structs = np.array([("ECG", t, 250), ("TTI", ohm, 50), ("CO2", co2, 50)], dtype=kinds)
    scipy.io.savemat(folder / "structs.mat", {"channel": structs})
    np.savez_compressed(folder / "a.npz", impedance=ohm, co2=co2, fs=fs)
    np.save(folder / "a.npy", np.rec.fromarrays(matrix.T, names="time_s,impedance,co2"))
    book = openpyxl.Workbook()
    book.active.append(["Exported for the registry"])
    sheet = book.create_sheet("Signals")
    for row in [["Case 7"], [], ["Time (s)", "TTI (Ohms)", "CO2"], *matrix.tolist()]:
        sheet.append(row)
    book.save(folder / "a.xlsx")
    for name in ["a.csv", "zoll.json", "lifepak.xml", "a.edf", "flat73.mat", "a.npz"]:
        raw = (folder / name).read_bytes()
        (folder / f"{name}.gz").write_bytes(gzip.compress(raw, 1))
        (folder / f"misnamed {name}.txt").write_bytes(bz2.compress(raw, 1))
    return folder


def test_every_format_gives_the_same_samples(every_format, signal):
    paths = find_recordings(every_format)
    assert len(paths) == len(list(every_format.iterdir())) - 2  # All but the two .dat files.
    for path in paths:
        recording = read(path)
        scale = 1000 if "zoll" in path.name else 1
        assert (recording.fs, recording.start_s, recording.name) == (50, 0, path.name)
        assert_allclose(recording.impedance / scale, signal.ohm, atol=1e-9, err_msg=path.name)
        assert_allclose(recording.capnogram.co2, signal.co2, atol=1e-9, err_msg=path.name)


def test_plain_files_are_read_without_the_slow_imports(every_format):
    code = (
        "import sys, vdnet; vdnet.read('a.csv'); vdnet.read('plain');"
        "print([m for m in ('pandas', 'scipy', 'wfdb', 'openpyxl') if m in sys.modules])"
    )
    prelude = f"import vdnet, os; os.chdir({str(every_format)!r});"
    done = subprocess.run([sys.executable, "-c", prelude + code], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("fmt", ["16", "24"])
def test_multi_rate_wfdb_agrees_with_the_wfdb_package(tmp_path, signal, fmt):
    ohm = np.where(signal.time_s == 1, np.nan, signal.ohm)
    header = write_wfdb(tmp_path, "r", [ohm, signal.co2[::5]], fmt, per_frame=(5, 1), fs=10)
    expected = wfdb.rdrecord(str(tmp_path / "r"), smooth_frames=False).e_p_signal
    samples = tmp_path / "r.dat"
    (tmp_path / "r.dat.gz").write_bytes(gzip.compress(samples.read_bytes()))
    samples.unlink()
    for path in (header, tmp_path / "r", tmp_path / "r.dat.gz"):
        recording = read(path)
        assert (recording.fs, recording.capnogram.fs, recording.unit) == (50, 10, "ohm")
        assert np.isnan(recording.impedance[50])
        assert_array_equal(recording.impedance, expected[0])
        assert_array_equal(recording.capnogram.co2, expected[1])


def test_wfdb_segments_are_joined_across_a_gap(tmp_path, signal, save):
    write_wfdb(tmp_path, "s1", [signal.ohm[:500], signal.co2[:500]])
    write_wfdb(tmp_path, "s2", [signal.ohm[700:], signal.co2[700:]], fmt="212")
    save("lay 1 50 0\n~ 0 1000/Ohm 16 0 0 0 0 impedance\n", "lay.hea")
    whole = save("whole/4 2 50 4500\nlay 0\ns1 500\n~ 200\ns2 3800\n", "whole.hea")
    expected = signal.ohm.copy()
    expected[500:700] = np.nan
    assert_allclose(read(whole).impedance, expected)
    assert find_recordings(tmp_path) == [whole]


def test_a_short_or_missing_wfdb_file_is_named(tmp_path, signal, save):
    header = write_wfdb(tmp_path, "r", [signal.ohm, signal.co2])
    save(b"\0" * 100, "r.dat")
    with pytest.raises(VdnetError, match=r"r\.dat is shorter"):
        read(header)
    (tmp_path / "r.dat").unlink()
    with pytest.raises(VdnetError, match=r"Cannot open .*r\.dat"):
        read(header)


def test_an_interrupted_edf_keeps_later_times(save, signal):
    raw = edf_bytes(signal, annotations=[]).replace(b"EDF+C", b"EDF+D")
    recording = read(save(raw.replace(b"+89\x14", b"+99\x14"), "a.edf"))
    assert recording.duration_s == 100
    assert np.isnan(recording.impedance[89 * 50 : 99 * 50]).all()
    assert_allclose(recording.impedance[-50:], signal.ohm[-50:])


def test_each_array_takes_the_rate_that_is_its_own(tmp_path, signal):
    path = tmp_path / "a.npz"
    np.savez(path, tti=signal.ohm, co2=signal.co2[::2], fs=50, fs_co2=25, fs_ecg=250)
    assert (read(path).fs, read(path).capnogram.fs) == (50, 25)
    np.savez(path, tti=signal.ohm, co2=signal.co2[::2], fs=50)
    with pytest.warns(VdnetWarning, match="differ in length"):
        assert read(path).capnogram is None
    np.savez(path, tti=signal.ohm, fs_ecg=250)
    with pytest.raises(VdnetError, match="--fs"):
        read(path)


def test_unnamed_arrays(tmp_path, signal):
    path = tmp_path / "a.npy"
    np.save(path, signal.ohm[None, :])
    assert_array_equal(read(path, fs=50).impedance, signal.ohm)
    np.save(path, np.c_[signal.time_s, signal.ohm])
    assert read(path).fs == 50
    np.save(path, np.c_[signal.co2, signal.ohm])
    with pytest.raises(VdnetError, match=r"'array\.1', 'array\.2'"):
        read(path, fs=50)
    assert_array_equal(read(path, fs=50, channel="2").impedance, signal.ohm)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(VdnetError, match="pickled"):
        read(tmp_path / "a.npy")


def test_a_folder_yields_recordings_only(save, tmp_path):
    kept = [save("t,tti\n0,1\n0.1,2\n", "a.csv"), save("1\n2\n", "b.txt"), save(b"\1\2", "cut.edf")]
    for name, text in {
        ".hidden.csv": "t,tti\n0,1\n",
        "dataset.csv": "patient,recording,reference,fs,channel\n1,a.csv,r.csv,50,tti\n",
        "r.csv": "inspiration_s,expiration_s\n1,2\n",
        "none.csv": "peak_s\n",
        "r.unscored.csv": "start_s,end_s\n1,2\n",
        "compressions.csv": "time_s\n1\n2\n",
        "found.csv": "recording,start_s,peak_s,end_s,amplitude,probability\na,1,2,3,1,1\n",
        "bidmc_01_Numerics.csv": "Time [s], HR, RESP\n0,90,20\n",
        "README.txt": "The impedance of case 1\nwas exported in 2024 by the crew.\n",
        "summary.json": '{"format": 1}',
        "log.xml": '<Report Type="CprEventLog"></Report>',
        "trend.hea": "trend 1 1 480\ntrend.dat 16 1/pm 0 0 0 0 0 RESP\n",
    }.items():
        save(text, name)
    assert find_recordings(tmp_path) == kept


def test_both_forms_of_a_bidmc_record_agree(real_data):
    binary = read(real_data / "bidmc" / "bidmc01.hea")
    text = read(real_data / "bidmc-csv" / "bidmc_01_Signals.csv")
    assert binary.fs == text.fs == 125
    assert_allclose(binary.impedance, text.impedance, atol=2e-5)
    assert len(find_recordings(real_data / "bidmc")) == 53
