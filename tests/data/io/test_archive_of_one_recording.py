"""An archive of one recording reads as that recording."""

import shutil

import pytest

from tests.data.io.signals import (
    COUNTS,
    MILLIOHM_SPEC,
    OHM,
    TIME_S,
    check,
    lines,
)
from vdnet import read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


@pytest.mark.parametrize("kind", ["zip", "gztar", "xztar", "tar"])
def test_an_archive_of_one_recording(save, tmp_path, kind):
    save("time_s,impedance_ohm\n" + lines(TIME_S, OHM), "csv/case.csv")
    save("peak_s\n3\n9\n", "csv/breaths.csv")
    save("Pig 4, second run.", "wfdb/README.txt")
    save(COUNTS.astype("<i2").tobytes(), "wfdb/case/r1.dat")
    save(f"r1 1 25 1500\nr1.dat 16 {MILLIOHM_SPEC} Z\n", "wfdb/case/r1.hea")
    for folder in ("csv", "wfdb"):
        check(read(shutil.make_archive(tmp_path / "packed", kind, tmp_path / folder)))
