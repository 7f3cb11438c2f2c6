"""HDF5 and NWB files."""

import h5py
import numpy as np
import pytest

from tests.data.io.signals import COUNTS, ECG, FS, KPA, MILLIOHM, MMHG, OHM, TIME_S, check
from vdnet import VdnetError, read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")
BIOREAD = {"samples_per_second": 25.0, "frequency_divider": 4, "scale": 1.0, "offset": 0.0}
LOST_FIRST = {"ohm": np.r_[np.nan, OHM[1:]]}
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
    "bioread": {
        "/": (None, {"samples_per_second": 100.0}),
        "channels/channel_0": (MMHG, {"name": "CO2", "units": "mmHg"} | BIOREAD),
        "channels/channel_1": (
            COUNTS.astype("i2"),
            {"name": "Impedance", "units": "Ohms"} | BIOREAD | {"scale": 1e-3, "offset": 85.0},
        ),
    },
    "a scale on a group, beside a signal that needs none": {
        "a/b/z": (COUNTS, {"unit": "Ohm"}),
        "a/b/co2": (MMHG, {}),
        "a/b/time_ms": (np.arange(1500) * 40, {}),
        "a": (None, {"scale_factor": 1e-3, "add_offset": 85}),
    },
    "a dataset's own scale comes first": {
        "z": (MILLIOHM, {"unit": "Ohm", "conversion": 1e-3}),
        "co2": (np.round(MMHG * 100 - 7).astype(int), {}),
        "/": (None, {"fs": 25, "scale_factor": 0.01, "add_offset": 0.07}),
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


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (OHM, {"start_time": 5}, {"start_s": 5}),
        (OHM - 85, {"add_offset": 85}, {}),
        (np.r_[-999, OHM[1:]], {"missing_value": -999}, LOST_FIRST),
        (np.r_[-999.9, OHM[1:]].astype("f4"), {"missing_value": -999.9}, LOST_FIRST),
        (np.r_[-999.9, OHM[1:]], {"_FillValue": np.float32(-999.9)}, LOST_FIRST),
        (np.r_[-999.9, OHM[1:]], {"missing_value": "-999.9"}, LOST_FIRST),
        (np.rec.fromarrays([TIME_S, MILLIOHM], names="t,z"), {"scale_factor": 1e-3}, {}),
        (OHM, {"missing_value": np.bytes_("NA")}, {}),
        (COUNTS, {"gain": 1000}, {"unit": "", "ohm": COUNTS}),
        (np.rec.fromarrays([TIME_S + 2, OHM], names="t,z"), {}, {"start_s": 2}),
        (np.rec.fromarrays([TIME_S * 1000, MILLIOHM], names="t,z"), {"units": ["ms", "mΩ"]}, {}),
    ],
)
@pytest.mark.parametrize("owner", ["pig/run/tti", "pig/run", "/"])
def test_hdf5_attributes_that_change_the_samples(tmp_path, values, attributes, expected, owner):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        own = {"fs": 25, "units": attributes.get("units", "Ω")}
        file.create_dataset("pig/run/tti", data=values).attrs.update(own)
        file[owner].attrs.update(attributes)
    check(read(tmp_path / "a.h5"), **expected)


def test_the_nearest_start_holds_wherever_the_rate_comes_from(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/tti"], file["run/co2"] = OHM, MMHG
        file["run"].attrs["start_time_ms"], file["run/co2"].attrs["t0"] = 7000, 0
    recording = read(tmp_path / "a.h5", fs=FS)
    assert (recording.start_s, recording.capnogram.start_s) == (7, 0)


@pytest.mark.parametrize("link", ["/ecg/timestamps", "shared", "hard", "outside", "/nowhere"])
def test_times_that_a_link_shares(tmp_path, link):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["ecg/data"], file["ecg/timestamps"] = ECG, TIME_S + 3
        file["pleth/data"], file["pleth/timestamps"] = ECG, TIME_S / 2
        file.create_dataset("impedance/data", data=OHM).attrs["unit"] = "ohms"
        file["impedance/shared"] = h5py.SoftLink("/ecg/timestamps")
        file["markers/1/channel"] = file["impedance/data"]
        others = {"hard": file["ecg/timestamps"], "outside": h5py.ExternalLink("b.nwb", "t")}
        file["impedance/timestamps"] = others.get(link, h5py.SoftLink(link))
    if link in ("outside", "/nowhere"):
        with pytest.raises(VdnetError, match="links to times outside it"):
            read(tmp_path / "a.nwb")
    else:
        check(read(tmp_path / "a.nwb"), start_s=3)


def test_each_nwb_series_starts_at_its_starting_time(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        for name, values, start_s in ("TTI", OHM, 5.0), ("CO2", MMHG, 7.0):
            file[f"{name}/data"] = values
            file.create_dataset(f"{name}/starting_time", data=start_s).attrs["rate"] = 25.0
    recording = read(tmp_path / "a.nwb")
    assert (recording.start_s, recording.capnogram.start_s) == (5, 7)
