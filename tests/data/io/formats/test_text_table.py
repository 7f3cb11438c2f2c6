import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, VdnetWarning, read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

TIME_S = np.arange(1200) / 125
OHM = (85 + np.sin(3 * TIME_S)).round(3)


def table(header="time_s,impedance", row="{t:.3f},{z:.3f}", end="\n"):
    lines = [
        row.format(t=t, z=z, ms=t * 1000, mohm=z * 1000, n=n)
        for n, (t, z) in enumerate(zip(TIME_S, OHM, strict=True))
    ]
    return end.join([header] * bool(header) + lines) + end


def commas(text):
    return text.replace(".", ",")


SAME = {
    "plain": table(),
    "windows lines": table(end="\r\n"),
    "old mac lines": table(end="\r"),
    "doubled returns": table(end="\r\r\n"),
    "double spaced": table(end="\n\n"),
    "semicolons": table("Time (s);TTI (Ohms)", "{t:.3f};{z}"),
    "decimal commas": commas(table("Zeit [s];Impedanz [Ω]", "{t:g};{z:g}")),
    "tabs and decimal commas": commas(table("t\tTTI", "{t:.3f}\t{z:.3f}")),
    "quoted decimal commas": commas(table("time,impedance", '"{t:.3f}","{z:.3f}"')),
    "spaces": table("Time (s)  TTI (Ohm)", "  {t:.3f}   {z:.3f}"),
    "spaces and decimal commas": commas(table("t z", "{t:.3f} {z:.3f}")),
    "spaces in names": table("Time  Thoracic impedance  ECG", "{t} {z} 0.5"),
    "all quoted": table('"time","tti"', '"{t}","{z}"'),
    "savetxt": table("# time impedance", "{t:.18e} {z:.18e}"),
    "titles": "sep=,\nExport of 3 May, 2024\nPatient,007\nImpedance\n\n" + table(),
    "units row": table("Time,Impedance\nms,mOhm\n-----,-----", "{ms:.0f},{mohm:.0f}"),
    "milliseconds": table("TIME [ms],Pads Impedance [mΩ]", "{ms:.0f},{mohm:.0f}"),
    "thousands": table("Time [ms]\tZ (mOhm)", "{ms:,.0f}\t{mohm:,.1f}"),
    "german thousands": table("Time [ms];Z (mOhm)", "{ms:_.0f};{mohm:_.1f}")
    .replace(".", ",")
    .replace("_", "."),
    "pandas index": table(",time_s,impedance", "{n},{t},{z}"),
    "trailing delimiter": table(row="{t},{z},"),
    "text column": table("event,time,tti,note", 'x,{t},{z},"a, b"'),
    "no header": table("", "{t},{z}"),
    "unknown names": table("x,y", "{t},{z}"),
    "time last": table("ECG,TTI,Time", "0.5,{z},{t}"),
    "time of day": table("Time,TTI", "10:54:{t:06.3f},{z}"),
    "date and time columns": table("Date,Time,TTI", "03/04/2024,10:54:{t:06.3f} PM,{z}"),
    "iso": table("timestamp,TTI", "2024-03-04T10:54:{t:06.3f}+01:00,{z}"),
    "matlab datetime": table("Time,TTI", "04-Mar-2024 10:54:{t:06.3f},{z}"),
    "matlab duration": table("Time,TTI", "{t:g} sec,{z}"),
    "elapsed": table("Elapsed time,TTI", "'0:{t:06.3f}',{z}"),
    "clock beside seconds": table("Clock,Time (s),TTI", "10:00:00,{t},{z}"),
    "stated rate": "Sampling rate: 125 Hz\n" + table("impedance", "{z}"),
    "rate column": table("tti,fs", "{z},125"),
    "blank rows and comments": table().replace("\n1.000,", "\n\n,\n# shock\n1.000,"),
    "repeated header": table().replace("\n1.000,", "\ntime_s,impedance\n1.000,"),
    "a row for each signal": f"time,{','.join(map(str, TIME_S))}\ntti,{','.join(map(str, OHM))}",
    "inspiratory time": table("Time (s),Ti (s),Z (Ohm)", "{t},1.0,{z}"),
    "dashes for units": table("time_s,impedance_mohm\ns,-", "{t},{mohm:.0f}"),
    "rdsamp": table("'sample interval','RESP'\n'0.008 sec','mOhm'", "{n},{mohm:.0f}"),
    "rdsamp with tabs": table("sample interval\t RESP\n(0.008 sec)\t (Ohm)", "{n:15}\t{z:7}"),
    "rdsamp with dates": table("'Time and date','RESP'", "'[10:00:{t:06.3f} 01/02/2020]',{z}"),
    "text in the units row": table("Time,Lead,Note\nms,mOhm,free text", "{ms:.0f},{mohm:.0f},x"),
    "beside an accelerometer": table("t,x,y,Z (Ohm)", "{t},1,2,{z}"),
    "step above times": table("Time,TTI\n8 ms,Ohm", "{ms:.0f},{z}"),
    "step as a unit": table("Time,TTI\n8 ms,-", "{n},{z}"),
    "figures under the names": table("Time,TTI\nMaximum,90\nMinimum,80"),
    "a note beside a row": table().replace("\n1.008,", ",,mean,85.2\n1.008,"),
    "newest first": "time_s,impedance\n" + "\n".join(table("").split()[::-1]),
}
BARE = {
    "a clock too coarse to help": table("time,tti", "10:54,{z}"),
    "neurokit": table("ECG,EDA,RSP", "0.5,13,{z}"),
    "one column": table("", "{z}"),
    "named": table("TTI", "{z}"),
    "decimal commas": commas(table("TTI", "{z:.3f}")),
    "decimal commas, no name": commas(table("", "{z:.3f}")),
    "double spaced": table("", "{z}", end="\n\n"),
    "sample numbers": table("sample,impedance", "{n},{z}"),
    "unnamed sample numbers": table("", "{n},{z}"),
    "milliseconds with no unit": table("time,impedance", "{ms:.0f},{z}"),
}


@pytest.mark.parametrize("form", SAME)
def test_dialects_give_the_clean_result(save, form):
    recording = read(save(SAME[form]))
    assert (recording.fs, recording.start_s) == (125, 0)
    assert_allclose(recording.impedance, OHM, atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    text = table("Größe;Time (µs);Impédance (Ohm)", "1;{ms:.0f}000;{z}")
    recording = read(save(text, encoding=encoding))
    assert (recording.fs, recording.unit) == (125, "ohm")
    assert_array_equal(recording.impedance, OHM)


@pytest.mark.parametrize("form", BARE)
def test_a_rate_is_asked_for_and_never_guessed(save, form):
    path = save(BARE[form])
    with pytest.raises(VdnetError, match="--fs"):
        read(path)
    recording = read(path, fs=125)
    assert recording.fs == 125
    assert_array_equal(recording.impedance, OHM)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (commas(table()), "decimal commas"),
        (table().replace("\n1.000,", "\n1.000,x"), "line 127, column 'impedance'"),
        (table().replace("\n1.000,", '\n1.000,"'), "line 127 opens a quote"),
        (table().replace("\n0.000,", "\nabout 0,"), "line 2, column 'time_s'"),
        (table() + table(""), "runs backwards"),
        (table() + "1e9,85\n", "limit is 48 h"),
        (table("t,tti raw,tti filtered", "{t},{z},{z}"), "'tti raw', 'tti filtered'.*--channel"),
        (table("t,a,b", "{t},{z},{z}"), "It has: 'a', 'b'"),
        (table("t,a,b", "{t},{z},{z}").replace("\n1.0,", "\n1.0,x"), "It has: 'a', 'b'"),
        (table("tti,fs", "{z},125") + "85,250\n", "gives rates from 125 to 250"),
        (table("t,ECG", "{t},{z}"), "It has: 'ECG'"),
        (table("t,x,y,z", "{t},1,2,{z}"), "no channel is named like"),
        (table("t,tti,ecg", "{t},,{z}"), "'tti' is empty"),
        (table("Time (s),RESP", "{n},{z}"), "a trend"),
        (table(row="5,{z}"), "do not advance"),
        (table("Time [ms]\tZ", "{ms:,.0f}\t85"), "thousands separator"),
        ("time,impedance\n", "no rows of numbers"),
        ("", "empty"),
        (table("Time Thoracic impedance ECG", "{t} {z} 0.5"), "more words than its 3 columns"),
        (table("t tti ecg", "{t} {z} 0.5").replace("\n1.0 85.141", "\n1.0"), "line 127 lacks"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_the_file_and_the_cause(save, text, cause):
    with pytest.raises(VdnetError, match=rf"case\.csv: .*{cause}"):
        read(save(text))


def test_a_rate_that_the_file_contradicts_is_refused(save):
    with pytest.raises(VdnetError, match="125 Hz, but --fs says 200"):
        read(save(table()), fs=200)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "inf", '""'])
def test_a_missing_value_shifts_nothing(save, cell):
    expected = np.where(TIME_S == 1, np.nan, OHM)
    text = table().replace(f"\n1.000,{OHM[125]:.3f}", f"\n1.000,{cell}")
    assert_array_equal(read(save(text)).impedance, expected)


def test_a_signal_may_begin_late(save):
    recording = read(save("tti\n" + "NaN\n" * 900 + table("", "{z}")), fs=125)
    assert_array_equal(recording.impedance, np.r_[[np.nan] * 900, OHM])


def test_stamps_since_1970_and_on_some_rows_only(save):
    rows = [f"{'' if n % 125 else 1_700_000_000_000 + 8 * n},{z}" for n, z in enumerate(OHM)]
    recording = read(save("\n".join(["timestamp,tti", *rows])))
    assert (recording.fs, recording.start_s) == (125, 1.7e9)
    assert_array_equal(recording.impedance, OHM)


def test_a_blank_line_in_a_lone_column_is_a_lost_sample(save):
    with pytest.warns(VdnetWarning, match="2 blank lines"):
        recording = read(save("tti\n\n1.5\n2.5\n3.5\n\n\n4.5\n\n"), fs=10)
    assert_array_equal(recording.impedance, [1.5, 2.5, 3.5, np.nan, np.nan, 4.5])


@pytest.mark.parametrize("ending", ["Mean,85.1\n", "\nEnd of export\n", "8"])
def test_a_footer_or_a_cut_line_is_left_out(save, ending):
    with pytest.warns(VdnetWarning, match="at the end"):
        assert_array_equal(read(save(table() + ending)).impedance, OHM)


def test_co2_is_converted_and_may_have_its_own_times(save):
    rows = [f"{t},{z},{2 + t * 5},5" for t, z in zip(TIME_S, OHM, strict=True)]
    capnogram = read(save("\n".join(["t,tti,t,CO2 (kPa)", *rows]))).capnogram
    assert (capnogram.fs, capnogram.start_s, capnogram.unit) == (25, 2, "mmHg")
    assert_allclose(capnogram.co2, 37.5, atol=0.01)


def test_a_slower_channel_in_the_same_rows_keeps_its_own_rate(save):
    rows = [f"{t},{OHM[n]},{'' if n % 5 else n}" for n, t in enumerate(TIME_S)]
    recording = read(save("\n".join(["t,tti,co2", *rows])))
    assert (recording.fs, recording.capnogram.fs) == (125, 25)
    assert_array_equal(recording.capnogram.co2, np.arange(0, 1200, 5))


def test_a_fault_in_the_co2_spares_the_impedance(save):
    with pytest.warns(VdnetWarning, match="'off' is not a number.*without CO2"):
        recording = read(save(table("t,tti,co2", "{t},{z},off")))
    assert recording.capnogram is None
    assert_array_equal(recording.impedance, OHM)


@pytest.mark.parametrize("channel", ["Lead B (mV)", "lead b", "2"])
def test_a_channel_can_be_chosen_and_inverted(save, channel):
    path = save(table("t,Lead A,Lead B (mV)", "{t},0,{z}"))
    assert_array_equal(read(path, channel=channel, invert=True).impedance, -OHM)


@pytest.mark.parametrize(
    ("before", "after"),
    [("23:59:", "00:00:"), ("59:", "00:"), ("01/02/2024 23:59:", "01/03/2024 00:00:")],
)
def test_clock_times_run_on_through_midnight(save, before, after):
    rows = [
        f"{before if t < 4 else after}{(56 + t) % 60:06.3f},{z}"
        for t, z in zip(TIME_S, OHM, strict=True)
    ]
    assert_array_equal(read(save("\n".join(["time,tti", *rows]))).impedance, OHM)


def test_blocks_of_a_long_file_join_without_a_seam(save, monkeypatch):
    monkeypatch.setattr("vdnet.data.io.tables.rows._BLOCK_CHARACTERS", 50)
    text = table("t,tti,note", '{t},{z},"two\nlines"')
    assert_array_equal(read(save(text)).impedance, OHM)
    assert_array_equal(read(save(table("t,note,tti", "{t},x,{z}"))).impedance, OHM)
    with pytest.raises(VdnetError, match="line 502,"):
        read(save(table().replace("\n4.000,", "\n4.000,x")))


def test_percent_signs_are_a_unit(save):
    assert_allclose(read(save(table("t,tti,co2", "{t},{z},5.00%"))).capnogram.co2, 38)


def test_hours_and_minutes_are_not_taken_for_minutes_and_seconds(save):
    path = save("time,tti\n" + "".join(f"10:{50 + n // 600},{n % 7}\n" for n in range(2400)))
    with pytest.raises(VdnetError, match="--fs"):
        read(path)
    assert_array_equal(read(path, fs=10).impedance, np.arange(2400) % 7)


def test_a_second_clock_that_disagrees(save):
    with pytest.warns(VdnetWarning, match="states a rate of 250 Hz, but its time stamps give 125"):
        assert read(save("Sampling rate: 250 Hz\n" + table())).fs == 125
    rows = [f"10:0{n // 150}:{n // 10:02},{n / 10},85" for n in range(300)]
    with pytest.warns(VdnetWarning, match="drift 61 s apart"):
        read(save("\n".join(["Clock,Time (s),TTI", *rows])))
