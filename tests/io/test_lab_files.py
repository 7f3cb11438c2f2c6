"""Files from animal and bench studies: each kind twice, with other names, order and units."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from numpy.testing import assert_allclose

from vdnet import VdnetError, VdnetWarning, read
from vdnet.io import find_recordings
from vdnet.io.formats.edf import Edf

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

FS = 25
TIME_S = np.arange(60 * FS) / FS
COUNTS = np.round(1000 * np.exp(-((TIME_S % 6 - 3) ** 2)) + 10 * np.sin(11 * TIME_S)).astype(int)
OHM, MILLIOHM = 85 + COUNTS / 1000, 85_000 + COUNTS
MMHG = np.round(38 - COUNTS / 40, 2)
KPA = MMHG / 7.50062
ECG = np.round(np.sin(40 * TIME_S), 3)


def check(recording, unit="ohm", co2_fs=None, ohm=OHM, start_s=0):
    assert (recording.fs, recording.start_s, recording.unit) == (FS, start_s, unit)
    assert_allclose(recording.impedance, ohm, atol=1e-4)
    if co2_fs:
        assert recording.capnogram.fs == co2_fs
        assert_allclose(recording.capnogram.co2, MMHG[:: FS // co2_fs], atol=1e-4)


def lines(*columns, mark=",", end=""):
    return "".join(mark.join(map(str, row)) + f"{end}\n" for row in zip(*columns, strict=True))


def long_rows(*signals):
    """`(time_s, name, value, unit)` for each sample of `(name, values, unit, every)`, by signal."""
    return [
        (t, name, value, unit)
        for name, values, unit, every in signals
        for t, value in zip(TIME_S[::every], values[::every], strict=True)
    ]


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


BIOPAC = "run1.acq\n40 msec/sample\n1 channels\nImpedance\nOhms\nsec\tCH1\t\n\t1500\t\n"
BIOPAC += lines(TIME_S, OHM, mark="\t", end="\t")
THREE = "Pig 4.acq\nRecording on: 2020-02-01 10:00:00\n0.04 sec/sample\n3 channels\n"
THREE += "CO2, exhaled\nkPa\nTrigger\n\nZ0 - EBI100C\nmOhms\n"
MINUTES = [f"{t / 60:g}" for t in TIME_S]


@pytest.mark.parametrize(
    ("text", "co2_fs"),
    [
        (BIOPAC.replace("\n", "\r\n"), None),
        (BIOPAC.replace("\t1500\t\n", ""), None),
        (THREE + "CH1,CH2,CH16,\n1500,1500,1500,\n" + lines(KPA, ECG, MILLIOHM, end=","), 25),
        (
            THREE
            + "min\tCH1\tCH2\tCH16\n\t1500 samples\t1500 samples\t1500 samples\n"
            + lines(MINUTES, KPA, ECG, MILLIOHM, mark="\t").replace(".", ","),
            25,
        ),
    ],
    ids=["one channel", "no counts", "no times", "minutes and decimal commas"],
)
def test_biopac_text(save, tmp_path, text, co2_fs):
    path = save(text, "run.txt")
    check(read(path), co2_fs=co2_fs)
    assert find_recordings(tmp_path) == [path]


def test_biopac_text_that_contradicts_its_header(save):
    with pytest.warns(VdnetWarning, match="lacks 100 of the samples"):
        read(save(BIOPAC.replace("\t1500", "\t1600")))
    with pytest.raises(VdnetError, match="for each of its 2 channels"):
        read(save(BIOPAC.replace("1 channels", "2 channels")))
    slow = [*MILLIOHM[::5], *[""] * 1200]
    with pytest.raises(VdnetError, match="either slower or shorter"):
        read(save(THREE + "CH1,CH2,CH3\n1500,1500,300\n" + lines(KPA, ECG, slow)))


def test_biopac_matlab(tmp_path):
    def saved(data, labels, units, isi=40.0, isi_units="ms", start_sample=0.0):
        variables = {"data": data, "labels": labels, "units": units, "isi": isi}
        variables |= {"isi_units": isi_units, "start_sample": start_sample}
        scipy.io.savemat(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    check(read(saved(np.c_[OHM, MMHG], ["Impedance", "CO2"], ["Ohms", "mmHg"])), co2_fs=25)
    other = saved(
        np.c_[KPA, ECG, MILLIOHM], ["CO2", "II", "Z"], ["kPa", "mV", "mOhm"], 0.04, "s", 7
    )
    check(read(other), co2_fs=25, start_s=7)
    check(read(saved(OHM, "TTI", "Ohms")))
    with pytest.raises(VdnetError, match="It has: 'ECG'"):
        read(saved(ECG, "ECG", "mV"))


def test_labchart_matlab(tmp_path, labchart_matlab):
    path = tmp_path / "a.mat"
    channels = {"Impedance": [(OHM, FS, "Ohm")], "CO2": [(MMHG, FS, "mmHg")]}
    scipy.io.savemat(path, labchart_matlab(channels, [0]))
    check(read(path), co2_fs=25)
    assert read(path).zero_time == "2020-02-01 10:00:00"

    channels = {
        "Capno": [(KPA[:500:5], 5, "kPa"), (KPA[500::5], 5, "kPa")],
        "Spare": [((), 0, ""), ((), 0, "")],
        "TTI": [(MILLIOHM[:500], FS, "mOhm"), (OHM[500:], FS, "Ohm")],
    }
    scipy.io.savemat(path, labchart_matlab(channels, [0, 20]), format="4")
    check(read(path), co2_fs=5)
    scipy.io.savemat(path, labchart_matlab(channels, [0, 30]))
    check(read(path), ohm=np.r_[OHM[:500], [np.nan] * 250, OHM[500:]])
    scipy.io.savemat(path, labchart_matlab(channels, [0, 0]))
    with pytest.raises(VdnetError, match="how long the pauses"):
        read(path)


def test_labchart_matlab_of_16_bit_integers(tmp_path, labchart_matlab):
    variables = labchart_matlab({"Z": [(COUNTS.astype(np.int16), FS, "Ohm")]}, [0])
    scipy.io.savemat(tmp_path / "a.mat", variables | {"scaleunits": 1e-3, "scaleoffset": 85_000})
    check(read(tmp_path / "a.mat"))


OHM_SPEC, MILLIOHM_SPEC = "1000(-85000)/Ohm 16 0 0 0 0", "1(-85000)/mOhm 16 0 0 0 0"


@pytest.mark.parametrize(("skew", "first"), [(10, True), (3, False)])
def test_a_wfdb_skew_counts_samples(save, skew, first):
    late = np.r_[[0] * skew, COUNTS[:-skew]].reshape(-1, 5)
    signals = [
        (late, f"r.dat 16x5:{skew} {OHM_SPEC if first else MILLIOHM_SPEC} Impedance"),
        (np.round(100 * MMHG[::5, None]), "r.dat 16 100/mmHg 16 0 0 0 0 CO2"),
    ]
    frames, specs = zip(*(signals if first else signals[::-1]), strict=True)
    save(np.hstack(frames).astype("<i2").tobytes(), "r.dat")
    recording = read(save("\n".join(["r 2 5 300", *specs]), "r.hea"))
    check(recording, co2_fs=5, ohm=np.r_[OHM[:-skew], [np.nan] * skew])


@pytest.fixture
def segments(save):
    """A record of two halves, each with the names given. The impedance is the last signal."""

    def write(first, second, spare=""):
        for name, names, counts in ("a", first, COUNTS[:750]), ("b", second, COUNTS[750:]):
            save(
                np.c_[np.zeros((750, len(names) - 1)), counts].astype("<i2").tobytes(),
                f"{name}.dat",
            )
            spec = OHM_SPEC if name == "a" else MILLIOHM_SPEC
            specs = [f"{name}.dat 16 1/mV 16 0 0 0 0 {other}" for other in names[:-1]]
            specs.append(f"{name}.dat 16 {spec} {names[-1]}")
            save("\n".join([f"{name} {len(names)} 25 750", *specs]), f"{name}.hea")
        return save(f"r/2 {len(first)} 25 1500\na 750\nb 750\n{spare}", "r.hea")

    return write


def test_a_fixed_wfdb_layout_goes_by_place(segments):
    check(read(segments(["Impedance"], ["Resp"])))
    check(read(segments(["II", "Z"], ["ECG", "Pads imp"])))
    for second in (["II", "Resp"], ["Pleth"]):
        with pytest.raises(VdnetError, match="no layout segment allows"):
            read(segments(["Impedance"], second))


def test_wfdb_lines_past_the_declared_count(save, segments):
    check(read(segments(["TTI"], ["TTI"], spare="gone 750\n")))
    check(read(segments(["II", "Z"], ["II", "Z"], spare="~ 10\nexported by the lab\n")))
    save(COUNTS.astype("<i2").tobytes(), "s.dat")
    for spec, spare in (OHM_SPEC, "gone.dat 16 1000/mV"), (MILLIOHM_SPEC, "s.dat 16 1/Ohm\nend"):
        check(read(save(f"s 1 25 1500\ns.dat 16 {spec} Z\n{spare}\n", "s.hea")))


@pytest.mark.parametrize(("name", "spec"), [("samples.dat", OHM_SPEC), ("1.bin", MILLIOHM_SPEC)])
def test_wfdb_samples_are_read_by_the_header_that_lists_them(save, name, spec):
    path = save(COUNTS.astype("<i2").tobytes(), name)
    save(f"other 1 50\nmy_{name} 16\n", "other.hea")
    save(f"study 1 25 1500 10:00:05 01/02/2020\n{name} 16 {spec} TTI\n", "study.hea")
    check(read(path))
    assert read(path).zero_time == "2020-02-01 10:00:05"
    save(f"again 1 50\n{name} 16\n", "again.hea")
    with pytest.raises(VdnetError, match=r"both again\.hea and study\.hea"):
        read(path)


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


def test_a_table_keeps_its_wall_clock(save):
    stamps = pd.Timestamp("2020-02-01 10:54:31") + pd.to_timedelta(TIME_S, "s")
    assert read(save("t,tti\n" + lines(stamps, OHM))).zero_time == "2020-02-01 10:54:31"
    coarse = stamps.strftime("%H:%M:%S")
    assert read(save("clock,t (s),tti\n" + lines(coarse, TIME_S + 5, OHM))).zero_time == "10:54:26"
    assert read(save("t,tti\n" + lines(TIME_S, OHM))).zero_time == ""


def test_vitabel(save, tmp_path, vitabel):
    path = save(
        vitabel([("impedance", TIME_S, OHM, {}), ("capnography", TIME_S, MMHG, {})]), "a.json"
    )
    check(read(path), unit="", co2_fs=25)
    assert find_recordings(tmp_path) == [path]
    later = {"time_unit": "ms", "offset": -1500, "time_start": "2020-02-01 10:00:03.500000"}
    channels = [
        ("cc", TIME_S[::9], None, {}),
        ("CO2", TIME_S[::5] / 60, MMHG[::5], {"time_unit": "m"}),
    ]
    recording = read(save(vitabel([*channels, ("TTI", TIME_S * 1000, list(OHM), later)])))
    check(recording, unit="", co2_fs=5, start_s=2)
    assert recording.zero_time == "2020-02-01 10:00:00"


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


HDF5 = {
    "plain": {"impedance": (OHM, {"fs": 25.0, "unit": "Ohm"}), "co2": (MMHG, {"fs": 25})},
    "groups": {
        "pig/1/capno": (KPA, {"Units": np.bytes_("kPa"), "rate": "25 Hz"}),
        "pig/1/TTI": (MILLIOHM, {"units": np.array([b"mOhm"]), "SamplingRate": [25]}),
        "pig/1/ecg": (np.tile(ECG, 4), {"sample_rate": 100}),
    },
    "attributes of a group": {
        "run/Z": (OHM, {"units": "Ω"}),
        "run/co2": (MMHG, {}),
        "run": (None, {"sampling_frequency": 25}),
        "/": (None, {"title": "pig 4", "gains": np.arange(5000)}),
    },
    "matrix": {
        "data": (np.c_[KPA, OHM], {"dt": 0.04, "labels": ["CO2", "Z"], "units": ["kPa", "ohm"]})
    },
    "times": {
        "t": (TIME_S * 1000, {"units": "ms"}),
        "z": (OHM, {"unit": "Ohm"}),
        "co2": (MMHG, {}),
    },
    "named by attributes": {
        "ch1": (MMHG, {"name": "CO2", "fs": 25}),
        "ch2": (
            COUNTS,
            {"name": "Z", "fs": 25, "units": "Ohm", "scale_factor": 1e-3, "add_offset": 85},
        ),
    },
    "neurodata without borders": {
        "acquisition/TTI/data": (MILLIOHM, {"unit": "ohms", "conversion": 1e-3}),
        "acquisition/TTI/starting_time": (0.0, {"rate": 25.0, "unit": "seconds"}),
        "acquisition/CO2/data": (MMHG, {"unit": "mmHg"}),
        "acquisition/CO2/starting_time": (0.0, {"rate": 25.0, "unit": "seconds"}),
    },
}


@pytest.mark.parametrize("form", HDF5)
def test_hdf5(tmp_path, form):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, (values, attributes) in HDF5[form].items():
            if values is not None:
                file[name] = values
            file[name].attrs.update(attributes)
    check(read(tmp_path / "a.h5"), co2_fs=25)


def test_hdf5_takes_no_rate_of_another_dataset_and_no_other_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tti"], file["ecg"] = OHM, ECG
        file["ecg"].attrs["fs"] = 250
    with pytest.raises(VdnetError, match="--fs"):
        read(tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("tti", data=OHM, external=[(tmp_path / "raw", 0, OHM.nbytes)])
    with pytest.raises(VdnetError, match="lie in other files"):
        read(tmp_path / "b.h5", fs=FS)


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


@pytest.mark.parametrize("kind", ["zip", "gztar", "xztar", "tar"])
def test_an_archive_of_one_recording(save, tmp_path, kind):
    save("time_s,impedance_ohm\n" + lines(TIME_S, OHM), "csv/case.csv")
    save("peak_s\n3\n9\n", "csv/breaths.csv")
    save("Pig 4, second run.", "wfdb/README.txt")
    save(COUNTS.astype("<i2").tobytes(), "wfdb/case/r1.dat")
    save(f"r1 1 25 1500\nr1.dat 16 {MILLIOHM_SPEC} Z\n", "wfdb/case/r1.hea")
    for folder in ("csv", "wfdb"):
        check(read(shutil.make_archive(tmp_path / "packed", kind, tmp_path / folder)))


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


@pytest.mark.parametrize("count", ["1500.0", "1,500", "1.500", "1.5E+03", "(n)\n\t1500"])
def test_biopac_counts_that_a_spreadsheet_has_saved(save, count):
    check(read(save(BIOPAC.replace("\t1500", f"\t{count}"))))


def test_a_first_biopac_sample_is_no_count(save):
    header = "a.acq\n40 msec/sample\n1 channels\nZ\nOhms\nCH1\n"
    check(read(save(header + lines(OHM.round().astype(int)))), ohm=OHM.round())


def test_a_rising_signal_that_a_header_lists_is_no_time(save):
    rows = lines(3 * TIME_S, OHM, MMHG / 7.6, mark="\t")
    header = "a.acq\n40 msec/sample\n3 channels\nVolume\nliters\nZ\nOhms\nCO2\n%CO2\n"
    check(read(save(header + "CH1\tCH2\tCH3\n" + rows)), co2_fs=25)
    fields = {"SamplingFrequency": 25, "Columns": ["volume", "impedance", "other"]}
    save(json.dumps(fields), "a_physio.json")
    check(read(save(rows, "a_physio.tsv")), unit="")
    check(read(save("about " + rows, "a_physio.tsv")), unit="")


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (OHM, {"start_time": 5}, {"start_s": 5}),
        (OHM - 85, {"add_offset": 85}, {}),
        (np.r_[-999, OHM[1:]], {"missing_value": -999}, {"ohm": np.r_[np.nan, OHM[1:]]}),
        (COUNTS, {"gain": 1000}, {"unit": "", "ohm": COUNTS}),
        (np.rec.fromarrays([TIME_S + 2, OHM], names="t,z"), {}, {"start_s": 2}),
        (np.rec.fromarrays([TIME_S * 1000, MILLIOHM], names="t,z"), {"units": ["ms", "mΩ"]}, {}),
    ],
)
def test_hdf5_attributes_that_change_the_samples(tmp_path, values, attributes, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("tti", data=values).attrs.update({"fs": 25, "units": "Ω"} | attributes)
    check(read(tmp_path / "a.h5"), **expected)


def test_each_nwb_series_starts_at_its_starting_time(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        for name, values, start_s in ("TTI", OHM, 5.0), ("CO2", MMHG, 7.0):
            file[f"{name}/data"] = values
            file.create_dataset(f"{name}/starting_time", data=start_s).attrs["rate"] = 25.0
    recording = read(tmp_path / "a.nwb")
    assert (recording.start_s, recording.capnogram.start_s) == (5, 7)
