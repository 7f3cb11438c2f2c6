"""Parquet files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.io.signals import ECG, KPA, MILLIOHM, OHM, TIME_S, check, long_rows
from vdnet import VdnetError, read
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


@pytest.mark.parametrize(
    "names",
    [
        [("time", "ms"), ("impedance", "mOhm"), ("CO2", "kPa")],
        [("", "t", "[ms]"), ("pig 1", "Z", "[mΩ]"), ("pig 1", "CO2", "[kPa]")],
        [("ms", "time"), ("mOhm", "tti"), ("kPa", "co2")],
    ],
)
@pytest.mark.parametrize("as_index", [False, True])
def test_several_rows_of_names(tmp_path, names, as_index):
    columns = pd.MultiIndex.from_tuples(names)
    frame = pd.DataFrame(np.c_[np.arange(1500) * 40, MILLIOHM, KPA], columns=columns)
    (frame.set_index(names[0]) if as_index else frame).to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"), co2_fs=25)


def test_times_that_pandas_keeps_as_a_range(tmp_path, monkeypatch):
    monkeypatch.setattr("vdnet.data.io.formats.parquet._BATCH_ROWS", 400)
    index = pd.RangeIndex(2000, 62_000, 40, name="time_ms")
    table = pa.Table.from_pandas(pd.DataFrame({"tti_ohm": OHM}, index))
    pq.write_table(table, tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"), start_s=2)
    pq.write_table(table.slice(100), tmp_path / "a.parquet")  # The range no longer fits its rows.
    with pytest.raises(VdnetError, match="neither a time column"):
        read(tmp_path / "a.parquet")


@pytest.mark.parametrize(
    "other",
    [
        pa.array([b"\xff" * 16] * 1500, pa.binary(16)),
        pa.array([b"\xff"] * 1500).dictionary_encode(),
        pa.array(["a"] * 1500).dictionary_encode(),
        pa.array(["a"] * 1500, pa.string_view()),
        pa.array([b"\xff"] * 1500, pa.binary_view()),
        pa.array(ECG.astype("f2")),
        pa.nulls(1500),
        pa.array(pd.period_range("2024", periods=1500, freq="D")),
    ],
    ids=lambda other: str(other.type)[:25],
)
def test_a_column_of_any_type_spares_the_signals(tmp_path, other):
    pq.write_table(pa.table({"id": other, "t": TIME_S, "z_ohm": OHM}), tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"))
