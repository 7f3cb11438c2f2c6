"""EDF files with unusual headers."""

import pytest

from tests.data.io.signals import COUNTS, FS, check
from vdnet import VdnetError, read
from vdnet.data.io.formats.edf import Edf

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


@pytest.mark.parametrize(("field", "text"), [(392, "I: 400 µA"), (8, "Müller Jörg"), (272, "Ω")])
def test_an_edf_header_padded_by_characters(save, edf, field, text):
    raw = edf([("Impedance", "Ohm", (55, 115), COUNTS.reshape(60, FS))])
    check(read(save(raw[:field] + text.encode() + raw[field + len(text) :])))
    check(read(save(raw[:field] + text.encode() + raw[field + len(text.encode()) :])))


def test_an_edf_header_that_is_too_long_otherwise(save, edf):
    raw = edf([("Impedance", "Ohm", (55, 115), COUNTS.reshape(60, FS))])
    with pytest.raises(VdnetError, match="header is longer than it says"):
        read(save(raw[:400] + b"x" + raw[400:]))


def test_edf_lists_that_are_not_closed(save, edf):
    def onsets_s(notes, old, new):
        raw = edf([], [0], "EDF+C", notes=notes)
        raw = raw[:512] + raw[512:].replace(old, new).ljust(len(raw) - 512, b"\0")
        return [(note.onset_s, note.text) for note in Edf(save(raw)).annotations()]

    notes = [(3, "breath"), (9.5, "peak")]
    assert onsets_s(notes, b"\x14\x14\0+", b"\x14\x14+") == notes
    assert onsets_s([(3, "breath"), ("9.5\x150", "peak")], b"\0+", b"+") == notes
    with pytest.raises(VdnetError, match="may be the onset of 'peak'"):
        onsets_s(notes, b"breath\x14\0", b"breath\x14")


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("01.02.2010.00.02", "2020-02-01 10:00:02"),
        ("01.01.8510.00.02", "10:00:02"),
        ("00.00.0023.59.59", "23:59:59"),
        ("01.02.20xx.xx.xx", ""),
    ],
)
def test_an_anonymous_edf_keeps_its_time_of_day(save, edf, start, expected):
    path = save(edf([("Z", "Ohm", (55, 115), COUNTS.reshape(60, FS))], range(60), start=start))
    assert Edf(path).start_time == read(path).zero_time == expected
