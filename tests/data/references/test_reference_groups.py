"""A reference is read right or refused, whatever else its file holds."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import wfdb
from numpy.testing import assert_allclose

from vdnet import VdnetError, VdnetWarning
from vdnet.data.datasets.opening import open_dataset

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

FS = 25
PEAK_S = np.arange(3.0, 60, 6)
OTHER_S = np.arange(1.0, 60, 7)


def lines(header, *blocks, by_time=False):
    """A table from blocks of `(row format, times)`."""
    rows = [(time_s, form.format(time_s)) for form, times_s in blocks for time_s in times_s]
    return "\n".join([header, *(row for _, row in (sorted(rows) if by_time else rows))]) + "\n"


def edf(start, notes=(), signal=False, closed=True):
    """A minute of EDF+ in records of 10 s. `start` is the header's date and time."""
    end = "\0" if closed else ""
    records = []
    for first_s in range(0, 60, 10):
        listed = [f"+{t:g}\x14{text}\x14\0" for t, text in notes if max(t, 0) // 10 * 10 == first_s]
        samples = np.sin(np.arange(10 * FS)) * 100 if signal else np.empty(0)
        text = f"+{first_s}\x14\x14{end}{''.join(listed)}".encode().ljust(600, b"\0")
        records.append(samples.astype("<i2").tobytes() + text)
    signals = [("Impedance", "Ohm", 10 * FS), ("EDF Annotations", "", 300)][0 if signal else 1 :]
    count = len(signals)
    labels, units, sizes = zip(*signals, strict=True)
    fields = [("0", 168), (start, 16), (256 * (count + 1), 8), ("EDF+C", 44), (6, 8), (10, 8)]
    fields += [(count, 4), *((label, 16) for label in labels), ("", 80 * count)]
    columns = [units, *([limit] * count for limit in (-100, 100, -100, 100))]
    fields += [(value, 8) for column in columns for value in column] + [("", 80 * count)]
    fields += [(size, 8) for size in sizes] + [("", 32 * count)]
    return b"".join(str(value).encode().ljust(size) for value, size in fields) + b"".join(records)


@pytest.fixture
def peaks(save):
    """Read a reference through a manifest, whose other cells are given by name."""
    save(lines("time_s,tti", ("{:.2f},80", np.arange(60 * FS) / FS)), "plain.csv")

    def read(content, name="marks.csv", recording="plain.csv", patient="p1", **cells):
        if content is not None:
            save(content, name)
        header = ",".join(["patient,recording,reference", *cells])
        row = ",".join([patient, recording, name, *cells.values()])
        return next(open_dataset(save(f"{header}\n{row}\n", "m.csv")).cases()).reference.peak_s

    return read


@pytest.fixture
def atr(tmp_path):
    """Write two kinds of WFDB marks, the second `later_s` after the peaks."""

    def write(later_s, **fields):
        samples = np.round(np.c_[PEAK_S, PEAK_S + later_s] * FS).astype(int).ravel()
        order = np.argsort(samples)
        columns = {name: np.tile(pair, 10)[order] for name, pair in fields.items()}
        columns = {"symbol": ['"'] * 20} | columns
        texts = {name: list(columns[name]) for name in ("symbol", "aux_note") if name in columns}
        wfdb.wrann("r", "atr", samples[order], **columns | texts, fs=FS, write_dir=str(tmp_path))
        return {"content": None, "name": "r.atr"}

    return write


@pytest.mark.parametrize(
    "text",
    [
        lines("peak,time", ("1.04,{}", PEAK_S)),
        lines("Zeit [ms];Peaks (Ohm)", ("{:.0f};30,5", 1000 * PEAK_S)),
        lines("peak_s,time", ("{},1.5", PEAK_S)),
        "no,peak\n" + "".join(f"{n + (n > 4)},{time_s}\n" for n, time_s in enumerate(PEAK_S)),
        pd.DataFrame({"start time": PEAK_S - 1, "peak": PEAK_S, "end": PEAK_S + 2}).to_csv(),
        pd.DataFrame({"sample": PEAK_S * FS, "peak": PEAK_S}).to_csv(),
        pd.DataFrame({"peak": PEAK_S * FS, "time": PEAK_S}).to_csv(),
        lines("peak_s,TI (Ohm),VE (L/min)", ("{},81.2,5.5", PEAK_S)),
        lines("peak_s", ("{}", np.roll(PEAK_S, 5))),
    ],
)
def test_the_column_of_times_and_not_of_heights(peaks, text):
    assert_allclose(peaks(text), PEAK_S)


@pytest.mark.parametrize("form", ["peaks,locs|{height},{at}", "position;Peak|{sample};{height}"])
def test_heights_beside_a_column_that_may_be_times(peaks, form):
    header, row = form.split("|")
    rows = [row.format(height=2 + 2 * n, at=t, sample=t * FS) for n, t in enumerate(PEAK_S)]
    with pytest.raises(VdnetError, match="may hold the peaks' heights"):
        peaks("\n".join([header, *rows]))


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("header", "first", "second", "unit", "group"),
    [
        ("annotator,peak_s", "A,{}", "B,{}", 1, "A"),
        ("Peak (ms)\tBefunder", "{:.0f}\tMüller", "{:.0f}\tLee", 1000, "befunder=müller"),
        ("peak_s;who;site", "{};2;Graz", "{};1;Graz", 1, "2"),
    ],
)
def test_two_annotators(peaks, header, first, second, unit, group, by_time):
    text = lines(header, (second, unit * (PEAK_S + 1.4)), (first, unit * PEAK_S), by_time=by_time)
    with pytest.raises(VdnetError, match=r"splits its marks into 2 groups.*reference_group"):
        peaks(text)
    assert_allclose(peaks(text, reference_group=group), PEAK_S)
    assert len(peaks(text, reference_group="all")) == 20
    with pytest.raises(VdnetError, match="none of its marks is in the reference_group 'C'"):
        peaks(text, reference_group="C")


def test_a_column_of_the_manifest_chooses_the_annotator(peaks):
    text = lines("rater,peak_s", ("A,{}", PEAK_S + 0.1), ("B,{}", PEAK_S))
    assert_allclose(peaks(text, annotator="B"), PEAK_S)


@pytest.mark.parametrize(
    ("header", "first", "second", "unit"),
    [
        ("patient,peak_s", "007,{}", "7,{}", 1),
        ("Peak [min];Subject ID", "{};007", "{};012", 1 / 60),
        ("file,peak_s", "plain,{}", "other,{}", 1),
    ],
)
def test_the_rows_of_the_manifests_patient(peaks, header, first, second, unit):
    text = lines(header, (second, unit * OTHER_S), (first, unit * PEAK_S))
    assert_allclose(peaks(text, patient="007"), PEAK_S)
    with pytest.raises(VdnetError, match="splits its marks"):
        peaks(text.replace("plain", "third"), patient="p9")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("peak_s", ("{}", PEAK_S), ("{}", OTHER_S)), "start again at line 12"),
        (lines("rater,peak_s", ("A,{}", [3]), (",{}", PEAK_S[1:]), ("B,{}", [4])), "no 'rater'"),
        (lines("peak_s,note", ("{0},A {0}", PEAK_S), ("{0},B {0}", OTHER_S)), "'note' splits"),
        (lines("peak_s,valid", ("{},1", PEAK_S[:9]), ("{},0", PEAK_S[9:])), "'valid' splits"),
        (lines("peak_s,type", ("{},breath", PEAK_S[:4]), ("{},gasp", PEAK_S[4:])), "'type' splits"),
    ],
    ids=["pasted under each other", "merged cells", "numbered", "struck out", "other breaths"],
)
def test_groups_that_no_column_names_in_full(peaks, text, cause):
    with pytest.raises(VdnetError, match=cause):
        peaks(text, annotator="A")


def test_a_sheet_for_each_annotator(peaks, tmp_path):
    with pd.ExcelWriter(tmp_path / "marks.xlsx") as book:
        for name in "AB":
            pd.DataFrame({"peak_s": PEAK_S}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(VdnetError, match="several of its sheets"):
        peaks(None, "marks.xlsx")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("quality", ["good", "poor"] * 5),
        ("technique", ["manual"] * 4 + ["piston"] * 6),
        ("comment", ["moved"] + [""] * 9),
        ("etco2", [35, 36, 35, 37, 38, 36, 37, 38, 35, 36]),
        ("id", range(10)),
        ("note", ["ok"] * 9 + ["peak"]),
        ("during_compressions", ["yes", "no"] * 5),
    ],
)
def test_columns_that_describe_each_breath_are_no_groups(peaks, name, cells):
    text = pd.DataFrame({name: list(cells), "peak_s": PEAK_S}).to_csv(index=False)
    assert_allclose(peaks(text), PEAK_S)


@pytest.mark.parametrize("notes", [("peak", "onset"), ("Expiration", "Inspiration")])
def test_notes_that_tell_peaks_from_onsets(peaks, atr, notes):
    assert_allclose(peaks(**atr(-1.2, aux_note=notes)), PEAK_S)


def test_a_column_that_tells_peaks_from_troughs(peaks):
    text = lines("time,peak,what", ("{},0.1,trough", PEAK_S - 2), ("{},1.1,Peak", PEAK_S))
    assert_allclose(peaks(text), PEAK_S)


@pytest.mark.parametrize(
    ("field", "group"),
    [
        ({"chan": (0, 1)}, "chan=0"),
        ({"num": (2, 1)}, "2"),
        ({"subtype": (0, 3)}, "subtype=0"),
        ({"aux_note": ("Ana", "Ben")}, "Ana"),
        ({"aux_note": ("peak", "peak 2")}, "note=peak"),
        ({"symbol": (")", "(")}, ")"),
    ],
)
def test_wfdb_fields_that_split_the_marks(peaks, atr, field, group):
    marks = atr(1.5, **field)
    with pytest.raises(VdnetError, match="splits its marks into 2 groups"):
        peaks(**marks)
    assert_allclose(peaks(**marks, reference_group=group), PEAK_S)


def test_bidmcs_second_annotator_unless_the_manifest_names_the_first(peaks, atr):
    marks = atr(0.2, aux_note=("ann2", "ann1"))
    assert_allclose(peaks(**marks), PEAK_S)
    assert_allclose(peaks(**marks, reference_group="ann1"), PEAK_S + 0.2)


@pytest.mark.parametrize(
    "texts", [("peak", "expiration"), ("Exhalation start", "Resp peak"), ("peak", "peak2")]
)
def test_two_annotations_for_each_peak(peaks, texts):
    notes = sorted([(t, texts[0]) for t in PEAK_S] + [(t + 0.2, texts[1]) for t in PEAK_S])
    file = edf("01.02.2010.00.00", notes)
    with pytest.raises(VdnetError, match="splits its marks"):
        peaks(file, "marks.edf")
    assert_allclose(peaks(file, "marks.edf", reference_group=texts[0]), PEAK_S)


@pytest.mark.parametrize(("text", "unit_s"), [("breath", 1), ("Ventilation", 0.5)])
def test_lists_that_are_not_closed(peaks, text, unit_s):
    notes = [(time_s, text) for time_s in PEAK_S * unit_s]
    assert_allclose(peaks(edf("01.02.2010.00.00", notes, closed=False), "m.edf"), PEAK_S * unit_s)


@pytest.mark.parametrize(
    ("recorded", "marked", "later_s"),
    [
        ("01.01.8500.00.00", "01.01.8500.00.02", 2),
        ("01.02.2010.00.00", "01.01.8510.00.02", 2),
        ("00.00.0023.59.59", "02.02.2000.00.01", 2),
        ("01.01.8517.30.02", "31.02.2117.30.01", -1),
        ("01.02.2010.00.00", "01.01.8500.00.00", 0),
    ],
)
def test_anonymous_dates(peaks, save, recorded, marked, later_s):
    save(edf(recorded, signal=True), "case.edf")
    marks = edf(marked, [(time_s - later_s, "peak") for time_s in PEAK_S])
    assert_allclose(peaks(marks, "marks.edf", "case.edf"), PEAK_S)


def test_marks_of_another_day(peaks, save):
    save(edf("01.02.2010.00.00", signal=True), "case.edf")
    with pytest.raises(VdnetError, match="lie outside"):
        peaks(edf("02.02.2010.00.00", [(t, "peak") for t in PEAK_S]), "marks.edf", "case.edf")


@pytest.mark.parametrize(
    ("text", "other"), [("peak@@Impedance", "Lights off"), ("Breath@@TTI", "Breath@@ECG II")]
)
def test_annotations_that_are_linked_to_a_channel(peaks, text, other):
    notes = sorted([(t, text) for t in PEAK_S] + [(t, other) for t in OTHER_S])
    file = edf("01.02.2010.00.00", notes, signal=True)
    assert_allclose(peaks(file, "case.edf", "case.edf"), PEAK_S)


@pytest.mark.parametrize(
    ("start", "recorded", "marked"),
    [
        ("2020-02-01 10:54:31", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S.%f"),
        ("2020-02-01 10:54:31", "%Y-%m-%dT%H:%M:%S.%f", "%I:%M:%S %p"),
        ("2021-03-31 23:59:30", "%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S"),
        ("2021-03-31 23:59:58", "%Y-%m-%d %H:%M:%S.%f", "%d/%m/%Y %H:%M:%S"),
        ("2021-03-31 23:59:30", "%d.%m.%Y %H:%M:%S.%f", "%H:%M:%S"),
    ],
)
def test_clock_times(peaks, save, start, recorded, marked):
    def stamps(times_s, form):
        zero = datetime.fromisoformat(start)
        return [(zero + timedelta(seconds=time_s)).strftime(form) for time_s in times_s]

    save(lines("time,tti", ("{},80", stamps(np.arange(60 * FS) / FS, recorded))), "clock.csv")
    assert_allclose(
        peaks(lines("peak", ("{}", stamps(PEAK_S, marked))), recording="clock.csv"), PEAK_S
    )
    pairs = zip(stamps(PEAK_S, marked), stamps(PEAK_S - 1, marked), strict=True)
    text = lines("Expiration;Inspiration", ("{}", map(";".join, pairs)))
    assert_allclose(peaks(text, recording="clock.csv"), PEAK_S)
    elapsed = lines("peak", ("00:00:{:02.0f}", PEAK_S))
    if start.endswith("59:58"):  # As times of day, these lie in the recording too, 2 s later.
        with pytest.raises(VdnetError, match="both as times of day and as time since"):
            peaks(elapsed, recording="clock.csv")
    else:
        assert_allclose(peaks(elapsed, recording="clock.csv"), PEAK_S)


@pytest.mark.parametrize(
    ("times_s", "cause"),
    [
        (np.sort(np.r_[PEAK_S, PEAK_S + 0.12]), "near-duplicate pairs: 10 of 20"),
        (np.sort(np.r_[PEAK_S, PEAK_S[::2] - 0.8]), "near-duplicate pairs"),
        (np.sort(np.r_[PEAK_S, PEAK_S + 0.1, PEAK_S - 0.2]), "near-duplicate pairs"),
        (PEAK_S / 60, "600 a minute, and no one breathes at that rate"),
        (np.arange(1, 59, 0.55), "no one breathes"),
    ],
    ids=["twice", "half of them twice", "three times", "in minutes", "compressions"],
)
def test_marks_that_are_no_breaths_in_any_format(peaks, tmp_path, times_s, cause):
    samples = np.round(times_s * 1000).astype(int)
    wfdb.wrann("r", "atr", samples, ["N"] * len(samples), fs=1000, write_dir=str(tmp_path))
    files = {"r.atr": None, "r.csv": lines("peak_s", ("{}", times_s))}
    files["r.edf"] = edf("01.02.2010.00.00", [(time_s, "peak") for time_s in times_s])
    for name, content in files.items():
        with pytest.raises(VdnetError, match=cause):
            peaks(content, name)


def test_marks_that_are_too_far_apart(peaks, save):
    save(lines("time_s,tti", ("{:.1f},80", np.arange(0, 2400, 0.2))), "long.csv")
    with pytest.raises(VdnetError, match="no one breathes"):
        peaks(lines("peak_s", ("{}", np.arange(3, 90, 6) * FS)), recording="long.csv")


@pytest.mark.parametrize(
    "times_s",
    [np.arange(1, 59, 0.8), np.array([2, 3.2, 21, 22.1, 40, 41.3]), np.sort(np.r_[PEAK_S, 9.4])],
    ids=["a newborn", "quick 30:2", "one stacked breath"],
)
def test_unusual_breathing_is_read(peaks, times_s):
    assert_allclose(peaks(lines("peak_s", ("{}", times_s))), times_s)


def test_quick_breaths_are_told_from_duplicates_by_their_onsets(peaks):
    peak_s = np.array([2, 2.9, 21, 21.8, 40, 40.9])
    quick = pd.DataFrame({"inspiration_s": peak_s - 0.4, "expiration_s": peak_s})
    assert_allclose(peaks(quick.to_csv()), peak_s)
    with pytest.raises(VdnetError, match="near-duplicate"):
        peaks(quick.assign(inspiration_s=peak_s - 1.2).to_csv())


def test_the_manifest_can_vouch_for_a_rats_breaths(peaks):
    peak_s = np.arange(1, 59, 0.5)
    with pytest.warns(VdnetWarning, match="120 a minute"):
        assert_allclose(peaks(lines("peak_s", ("{}", peak_s)), reference_group="all"), peak_s)


def test_exact_repeats_count_once(peaks):
    with pytest.warns(VdnetWarning, match="listed twice"):
        assert_allclose(peaks(lines("peak_s", ("{}", np.repeat(PEAK_S, 2)))), PEAK_S)
