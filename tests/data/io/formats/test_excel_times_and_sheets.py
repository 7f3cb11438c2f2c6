"""Times as a workbook stores them, and tables that go on in another sheet."""

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from tests.data.io.signals import OHM, TIME_S, check
from vdnet import VdnetError, read
from vdnet.data.references.files import read_reference

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

ROWS = [["time_s", "impedance_ohm"], *zip(TIME_S[:100], OHM[:100], strict=True)]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("other_format", ["General", "0%"], ids=["calamine", "openpyxl"])
def test_times_of_day_that_pass_midnight(tmp_path, epoch, other_format):
    book = workbook([["time", "z_ohm"], *zip(1 + (TIME_S - 30) / 86400, OHM, strict=True)])
    book.epoch, sheet = epoch, book.worksheets[1]
    for cell in sheet["A"]:
        cell.number_format = "h:mm:ss.000"
    sheet["A1"].number_format = other_format
    book.save(tmp_path / "a.xlsx")
    check(recording := read(tmp_path / "a.xlsx"))
    assert recording.zero_time == "23:59:30"


def test_the_advice_on_pandas_durations_works(tmp_path):
    path, frame = tmp_path / "a.xlsx", pd.DataFrame({"z_ohm": OHM}, pd.to_timedelta(TIME_S, "s"))
    frame.to_excel(path, index_label="Time")
    with pytest.raises(VdnetError, match=r"'Time \[days\]'"):
        read(path)
    check(read(path, fs=25))
    frame.to_excel(path, index_label="Time [days]")
    check(read(path))


@pytest.mark.parametrize(
    "sheets",
    [
        (ROWS[:-1], ROWS[-1:]),
        (ROWS[50:], [["Notes"]], ROWS[:50]),
        (ROWS[:50], [["Continued"], *ROWS[50:]]),
    ],
)
def test_rows_that_go_on_in_another_sheet_are_never_dropped(tmp_path, sheets):
    workbook(*sheets).save(tmp_path / "a.xlsx")
    with pytest.raises(VdnetError, match="seems to go on with the rows"):
        read(tmp_path / "a.xlsx")


def test_other_sheets_do_not_disturb_a_recording_but_more_breaths_do(tmp_path):
    workbook(ROWS, [["Weight", 80], ["Age", 61]], [[1.5], [3.5]]).save(tmp_path / "a.xlsx")
    recording = read(tmp_path / "a.xlsx")
    check(recording, ohm=OHM[:100])
    workbook([["peak_s"], [1], [2]], [[3]]).save(tmp_path / "r.xlsx")
    with pytest.raises(VdnetError, match="seems to go on with the rows"):
        read_reference(tmp_path / "r.xlsx", recording)
