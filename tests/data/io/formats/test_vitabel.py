"""Cases saved by vitabel."""

import pytest

from tests.data.io.signals import KPA, MILLIOHM, MMHG, OHM, TIME_S, check
from vdnet import read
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


def test_units_in_the_metadata_of_a_channel(save, vitabel):
    impedance = ("impedance", TIME_S, MILLIOHM, {"metadata": {"source": "x", "Unit": "mOhm"}})
    co2 = ("capnography", TIME_S, KPA, {"metadata": {"units": "kPa"}})
    check(read(save(vitabel([impedance, co2]), "a.json")), co2_fs=25)
