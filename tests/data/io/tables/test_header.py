"""What a table's header says about its columns and its clock."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.data.io.signals import ECG, FS, MMHG, OHM, TIME_S, check, lines
from vdnet import read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


@pytest.mark.parametrize(
    ("table", "options", "channel"),
    [
        (pd.Series(OHM), {}, None),
        (pd.Series(OHM), {"index": False}, None),
        (pd.Series(OHM, TIME_S), {"sep": ";", "decimal": ","}, None),
        (pd.Series(OHM, pd.to_timedelta(TIME_S, "s")), {}, None),
        (pd.Series(OHM).rename_axis("sample"), {}, None),
        (pd.DataFrame(np.c_[TIME_S, OHM]), {"index": False}, None),
        (pd.DataFrame(np.c_[ECG, OHM]), {"sep": "\t"}, "column 3"),
    ],
)
def test_the_numbers_that_pandas_writes_for_names(save, table, options, channel):
    check(read(save(table.to_csv(**options)), fs=FS, channel=channel), unit="")


def test_a_first_sample_of_zero_is_no_header(save):
    check(read(save(lines([f"{value:g}" for value in ECG])), fs=FS), unit="", ohm=ECG)


def test_a_table_keeps_its_wall_clock(save):
    stamps = pd.Timestamp("2020-02-01 10:54:31") + pd.to_timedelta(TIME_S, "s")
    assert read(save("t,tti\n" + lines(stamps, OHM))).zero_time == "2020-02-01 10:54:31"
    coarse = stamps.strftime("%H:%M:%S")
    assert read(save("clock,t (s),tti\n" + lines(coarse, TIME_S + 5, OHM))).zero_time == "10:54:26"
    assert read(save("t,tti\n" + lines(TIME_S, OHM))).zero_time == ""


def test_a_rising_signal_that_a_header_lists_is_no_time(save):
    rows = lines(3 * TIME_S, OHM, MMHG / 7.6, mark="\t")
    header = "a.acq\n40 msec/sample\n3 channels\nVolume\nliters\nZ\nOhms\nCO2\n%CO2\n"
    check(read(save(header + "CH1\tCH2\tCH3\n" + rows)), co2_fs=25)
    fields = {"SamplingFrequency": 25, "Columns": ["volume", "impedance", "other"]}
    save(json.dumps(fields), "a_physio.json")
    check(read(save(rows, "a_physio.tsv")), unit="")
    check(read(save("about " + rows, "a_physio.tsv")), unit="")
