"""Text tables as pandas and BIDS write them."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.data.io.lab_files.signals import (
    ECG,
    FS,
    KPA,
    MILLIOHM,
    MMHG,
    OHM,
    TIME_S,
    check,
    lines,
)
from vdnet import VdnetError, read
from vdnet.data.io import find_recordings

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


def test_bids(save, tmp_path):
    fields = {"SamplingFrequency": 25, "StartTime": 0, "Columns": ["cardiac", "impedance"]}
    save(json.dumps(fields | {"impedance": {"Units": "Ohm"}}), "sub-01_task-rest_physio.json")
    path = save(lines(ECG, OHM, mark="\t"), "sub-01_task-rest_physio.tsv")
    check(read(path))
    with pytest.raises(VdnetError, match="columns are not those that its sidecar lists"):
        read(save(lines(ECG, OHM, ECG, mark="\t"), path.name))


def test_bids_sidecars_are_inherited(save, tmp_path):
    fields = {"SamplingFrequency": 50, "Columns": ["respiratory", "co2"], "co2": {"Units": "kPa"}}
    save(json.dumps(fields | {"respiratory": {"Units": "mOhm"}}), "task-cpr_physio.json")
    save(json.dumps(fields | {"Columns": ["co2", "respiratory"]}), "task-rest_physio.json")
    save("{}", "dataset_description.json")
    save("participant_id\tage\nsub-2\t3\n", "participants.tsv")
    save("onset\tduration\n1\t3\n", "sub-2/beh/sub-2_task-cpr_events.tsv")
    save('{"SamplingFrequency": 25, "StartTime": -4}', "sub-2/beh/sub-2_task-cpr_physio.json")
    rows = lines(["n/a", *MILLIOHM[1:]], KPA, mark="\t")
    path = save(rows, "sub-2/beh/sub-2_task-cpr_physio.tsv")
    check(read(path), co2_fs=25, start_s=-4, ohm=np.r_[np.nan, OHM[1:]])
    assert find_recordings(tmp_path, recursive=True) == [path]


def test_a_rising_signal_that_a_header_lists_is_no_time(save):
    rows = lines(3 * TIME_S, OHM, MMHG / 7.6, mark="\t")
    header = "a.acq\n40 msec/sample\n3 channels\nVolume\nliters\nZ\nOhms\nCO2\n%CO2\n"
    check(read(save(header + "CH1\tCH2\tCH3\n" + rows)), co2_fs=25)
    fields = {"SamplingFrequency": 25, "Columns": ["volume", "impedance", "other"]}
    save(json.dumps(fields), "a_physio.json")
    check(read(save(rows, "a_physio.tsv")), unit="")
    check(read(save("about " + rows, "a_physio.tsv")), unit="")
