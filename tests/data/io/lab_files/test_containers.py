"""Files that hold several named parts: vitabel, HDF5, Parquet and archives."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.io.lab_files.signals import (
    COUNTS,
    ECG,
    FS,
    KPA,
    MILLIOHM,
    MILLIOHM_SPEC,
    MMHG,
    OHM,
    TIME_S,
    check,
    lines,
    long_rows,
)
from vdnet import VdnetError, read
from vdnet.data.io import find_recordings

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def test_vitabel(save, tmp_path, vitabel):
    path = save(
        vitabel([("impedance", TIME_S, OHM, {}), ("capnography", TIME_S, MMHG, {})]), "a.json"
    )
    check(read(path), unit="", co2_fs=25)
    assert find_recordings(tmp_path) == [path]
    later = {"time_unit": "ms", "offset": -1500, "time_start": "2020-02-01 10:00:03.500000"}
    channels = [
        ("cc", TIME_S[::9], None, {}),
        ("CO2", TIME_S[::5] / 60, MMHG[::5], {"time_unit": "m"}),
    ]
    recording = read(save(vitabel([*channels, ("TTI", TIME_S * 1000, list(OHM), later)])))
    check(recording, unit="", co2_fs=5, start_s=2)
    assert recording.zero_time == "2020-02-01 10:00:00"


HDF5 = {
    "plain": {"impedance": (OHM, {"fs": 25.0, "unit": "Ohm"}), "co2": (MMHG, {"fs": 25})},
    "groups": {
        "pig/1/capno": (KPA, {"Units": np.bytes_("kPa"), "rate": "25 Hz"}),
        "pig/1/TTI": (MILLIOHM, {"units": np.array([b"mOhm"]), "SamplingRate": [25]}),
        "pig/1/ecg": (np.tile(ECG, 4), {"sample_rate": 100}),
    },
    "attributes of a group": {
        "run/Z": (OHM, {"units": "Ω"}),
        "run/co2": (MMHG, {}),
        "run": (None, {"sampling_frequency": 25}),
        "/": (None, {"title": "pig 4", "gains": np.arange(5000)}),
    },
    "matrix": {
        "data": (np.c_[KPA, OHM], {"dt": 0.04, "labels": ["CO2", "Z"], "units": ["kPa", "ohm"]})
    },
    "times": {
        "t": (TIME_S * 1000, {"units": "ms"}),
        "z": (OHM, {"unit": "Ohm"}),
        "co2": (MMHG, {}),
    },
    "named by attributes": {
        "ch1": (MMHG, {"name": "CO2", "fs": 25}),
        "ch2": (
            COUNTS,
            {"name": "Z", "fs": 25, "units": "Ohm", "scale_factor": 1e-3, "add_offset": 85},
        ),
    },
    "neurodata without borders": {
        "acquisition/TTI/data": (MILLIOHM, {"unit": "ohms", "conversion": 1e-3}),
        "acquisition/TTI/starting_time": (0.0, {"rate": 25.0, "unit": "seconds"}),
        "acquisition/CO2/data": (MMHG, {"unit": "mmHg"}),
        "acquisition/CO2/starting_time": (0.0, {"rate": 25.0, "unit": "seconds"}),
    },
}


@pytest.mark.parametrize("form", HDF5)
def test_hdf5(tmp_path, form):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, (values, attributes) in HDF5[form].items():
            if values is not None:
                file[name] = values
            file[name].attrs.update(attributes)
    check(read(tmp_path / "a.h5"), co2_fs=25)


def test_hdf5_takes_no_rate_of_another_dataset_and_no_other_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tti"], file["ecg"] = OHM, ECG
        file["ecg"].attrs["fs"] = 250
    with pytest.raises(VdnetError, match="--fs"):
        read(tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("tti", data=OHM, external=[(tmp_path / "raw", 0, OHM.nbytes)])
    with pytest.raises(VdnetError, match="lie in other files"):
        read(tmp_path / "b.h5", fs=FS)


def test_parquet(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"time_s": TIME_S, "impedance_ohm": OHM}).to_parquet(path)
    check(read(path))
    assert find_recordings(tmp_path) == [path]
    elapsed = pd.to_timedelta(TIME_S, "s")
    for index in elapsed, pd.Timestamp("2020-02-01 23:59:30", tz="Europe/Vienna") + elapsed:
        columns = {"CO2 (kPa)": KPA.astype("f4"), "note": "a, b", "Z [mΩ]": MILLIOHM, "on": True}
        pd.DataFrame(columns, index).to_parquet(path, compression="zstd", row_group_size=400)
        check(read(path), co2_fs=25)
    rows = long_rows(("CO2", KPA, "kPa", 5), ("TTI", MILLIOHM, "mOhm", 1))
    table = pd.DataFrame(rows, columns=["t", "signal", "value", "unit"])
    table.astype({"signal": "category"}).to_parquet(path)
    check(read(path), co2_fs=5)


def test_parquet_with_its_rate_and_unit_as_metadata(tmp_path):
    schema = pa.schema([pa.field("0", pa.int32(), metadata={"unit": "mOhm"})], {"fs": "25"})
    pq.write_table(pa.table([[None, *MILLIOHM[1:].tolist()]], schema=schema), tmp_path / "a")
    check(read(tmp_path / "a"), ohm=np.r_[np.nan, OHM[1:]])


@pytest.mark.parametrize("kind", ["zip", "gztar", "xztar", "tar"])
def test_an_archive_of_one_recording(save, tmp_path, kind):
    save("time_s,impedance_ohm\n" + lines(TIME_S, OHM), "csv/case.csv")
    save("peak_s\n3\n9\n", "csv/breaths.csv")
    save("Pig 4, second run.", "wfdb/README.txt")
    save(COUNTS.astype("<i2").tobytes(), "wfdb/case/r1.dat")
    save(f"r1 1 25 1500\nr1.dat 16 {MILLIOHM_SPEC} Z\n", "wfdb/case/r1.hea")
    for folder in ("csv", "wfdb"):
        check(read(shutil.make_archive(tmp_path / "packed", kind, tmp_path / folder)))


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (OHM, {"start_time": 5}, {"start_s": 5}),
        (OHM - 85, {"add_offset": 85}, {}),
        (np.r_[-999, OHM[1:]], {"missing_value": -999}, {"ohm": np.r_[np.nan, OHM[1:]]}),
        (COUNTS, {"gain": 1000}, {"unit": "", "ohm": COUNTS}),
        (np.rec.fromarrays([TIME_S + 2, OHM], names="t,z"), {}, {"start_s": 2}),
        (np.rec.fromarrays([TIME_S * 1000, MILLIOHM], names="t,z"), {"units": ["ms", "mΩ"]}, {}),
    ],
)
def test_hdf5_attributes_that_change_the_samples(tmp_path, values, attributes, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("tti", data=values).attrs.update({"fs": 25, "units": "Ω"} | attributes)
    check(read(tmp_path / "a.h5"), **expected)


def test_each_nwb_series_starts_at_its_starting_time(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        for name, values, start_s in ("TTI", OHM, 5.0), ("CO2", MMHG, 7.0):
            file[f"{name}/data"] = values
            file.create_dataset(f"{name}/starting_time", data=start_s).attrs["rate"] = 25.0
    recording = read(tmp_path / "a.nwb")
    assert (recording.start_s, recording.capnogram.start_s) == (5, 7)
