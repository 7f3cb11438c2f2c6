import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vdnet import VdnetError, VdnetWarning, read
from vdnet.data.io import find_recordings
from vdnet.data.references.files import read_reference

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

COUNTS = np.arange(250).reshape(10, 25)
OHM = 85 + COUNTS.ravel() / 1000
SIGNAL = ("Impedance", "Ohm", (55, 115), COUNTS)
WITH_GAP = [0, 1, 2, 3, 4, 35, 36, 37, 38, 39]


@pytest.mark.parametrize("reserved", ["EDF+D", "EDF+D v1.2", "EDF+C", ""])
def test_onsets_place_the_records_whatever_the_header_says(save, edf, reserved):
    recording = read(save(edf([SIGNAL], WITH_GAP, reserved)))
    assert_allclose(recording.impedance, np.r_[OHM[:125], [np.nan] * 750, OHM[125:]])


@pytest.mark.parametrize(
    ("signal", "more"),
    [
        (("Impedance", "Ohm", ("55,0", "115,0"), COUNTS), {"record_s": "1,0"}),
        (("Impedance", "mΩ", (55_000, 115_000), COUNTS), {}),
        (("Impedance", "Ohm", (115, 55), -COUNTS), {}),
        (("Z (mOhm)", "", (55_000, 115_000), COUNTS), {}),
        (SIGNAL, {"start": ""}),
        (SIGNAL, {"onsets": np.arange(10) + 0.4}),
        (SIGNAL, {"onsets": [0] * 10, "reserved": "EDF+C"}),
    ],
)
def test_headers_as_programs_write_them(save, edf, signal, more):
    recording = read(save(edf([signal], **more)))
    assert (recording.fs, recording.start_s, recording.unit) == (25, 0, "ohm")
    assert_allclose(recording.impedance, OHM)


@pytest.mark.parametrize("limits", [(0, 0), ("", ""), ("low", "high")])
def test_counts_are_never_called_ohms(save, edf, limits):
    with pytest.warns(VdnetWarning, match="no valid range"):
        assert read(save(edf([("Z (Ohm)", "Ohm", limits, COUNTS)]))).unit == ""


@pytest.mark.parametrize("onsets", [None, [0, 1, 2, 3, 4, 0, 1, 2, 3, 4]])
def test_an_interrupted_file_needs_its_onsets(save, edf, onsets):
    with pytest.raises(VdnetError, match="gaps cannot be placed"):
        read(save(edf([SIGNAL], onsets, "EDF+D")))


def test_a_file_cut_short_says_so(save, edf):
    with pytest.warns(VdnetWarning, match="announces 10 data records, and it holds 9 and a part"):
        assert_allclose(read(save(edf([SIGNAL])[:-8])).impedance, OHM[:225])


def test_bdf_agrees_with_edfio(save):
    signal = edfio.BdfSignal(np.sin(OHM * 99), 62.5, label="TTI", physical_dimension="Ohm")
    recording = read(save(edfio.Bdf([signal], annotations=[]).to_bytes()))
    assert recording.fs == 62.5
    assert_allclose(recording.impedance, signal.data, atol=1e-12)


def test_annotations_as_a_reference(save, edf):
    source = save(edf([SIGNAL], np.arange(10) + 0.5), "case.edf")
    recording = read(source)

    def peaks_s(notes, **more):
        path = save(edf([], [0], "EDF+C", notes=notes, **more), "marks.edf")
        return read_reference(path, recording, source).peak_s.tolist()

    assert peaks_s([(0, "Recording starts"), (3.5, "breath"), (9, "Breath 2")]) == [3, 8.5]
    assert peaks_s([(1, "Inspiration"), (2.5, "Expiration")], start="01.02.2010.00.04") == [6]
    assert find_recordings(source.parent) == [source]
    with pytest.raises(VdnetError, match="it has 'Apnea'"):
        peaks_s([(3, "Apnea")])
    with pytest.raises(VdnetError, match="durations"):
        peaks_s([("3\x152", "breath")])
    with pytest.raises(VdnetError, match="it has none"):
        read_reference(source, recording, source)
