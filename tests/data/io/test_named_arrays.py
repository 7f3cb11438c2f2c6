import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, VdnetWarning, read
from vdnet.data.io.reader import SignalFile

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

TIME_S = np.arange(250) / 25
OHM = 85 + np.sin(TIME_S)
ECG = np.sin(np.arange(1000))


@pytest.fixture
def mat(tmp_path):
    def write(variables):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


@pytest.fixture
def mat73(tmp_path):
    def write(variables):
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            for name, (kind, values) in variables.items():
                file[name] = np.reshape(values, (-1, 1))
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        with (tmp_path / "a.mat").open("r+b") as raw:
            raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return tmp_path / "a.mat"

    return write


@pytest.mark.parametrize(
    "more",
    [
        *({"ecg": ECG, "fs": 100, own: 25} for own in ("fs_imp", "FsTTI", "fsz", "impSampleRate")),
        {"ecg": ECG, "fs": 25, "FsECG": 100},
        {"ecg": ECG, "fs": 100, "t": TIME_S},
        {"ecg": ECG, "t_imp": TIME_S * 1000, "t_imp_unit": "ms", "t": np.arange(1000) / 100},
        {"ecg": ECG[:250], "t_ecg": TIME_S / 4, "fs_imp": 25},
        {"fs": 25, "marks": np.arange(0, 250, 3), "hr": ECG[:10]},
        {"fs": 25, "monitor": {"lead": ECG, "fs": 100}},
        {"fs": 25, "t_vent": [1, 5, 9], "spectrum": ECG[:126]},
        {"settings": {"fs": 25, "events": [3, 1, 2]}},
    ],
    ids=lambda more: " ".join(more),
)
def test_a_signal_takes_its_own_rate(mat, more):
    recording = read(mat({"impedance": OHM, **more}))
    assert recording.fs == 25
    assert_array_equal(recording.impedance, OHM)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"ecg": ECG, "fs": 100}, "differ in length but have one sampling rate"),
        ({"co2": ECG, "fs": 100}, "differ in length"),
        ({"lead": ECG, "t": np.arange(1000) / 100, "fs": 100}, "differ in length"),
        ({"ecg": ECG, "fs_ecg": 100, "fs": 100}, "differ in length"),
        ({"monitor": {"lead": ECG, "fs": 100}}, "neither a time column nor a sampling rate"),
    ],
)
def test_no_rate_is_borrowed_against_the_evidence(mat, more, cause):
    path = mat({"impedance": OHM, **more})
    with pytest.raises(VdnetError, match=cause):
        read(path)
    assert SignalFile.open(path, 25).impedance().fs == 25


def test_times_and_a_rate_that_disagree(mat):
    with pytest.warns(VdnetWarning, match="states a rate of 50 Hz, but its time stamps give 25"):
        assert read(mat({"tti": OHM, "t": TIME_S, "fs": 50})).fs == 25
    with pytest.raises(VdnetError, match="250 samples and 't_tti' has 249 times"):
        read(mat({"tti": OHM, "t_tti": TIME_S[1:], "fs": 25}))


def test_a_unit_goes_to_the_signal_that_it_fits(mat):
    both = {"tti": OHM, "co2": OHM, "fs": 25}
    for more, units in [
        ({"units": "mmHg"}, ("", "mmHg")),
        ({"units": "Ohm"}, ("ohm", "")),
        ({"imp_unit": "Ohm", "co2Units": "mm Hg"}, ("ohm", "mmHg")),
    ]:
        recording = read(mat(both | more))
        assert (recording.unit, recording.capnogram.unit) == units


def test_numpy_dates_keep_their_gaps(tmp_path):
    stamps = np.datetime64("2024-01-01") + np.r_[0:100, 150:300] * np.timedelta64(40, "ms")
    np.savez(tmp_path / "a.npz", tti=OHM, when=stamps, fs=25)
    assert_allclose(read(tmp_path / "a.npz").impedance[150:], OHM[100:])


def test_version_7_3_lists_its_channels_in_one_order(mat73):
    names = [f"ch{n}" for n in range(1, 13)]
    file = SignalFile.open(mat73(dict.fromkeys(names, ("double", OHM))))
    assert [channel.name for channel in file.channels] == names


def test_objects_are_no_signals(mat73, mat):
    handle, rate = np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32), {"fs": ("double", 25.0)}
    with pytest.raises(VdnetError, match="'T1' is a MATLAB table object"):
        read(mat73({"T1": ("table", handle), **rate}))
    with pytest.raises(VdnetError, match="no vector"):
        read(mat({"cell": np.array([handle, handle[:5]], dtype=object), "fs": 25}))
    with pytest.warns(VdnetWarning, match="'t' is a MATLAB datetime object"):
        recording = read(mat73({"t": ("datetime", handle), "x": ("double", OHM), **rate}))
    assert_array_equal(recording.impedance, OHM)


def test_a_table_in_a_version_5_file(save):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def numbers(kind, *values):
        return element(kind, struct.pack(f"<{len(values)}I", *values))

    handle = numbers(6, 13, 0) + numbers(5, 6, 1) + element(1, b"")
    handle += numbers(6, 0xDD000000, 2, 1, 1, 1, 1)
    names = b"".join(element(1, name) for name in (b"T1", b"MCOS", b"table"))
    table = element(14, numbers(6, 17, 0) + names + element(14, handle))
    with pytest.raises(VdnetError, match="'T1' is a MATLAB table object"):
        read(save(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + table), fs=25)
