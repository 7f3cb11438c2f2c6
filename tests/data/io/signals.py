"""The signals that these tests write to files, and the check that they are read back."""

import numpy as np
from numpy.testing import assert_allclose

FS = 25
TIME_S = np.arange(60 * FS) / FS
COUNTS = np.round(1000 * np.exp(-((TIME_S % 6 - 3) ** 2)) + 10 * np.sin(11 * TIME_S)).astype(int)
OHM, MILLIOHM = 85 + COUNTS / 1000, 85_000 + COUNTS
MMHG = np.round(38 - COUNTS / 40, 2)
KPA = MMHG / 7.50062
ECG = np.round(np.sin(40 * TIME_S), 3)
OHM_SPEC, MILLIOHM_SPEC = "1000(-85000)/Ohm 16 0 0 0 0", "1(-85000)/mOhm 16 0 0 0 0"


def check(recording, unit="ohm", co2_fs=None, ohm=OHM, start_s=0):
    assert (recording.fs, recording.start_s, recording.unit) == (FS, start_s, unit)
    assert_allclose(recording.impedance, ohm, atol=1e-4)
    if co2_fs:
        assert recording.capnogram.fs == co2_fs
        assert_allclose(recording.capnogram.co2, MMHG[:: FS // co2_fs], atol=1e-4)


def lines(*columns, mark=",", end=""):
    return "".join(mark.join(map(str, row)) + f"{end}\n" for row in zip(*columns, strict=True))


def long_rows(*signals):
    """`(time_s, name, value, unit)` for each sample of `(name, values, unit, every)`, by signal."""
    return [
        (t, name, value, unit)
        for name, values, unit, every in signals
        for t, value in zip(TIME_S[::every], values[::every], strict=True)
    ]
