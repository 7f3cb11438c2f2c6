import gzip
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from vdnet import VdnetError, read


def refused(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(VdnetError, match=cause):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_a_file_that_unpacks_to_gigabytes(save):
    refused(save(gzip.compress(b"0,0\n" * 2**21) * 500, "a.csv.gz"), "past the limit")


def test_a_file_past_the_size_limit(save, monkeypatch):
    monkeypatch.setattr("vdnet.data.io.files.MAX_BYTES", 1000)
    refused(save("1\n" * 600), "more than the limit")
    refused(save(gzip.compress(b"1\n" * 600)), "more than the limit")


@pytest.mark.parametrize("member", ["a.npy", "xl/workbook.xml"])
def test_an_archive_that_unpacks_to_gigabytes(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr(member, "0")
        archive.infolist()[0].file_size = 3 * 1024**3
    refused(tmp_path / "a", "more than the limit")


def test_matlab_variables_of_gigabytes(save, tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 4_000_000_000))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    refused(save(header + struct.pack("<II", 15, len(packed)) + packed), "more than the limit")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("tti", (10**10,), "f8", chunks=(1000,))
    with (tmp_path / "a.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    refused(tmp_path / "a.mat", "more than the limit")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE r [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><r>&b;</r>', "entities"),
        ("<a>" * 100_000, "nested too deeply"),
        ('{"ZOLL":' + "[" * 100_000, "nested too deeply"),
    ],
    ids=["entities", "deep XML", "deep JSON"],
)
def test_nesting(save, text, cause):
    refused(save(text), cause)


def test_time_that_jumps_by_years(save, zoll, lifepak):
    frames = [zoll.record(msec, {23: [1, 2]}) for msec in (0, 10**11)]
    refused(save(zoll.export(frames)), "limit is 48 h")
    blocks = [("00:00:00", [1, 2]), ("900.00:00:00", [1, 2])]
    refused(save(lifepak({("Impedance", "Ohm"): blocks})), "limit is 48 h")
    refused(save("r/2 1 50\n~ 99999999999\ns 5\n", "r.hea"), "limit is 48 h")
    rows = [f"{year}-01-01 10:00:00.{n},5" for year in (2020, 2024) for n in range(5)]
    refused(save("\n".join(["time,tti", *rows])), "limit is 48 h")


@pytest.mark.parametrize(("end_s", "span"), [(173_520, "48.2 h"), (172_810, "48.003 h")])
def test_a_span_just_past_the_limit_is_given_exactly_enough(save, end_s, span):
    refused(
        save(f"time_s,tti\n0,1\n0.1,2\n0.2,3\n{end_s},4\n"), f"span {span}, and the limit is 48 h"
    )


def test_a_header_that_gives_over_48_hours_is_refused_before_decoding(
    save, tmp_path, edf, monkeypatch
):
    samples = np.random.default_rng(0).integers(0, 9, 49 * 3600 * 5, dtype="i2")
    np.savez(tmp_path / "a.npz", tti=samples, fs=5)
    scipy.io.savemat(tmp_path / "a.mat", {"tti": samples, "fs": 5})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("tti", data=samples).attrs["fs"] = 5
    pd.DataFrame({"time_ms": [0, 49 * 3600e3], "tti": 1}).to_parquet(tmp_path / "a.parquet")
    raw = edf([("Z", "Ohm", (0, 1), samples.reshape(49, -1))], record_s=3600)
    save(raw, "a.edf"), save(gzip.compress(raw[:9000]), "a.edf.gz")
    save(f"a.acq\n200 msec/sample\n1 channels\nZ\nOhm\nCH1\n{len(samples)}\n1\n2\n", "a.txt")
    save(f"a 1 5 {len(samples)}\na.dat 16\n", "a.hea")
    decoders = "variables._decoded", "formats.edf.content", "formats.parquet.text_pieces"
    for decoder in decoders:
        monkeypatch.setattr(f"vdnet.data.io.{decoder}", None)
    for path in tmp_path.iterdir():
        refused(path, "limit is 48 h")


def test_running_out_of_memory_is_no_damage(save, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr("numpy.loadtxt", exhaust)
    refused(save("time_s,tti\n0,1\n0.1,2\n0.2,3\n"), "not enough memory")


def test_a_recording_that_is_nearly_all_gap_is_refused_before_it_is_filled(save, zoll):
    def table(rows, fs, gap_h):
        times_s = np.r_[np.arange(rows) / fs, gap_h * 3600 + np.arange(rows) / fs]
        return save("time_s,tti\n" + "".join(f"{time_s},{time_s % 7}\n" for time_s in times_s))

    frames = [zoll.record(ms, {23: range(50)}) for ms in (0, 1000, 172_440_000, 172_441_000)]
    refused(save(zoll.export(frames), "a.json"), "47.9 h of gaps, the longest from 2 to 172440 s")
    refused(table(5, 250, 47.9), "47.9 h of gaps, the longest from 0.02 to 172440 s")
    refused(table(5, 4000, 5), "5.0 h of gaps")
    assert read(table(5, 25, 5)).duration_s == pytest.approx(5 * 3600 + 0.2)
    assert read(table(1500, 5, 10)).duration_s == pytest.approx(10 * 3600 + 300)


def test_only_a_path_can_be_read():
    refused(None, "Give the path of a recording, not a NoneType")
