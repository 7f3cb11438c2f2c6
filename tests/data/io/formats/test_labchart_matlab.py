"""LabChart's MATLAB export."""

import numpy as np
import pytest
import scipy.io

from tests.data.io.signals import COUNTS, FS, KPA, MILLIOHM, MMHG, OHM, check
from vdnet import VdnetError, read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def test_labchart_matlab(tmp_path, labchart_matlab):
    path = tmp_path / "a.mat"
    channels = {"Impedance": [(OHM, FS, "Ohm")], "CO2": [(MMHG, FS, "mmHg")]}
    scipy.io.savemat(path, labchart_matlab(channels, [0]))
    check(read(path), co2_fs=25)
    assert read(path).zero_time == "2020-02-01 10:00:00"

    channels = {
        "Capno": [(KPA[:500:5], 5, "kPa"), (KPA[500::5], 5, "kPa")],
        "Spare": [((), 0, ""), ((), 0, "")],
        "TTI": [(MILLIOHM[:500], FS, "mOhm"), (OHM[500:], FS, "Ohm")],
    }
    scipy.io.savemat(path, labchart_matlab(channels, [0, 20]), format="4")
    check(read(path), co2_fs=5)
    scipy.io.savemat(path, labchart_matlab(channels, [0, 30]))
    check(read(path), ohm=np.r_[OHM[:500], [np.nan] * 250, OHM[500:]])
    scipy.io.savemat(path, labchart_matlab(channels, [0, 0]))
    with pytest.raises(VdnetError, match="how long the pauses"):
        read(path)


def test_labchart_matlab_of_16_bit_integers(tmp_path, labchart_matlab):
    variables = labchart_matlab({"Z": [(COUNTS.astype(np.int16), FS, "Ohm")]}, [0])
    scipy.io.savemat(tmp_path / "a.mat", variables | {"scaleunits": 1e-3, "scaleoffset": 85_000})
    check(read(tmp_path / "a.mat"))
