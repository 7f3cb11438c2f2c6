import numpy as np
import pytest
import scipy.io
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import Recording, VdnetError, VdnetWarning, read
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.io import find_recordings
from vdnet.data.references.files import read_reference

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

COUNTS = np.arange(-50, 50, dtype="<i2")
OHM = 85 + COUNTS / 1000
MINUTE = Recording(np.zeros(3000), 50)


@pytest.fixture
def record(save):
    """A record of `COUNTS` in format 16 or 212."""

    def write(name="r", form=16, gain="1000(-85000)/Ohm", first="1 25 100", rest="0 0 0 0 0 TTI"):
        a, b = COUNTS[::2] & 4095, COUNTS[1::2] & 4095
        packed = np.c_[a & 255, a >> 8 | b >> 8 << 4, b & 255].astype(np.uint8)
        save((COUNTS if form == 16 else packed).tobytes(), f"{name}.dat")
        return save(f"{name} {first}\n{name}.dat {form} {gain} {rest}\n", f"{name}.hea")

    return write


@pytest.mark.parametrize("form", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311, "16:3", "212+6"])
def test_any_bytes_decode_as_in_the_wfdb_package(save, tmp_path, form):
    raw = np.random.default_rng(0).integers(0, 256, 6000, dtype=np.uint8)
    raw[3::4] &= 63 if form == 311 else 255
    save(raw.tobytes(), "r.dat")
    lines = [f"r.dat {form} 10(3)/Ohm 0 0 7 0 0 {name}" for name in ("ECG", "TTI", "other")]
    header = save("\n".join(["r 3 50 404", *lines]), "r.hea")
    expected = wfdb.rdrecord(tmp_path / "r").p_signal[:401, 1]  # It leaves a skew's end empty.
    assert_allclose(read(header).impedance[:401], expected)


@pytest.mark.parametrize("form", ["508", "516", "524"])
def test_flac(tmp_path, form):
    signals = {"d_signal": np.c_[-COUNTS, COUNTS], "adc_gain": [1, 1000], "baseline": [0, -85_000]}
    names = ["mV", "Ohm"], ["ECG", "TTI"]
    wfdb.wrsamp("r", 25, *names, fmt=[form] * 2, write_dir=str(tmp_path), **signals)
    assert_allclose(read(tmp_path / "r").impedance, OHM)


@pytest.mark.parametrize("form", [16, 212])
@pytest.mark.parametrize(
    "header",
    [
        {"gain": "0.001(-85000)/µOhm"},
        {"gain": "1(-85000)/mΩ"},
        {"gain": "1000,0/Ohm", "rest": "12 -85000"},
        {"first": "1 25 0"},
        {"first": "1 25"},
        {"first": "1 25,0/1000(5) 100 10:00:00 01/02/2020"},
        {"rest": "0 0 -50 -50 0 TTI"},
    ],
)
def test_legal_headers_read_alike_in_every_format(record, form, header):
    recording = read(record(form=form, **header))
    assert (recording.fs, recording.unit) == (25, "ohm")
    assert_allclose(recording.impedance, OHM)


@pytest.mark.parametrize("form", [16, 212])
def test_what_contradicts_its_header(record, form):
    with pytest.raises(VdnetError, match=r"r\.dat is shorter .* 100 frames of 150"):
        read(record(form=form, first="1 25 150"))
    with pytest.warns(VdnetWarning, match="checksum"):
        read(record(form=form, rest="0 0 0 77 0 TTI"))
    assert read(record(form=form, gain="0/Ohm")).unit == ""


def test_samples_in_a_matlab_file(save, tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", {"val": COUNTS}, format="4")
    assert_array_equal(read(tmp_path / "r.mat", fs=25).impedance, COUNTS)
    header = save("r 1 25 100\nr.mat 16+24 1000(-85000)/Ohm 16 0 0 0 0 TTI\n", "r.hea")
    assert_allclose(read(tmp_path / "r.mat").impedance, OHM)
    assert find_recordings(tmp_path) == [header]


def test_segments_in_different_units(record, save):
    record("a"), record("b", gain="1(-85000)/mOhm")
    assert_allclose(read(save("r/2 1 25\na 100\nb 100\n", "r.hea")).impedance, np.r_[OHM, OHM])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("r/3 1 25 300\na 100\na 100", "announces 3 segments and describes 2"),
        ("r/2 1 25 300\na 100\na 100", "segments add up to 200"),
        ("r/2 1 25\na 60\na 100", "has 100 frames, and is listed with 60"),
        ("r/2 1 50\na 100\na 100", "25 frames a second"),
        ("r/2 2 25\ntwins 50\ntwins 50", "several signals with the same name, 'TTI'"),
        ("r/2 1 25\na 100\nvolts 100", "changes its unit"),
        ("r 1 25\na.dat 16 1000(/Ohm", "describes no WFDB signal"),
        ("r 1 25\na.dat 17", "no sample format 17"),
        ("Notes on case 7", "does not start as a WFDB header"),
    ],
)
def test_refusals(record, save, header, cause):
    record("a"), record("volts", gain="1/mV")
    save("twins 2 25 50\n" + "a.dat 16 1/Ohm 0 0 0 0 0 TTI\n" * 2, "twins.hea")
    with pytest.raises(VdnetError, match=cause):
        read(save(header, "r.hea"))


def marks(code, steps):
    return np.array([*(code << 10 | step for step in steps), 0], "<u2").tobytes()


def test_annotations_under_another_name_count_the_frames_of_the_record(record, save):
    record(first="1 10 20").write_text("r 1 10 20\nr.dat 16x5 1/Ohm\n", encoding="utf-8")
    save(marks(1, [5, 10]), "breaths.atr")
    dataset = open_dataset(save("patient,recording,reference\n1,r.dat,breaths.atr\n"))
    assert_allclose(next(dataset.cases()).reference.peak_s, [0.5, 1.5])


def test_annotations_that_look_like_text(save):
    path = save(marks(22, [75] + [150] * 9), "r.atr")
    assert_allclose(read_reference(path, MINUTE).peak_s, 1.5 + 3 * np.arange(10))
    assert read_reference(save(b"peak_s\n2.5\n\0\0\0"), MINUTE).peak_s == [2.5]


def test_annotations_with_their_own_rate_and_labels(tmp_path):
    more = {"fs": 1000, "custom_labels": [(42, "b", "breath")], "write_dir": str(tmp_path)}
    wfdb.wrann("r", "atr", np.array([0, 2500, 40_000]), ["b"] * 3, **more)
    assert_allclose(read_reference(tmp_path / "r.atr", MINUTE).peak_s, [0, 2.5, 40])


@pytest.mark.parametrize(
    "raw",
    [
        np.r_[1:900, 0].astype("<i2").tobytes(),
        np.random.default_rng(0).bytes(4000) + b"\0\0",
        marks(1, [50, 50]) * 2,
        marks(1, [50] * 9)[:-2],
        bytes(4000),
    ],
    ids=["samples", "noise", "goes on after its end", "cut short", "zeros"],
)
def test_other_bytes_give_no_breaths(save, raw):
    with pytest.raises(VdnetError, match="nor a whole WFDB annotation file"):
        read_reference(save(raw, "r.atr"), MINUTE)
