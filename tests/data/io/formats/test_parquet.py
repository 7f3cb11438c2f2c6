"""Parquet files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.io.signals import KPA, MILLIOHM, OHM, TIME_S, check, long_rows
from vdnet import read
from vdnet.data.io import find_recordings

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def test_parquet(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"time_s": TIME_S, "impedance_ohm": OHM}).to_parquet(path)
    check(read(path))
    assert find_recordings(tmp_path) == [path]
    elapsed = pd.to_timedelta(TIME_S, "s")
    for index in elapsed, pd.Timestamp("2020-02-01 23:59:30", tz="Europe/Vienna") + elapsed:
        columns = {"CO2 (kPa)": KPA.astype("f4"), "note": "a, b", "Z [mΩ]": MILLIOHM, "on": True}
        pd.DataFrame(columns, index).to_parquet(path, compression="zstd", row_group_size=400)
        check(read(path), co2_fs=25)
    rows = long_rows(("CO2", KPA, "kPa", 5), ("TTI", MILLIOHM, "mOhm", 1))
    table = pd.DataFrame(rows, columns=["t", "signal", "value", "unit"])
    table.astype({"signal": "category"}).to_parquet(path)
    check(read(path), co2_fs=5)


def test_parquet_with_its_rate_and_unit_as_metadata(tmp_path):
    schema = pa.schema([pa.field("0", pa.int32(), metadata={"unit": "mOhm"})], {"fs": "25"})
    pq.write_table(pa.table([[None, *MILLIOHM[1:].tolist()]], schema=schema), tmp_path / "a")
    check(read(tmp_path / "a"), ohm=np.r_[np.nan, OHM[1:]])
