"""Tables in long form, where the rows of several signals share one column of values."""

import numpy as np
import pandas as pd
import pytest

from tests.data.io.signals import (
    ECG,
    FS,
    KPA,
    MILLIOHM,
    MMHG,
    OHM,
    TIME_S,
    check,
    lines,
    long_rows,
)
from vdnet import VdnetError, read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def test_a_long_table(save):
    rows = sorted(long_rows(("TTI", OHM, "", 1), ("CO2", MMHG, "", 5)))
    text = "time_s,channel,value\n" + "".join(f"{t},{name},{z}\n" for t, name, z, _ in rows)
    check(read(save(text)), unit="", co2_fs=5)


@pytest.mark.parametrize("by_time", [True, False])
def test_a_long_table_with_a_column_of_units(save, by_time):
    signals = ("ECG", ECG, "mV", 1), ("Capno", KPA, "kPa", 1), ("Thorax imp.", MILLIOHM, "mΩ", 1)
    rows = sorted(long_rows(*signals)) if by_time else long_rows(*signals)
    cells = (f"{z};{unit};{name};{t * 1000:.0f}\n" for t, name, z, unit in rows)
    text = "".join(cell.replace(".", ",").replace("imp,", "imp.") for cell in cells)
    check(read(save("Wert;Einheit;Parameter;Zeit [ms]\n" + text)), co2_fs=25)


def test_rows_are_never_merged_across_channels_or_subjects(save):
    rows = sorted(long_rows(("2", OHM, "", 1), ("1", MMHG, "", 5)))
    text = "".join(f"{t},{name},{z}\n" for t, name, z, _ in rows)
    with pytest.raises(VdnetError, match="'channel 1', 'channel 2'"):
        read(save("t,channel,value\n" + text))
    check(read(save("t,channel,value\n" + text), channel="channel 2"), unit="")
    rows = sorted(long_rows(("pig a", OHM, "", 1), ("pig b", OHM + 5, "", 1)))
    path = save("t,animal,Z (Ohm)\n" + "".join(f"{t},{name},{z}\n" for t, name, z, _ in rows))
    with pytest.raises(VdnetError, match="several channels could be the impedance"):
        read(path)
    check(read(path, channel="pig a.Z"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("50.0,TTI,Ohm", "50.0,TTI,kOhm", "Ohm and kOhm"), ("50.0,TTI", "50.0,", "of which signal")],
)
def test_a_long_table_that_contradicts_itself(save, old, new, cause):
    text = "t,signal,unit,value\n" + lines(TIME_S, ["TTI,Ohm"] * 1500, OHM)
    check(read(save(text)))
    with pytest.raises(VdnetError, match=cause):
        read(save(text.replace(old, new)))


def test_words_beside_a_wide_table_split_nothing(save):
    phases = np.where(TIME_S % 6 < 3, "inspiration", "expiration")
    check(read(save("t,phase,unit,Lead (Ohm)\n" + lines(TIME_S, phases, ["ICU"] * 1500, OHM))))


@pytest.mark.parametrize("header", ["type", "stream"])
def test_a_long_table_that_starts_with_another_waveform(save, header):
    table = pd.DataFrame({"t": TIME_S, "ECG": ECG, "TTI": OHM})
    check(read(save(table.melt("t", var_name=header).to_csv(index=False))), unit="")
    untimed = table.drop(columns="t").melt(var_name=header)
    check(read(save(untimed.to_csv(index=False)), fs=FS), unit="")


@pytest.mark.parametrize(
    "others",
    [[(TIME_S, OHM + 3)], [(TIME_S, np.roll(OHM, 70))] * 2, [(TIME_S[::5], MMHG[::5])]],
    ids=["two animals", "three with one baseline", "a slower signal"],
)
def test_signals_that_share_their_stamps_are_not_read_as_one(save, others):
    rows = sorted(row for pair in [(TIME_S, OHM), *others] for row in zip(*pair, strict=True))
    with pytest.raises(VdnetError, match="several signals or subjects"):
        read(save("t,tti\n" + lines(*zip(*rows, strict=True))))


@pytest.mark.parametrize("noise", [0, 0.5])
def test_rounded_stamps_are_no_sign_of_several_signals(save, noise):
    ohm = OHM + noise * np.random.default_rng(0).normal(size=len(OHM))
    check(read(save("t,Z (Ohm)\n" + lines(TIME_S.round(1), ohm))), ohm=ohm)
