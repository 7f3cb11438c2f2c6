"""Biopac's text and MATLAB exports."""

import numpy as np
import pytest
import scipy.io

from tests.data.io.signals import ECG, KPA, MILLIOHM, MMHG, OHM, TIME_S, check, lines
from vdnet import VdnetError, VdnetWarning, read
from vdnet.data.io import find_recordings

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")
BIOPAC = "run1.acq\n40 msec/sample\n1 channels\nImpedance\nOhms\nsec\tCH1\t\n\t1500\t\n"
BIOPAC += lines(TIME_S, OHM, mark="\t", end="\t")
THREE = "Pig 4.acq\nRecording on: 2020-02-01 10:00:00\n0.04 sec/sample\n3 channels\n"
THREE += "CO2, exhaled\nkPa\nTrigger\n\nZ0 - EBI100C\nmOhms\n"
MINUTES = [f"{t / 60:g}" for t in TIME_S]


@pytest.mark.parametrize(
    ("text", "co2_fs"),
    [
        (BIOPAC.replace("\n", "\r\n"), None),
        (BIOPAC.replace("\t1500\t\n", ""), None),
        (THREE + "CH1,CH2,CH16,\n1500,1500,1500,\n" + lines(KPA, ECG, MILLIOHM, end=","), 25),
        (
            THREE
            + "min\tCH1\tCH2\tCH16\n\t1500 samples\t1500 samples\t1500 samples\n"
            + lines(MINUTES, KPA, ECG, MILLIOHM, mark="\t").replace(".", ","),
            25,
        ),
    ],
    ids=["one channel", "no counts", "no times", "minutes and decimal commas"],
)
def test_biopac_text(save, tmp_path, text, co2_fs):
    path = save(text, "run.txt")
    check(read(path), co2_fs=co2_fs)
    assert find_recordings(tmp_path) == [path]


def test_biopac_text_that_contradicts_its_header(save):
    with pytest.warns(VdnetWarning, match="lacks 100 of the samples"):
        read(save(BIOPAC.replace("\t1500", "\t1600")))
    with pytest.raises(VdnetError, match="for each of its 2 channels"):
        read(save(BIOPAC.replace("1 channels", "2 channels")))
    slow = [*MILLIOHM[::5], *[""] * 1200]
    with pytest.raises(VdnetError, match="either slower or shorter"):
        read(save(THREE + "CH1,CH2,CH3\n1500,1500,300\n" + lines(KPA, ECG, slow)))


def test_biopac_matlab(tmp_path):
    def saved(data, labels, units, isi=40.0, isi_units="ms", start_sample=0.0):
        variables = {"data": data, "labels": labels, "units": units, "isi": isi}
        variables |= {"isi_units": isi_units, "start_sample": start_sample}
        scipy.io.savemat(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    check(read(saved(np.c_[OHM, MMHG], ["Impedance", "CO2"], ["Ohms", "mmHg"])), co2_fs=25)
    other = saved(
        np.c_[KPA, ECG, MILLIOHM], ["CO2", "II", "Z"], ["kPa", "mV", "mOhm"], 0.04, "s", 7
    )
    check(read(other), co2_fs=25, start_s=7)
    check(read(saved(OHM, "TTI", "Ohms")))
    with pytest.raises(VdnetError, match="It has: 'ECG'"):
        read(saved(ECG, "ECG", "mV"))


@pytest.mark.parametrize("count", ["1500.0", "1,500", "1.500", "1.5E+03", "(n)\n\t1500"])
def test_biopac_counts_that_a_spreadsheet_has_saved(save, count):
    check(read(save(BIOPAC.replace("\t1500", f"\t{count}"))))


def test_a_first_biopac_sample_is_no_count(save):
    header = "a.acq\n40 msec/sample\n1 channels\nZ\nOhms\nCH1\n"
    check(read(save(header + lines(OHM.round().astype(int)))), ohm=OHM.round())


@pytest.mark.parametrize("with_co2", [True, False])
def test_what_bioread_writes_for_matlab(tmp_path, with_co2):
    keys = ("data", "name", "units", "samples_per_second")
    signals = [(MILLIOHM, "Impedance", "mOhms", 25.0), (KPA[::5], "CO2", "kPa", 5.0)]
    channels = np.array([dict(zip(keys, each, strict=True)) for each in signals[: 1 + with_co2]])
    scipy.io.savemat(tmp_path / "a.mat", {"samples_per_second": 50.0, "channels": channels})
    check(read(tmp_path / "a.mat"), co2_fs=5 if with_co2 else None)
