import numpy as np
import pandas as pd
import pytest

import vdnet

MASK = np.arange(100) % 10 == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "scale", "becomes"),
    [
        ("Ohm", 1, "ohm"),
        ("Ω", 1, "ohm"),
        ("mOhm", 1e-3, "ohm"),
        ("kΩ", 1e3, "ohm"),
        ("counts", 1, ""),
        (None, 1, ""),
    ],
)
def test_a_unit_is_read_as_a_files_is(unit, scale, becomes):
    given = np.array([1.0, 2.0])
    recording = vdnet.Recording(given, 125, unit=unit)
    assert (recording.impedance.tolist(), recording.unit) == ([scale, 2 * scale], becomes)
    assert given.tolist() == [1, 2]


@pytest.mark.parametrize("unit", ["ohmm", "mmHg"])
def test_a_unit_that_is_no_impedance_gets_a_warning(unit):
    with pytest.warns(vdnet.VdnetWarning, match=unit):
        assert vdnet.Recording([1.0], 125, unit=unit).unit == ""


def test_co2_is_converted_to_mmhg():
    capnogram = vdnet.Capnogram([5.0], 25, unit="kPa")
    assert (capnogram.co2[0], capnogram.unit) == (pytest.approx(37.5, abs=0.01), "mmHg")


@pytest.mark.parametrize(
    "mask", [MASK, MASK.tolist(), pd.Series(MASK, dtype="boolean"), 1 * MASK, [True, False]]
)
def test_a_mask_is_no_reference(mask):
    with pytest.raises(vdnet.VdnetError, match="peak_s is a mask"):
        vdnet.Reference(mask)
    with pytest.raises(vdnet.VdnetError, match="inspiration_s is a mask"):
        vdnet.Reference(np.arange(len(mask)) + 2.0, mask)
