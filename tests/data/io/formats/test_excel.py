import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from vdnet import VdnetError, read
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.io.formats import excel

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

TIME_S = np.arange(60) / 25
OHM = (85 + np.sin(TIME_S)).round(3)


@pytest.fixture
def book(tmp_path):
    def write(columns, cells=(), formats=()):
        book = openpyxl.Workbook()
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            book.active.append(row)
        for place, value in dict(cells).items():
            book.active[place] = value
        for column, shown in dict(formats).items():
            for cell in book.active[column]:
                cell.number_format = shown
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


@pytest.mark.parametrize(
    "cells",
    [
        {"D3": "Mean", "E3": 85.2},
        {"C2": "Mean", "D2": 85.2},
        {"C50": 85.2},
        {"D1": "Mean impedance", "D2": 85.2},
        {"D1": "Mean", "E1": 85.2, "D2": "SD", "E2": 0.3},
        {"D55": "Mean", "E55": "=AVERAGE(B:B)"},
    ],
    ids=" ".join,
)
def test_notes_beside_the_data(book, cells):
    recording = read(book({"Time (s)": TIME_S, "Z (Ohm)": OHM}, cells))
    assert (recording.fs, recording.start_s, recording.unit) == (25, 0, "ohm")
    assert_allclose(recording.impedance, OHM)


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [("CO2 (%)", 0.05, "0.00%"), ("CO2", 0.05, "0%"), ("CO2 (%)", 5, '0.0"%"')],
)
def test_percentages_are_read_as_shown(book, name, value, shown):
    path = book({"t": TIME_S, "TTI": OHM, name: [value] * 60}, formats={"C": shown})
    assert_allclose(read(path).capnogram.co2, 38)


@pytest.mark.parametrize("formulas", [["TTI"], ["t"], ["t", "raw", "TTI"]])
def test_formulas_with_no_saved_values(book, formulas):
    columns = {"t": TIME_S, "raw": OHM, "TTI": OHM} | dict.fromkeys(formulas, ("=1/2",) * 60)
    with pytest.raises(VdnetError, match="formulas have no saved values"):
        read(book(columns))


def test_formulas_saved_as_zeros_or_with_results(book, tmp_path):
    def saved(value):
        source = book({"t": TIME_S, "TTI": ["=1/2"] * 60})
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
            for name in old.namelist():
                raw = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                new.writestr(name, raw.replace(b"<v/>", b"<v>%s</v>" % value))
        return tmp_path / "b.xlsx"

    assert_allclose(read(saved(b"0.5")).impedance, 0.5)
    with pytest.raises(VdnetError, match="formulas have no saved values"):
        read(saved(b"0"))


def test_both_libraries_give_the_same_cells(book, monkeypatch):
    moment = datetime(2024, 1, 31, 23, 59, 59, 992_000)
    values = [7, 7.0, 1.234, -1e-7, 1e20, 0.1 + 0.2, True, "007", " a;b\nc ", "Ω", None, moment]
    values += [datetime(2024, 2, 1), date(2024, 2, 1), time(10, 54, 31, 8000), time(0)]
    values += [timedelta(hours=30, milliseconds=4), timedelta(0)]
    path = book({None: [None] * len(values), "value": values}, {"E30": 1})
    expected = excel.sheets(path, max_rows=100)
    monkeypatch.setattr(excel, "_openpyxl_sheets", None)
    assert excel.sheets(path) == expected


@pytest.mark.parametrize("cells", [{"XFD1000": "note"}, {"B9": "#DIV/0!"}])
def test_calamine_is_spared_what_it_reads_badly(book, monkeypatch, cells):
    monkeypatch.setattr(excel, "_calamine_sheets", None)
    assert next(iter(cells.values())) in excel.sheets(book({"t": TIME_S, "Z": OHM}, cells))["Sheet"]


def test_a_manifest_of_formulas_with_no_saved_values(book):
    with pytest.raises(VdnetError, match="'patient': its formulas have no saved values"):
        open_dataset(book({"patient": ["=1+1"], "recording": ["a.xlsx"], "reference": ["a.xlsx"]}))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}, r"\.ods.*Save it as"),
        ({"[Content_Types].xml": "", "xl/workbook.bin": ""}, r"\.xlsb.*Save it as"),
        ({"[Content_Types].xml": "", "word/document.xml": ""}, "no workbook"),
    ],
)
def test_other_office_files_are_named(tmp_path, members, cause):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        for member in members.items():
            archive.writestr(*member)
    with pytest.raises(VdnetError, match=cause):
        read(tmp_path / "a")
