import io
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vdnet import VdnetError, read
from vdnet.data.io.tables.stream import read_stream

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

OHM = (85 + np.sin(np.arange(200) / 9)).round(3)


def block(start_s=432, dated_s=0, unit="Ohm", scale=1, timed=True):
    header = (
        f"Interval=\t0.04 s\nExcelDateTime=\t{43831.5 + dated_s / 86400:.16e}\t01/01/20 12:00:00\n"
        "TimeFormat=\tStartOfBlock\nDateFormat=\t\nChannelTitle=\tPads Impedance\tCO2\n"
        f"Range=\t10.000 V\t50.0 mmHg\nUnitName=\t{unit}\t*\nTopValue=\t100.00\t*\n"
        "BottomValue=\t0.00\t*\n"
    )
    rows = [f"{start_s + n / 25:g}\t" * timed + f"{z * scale:g}\t38" for n, z in enumerate(OHM)]
    rows[0] += "\t#* pads on "
    rows[90] += "\t#1 shock, 200 J "
    return header + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    ("text", "start_s"),
    [(block(), 432), (block().replace(".", ","), 432), (block(timed=False), 0)],
    ids=["plain", "decimal commas", "no times"],
)
def test_an_export_needs_no_option(save, text, start_s):
    recording = read(save(text))
    assert (recording.fs, recording.start_s, recording.unit) == (25, start_s, "ohm")
    assert recording.capnogram.unit == "mmHg"
    assert_allclose(recording.impedance, OHM)
    pieces = read_stream(io.BytesIO(text.encode()))
    assert_allclose(np.concatenate([piece.impedance for piece in pieces]), OHM)


def test_blocks_keep_the_pause_between_them(save):
    recording = read(save(block(0) + block(0, dated_s=20, unit="mOhm", scale=1000)))
    assert_allclose(recording.impedance, np.r_[OHM, [np.nan] * 300, OHM])
    with pytest.raises(VdnetError, match="how long the pauses"):
        read(save(block(432) + block(0, dated_s=600)))


@pytest.mark.parametrize("size", [50, 10**6])
def test_a_stream_gives_its_first_block_and_names_the_second(size):
    source = io.BytesIO((block(0) + block(0, dated_s=20)).encode())
    samples = []
    with pytest.raises(VdnetError, match="a second block of this LabChart export"):
        for piece in read_stream(SimpleNamespace(read=lambda _: source.read(size))):
            samples += piece.impedance.tolist()
    assert_allclose(samples, OHM)
