"""Logs of breaths, their clocks, and the Paris folder."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vdnet
from vdnet import Recording, Reference, VdnetError, VdnetWarning
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.references.files import align_reference, read_reference, write_reference
from vdnet.data.references.offset import fit_offset
from vdnet.data.simulate.flow_log import logged_arrest, write_paris_folder
from vdnet.recording import inside

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

FS = 25
SILENT = Recording(np.zeros(400 * FS), FS)
PARIS_HEADER = "Cycle number;Time (s);Vi (mL);Vt (mL)\n"


def breathing(onset_s, duration_s, start_s=0.0):
    """A recording with a breath of 1 s at each onset, under compressions and noise."""
    time_s = np.arange(round(duration_s * FS)) / FS
    starts = np.zeros(len(time_s))
    starts[np.round(onset_s * FS).astype(int)] = 1
    shape = np.r_[np.linspace(0, 1, FS), np.exp(-np.arange(3 * FS) / (0.6 * FS))]
    noise = np.random.default_rng(0).normal(0, 0.2, len(time_s))
    impedance = np.convolve(starts, shape)[: len(time_s)] + np.sin(11.5 * time_s) + noise
    return Recording(80 + impedance, FS, start_s=start_s)


def uneven(duration_s, seed=0):
    onset_s = np.cumsum(np.random.default_rng(seed).uniform(3, 9, int(duration_s)))
    return onset_s[onset_s < duration_s - 5]


def log_of(onset_s):
    return Reference(onset_s + 1, onset_s)


def eolife(onset_s):
    rows = [
        f"{n};00:{t // 60:02.0f}:{t % 60:05.2f}".replace(".", ":") + ";1000;1400;2500;12;600;500"
        for n, t in enumerate((onset_s - onset_s[0]).round(2), start=1)
    ]
    header = "Cycle number;Time (hh:mm:ss:SS);Ti (ms);Te (ms);Tp (ms);Freq (/min);Vi (mL);Vt (mL)"
    return "\n".join(["Firstname;Date;Time", "Zoé;20/02/25;09:37:00", "", header, *rows])


def test_the_real_eolife_export(real_data):
    log = read_reference(next((real_data / "eolife").glob("*.csv")), SILENT, offset_s=10)
    assert (len(log), log.origin) == (47, "flow log")
    assert_allclose(log.inspiration_s[[0, 1, 46]], [10, 14.96, 278.87])
    assert_allclose(log.peak_s[:2], [11.05, 16.28])
    assert_array_equal(log.inspired_ml[29:32], [1012, 806, 1072])
    assert_array_equal(log.expired_ml[29:32], [614, 0, 712])
    # The 29th cycle ends a minute before the 30th starts.
    assert_allclose(log.unscored_s, [[0, 10], [149.819, 211.6], [281.177, 400]])


@pytest.mark.parametrize(
    "text",
    [
        "time_s,ti_s,vi_ml,vt_ml\n10,1.2,600,500\n16,1.2,650,\n",
        "Vte (L)\tTinsp\tStart (ms)\tVTi (L)\n0.5\t1200\t10000\t0.6\nNa\tNa\t16000\t0.65\n",
        "inspiration_s,expiration_s,inspired_l,tidal_volume_l\n10,11.2,.6,.5\n16,17.2,.65,\n",
        "Time;Peak (cmH2O);Inspiratory time (s);Vi;Ve\n0:10;21;1,2;0,6;-0,5\n0:16;22;1,2;0,65;\n",
        "peak_s,ti_ms,Vt (mL/kg),Vt (mL),Vi (mL)\n11.2,1200,7,500,600\n17.2,1200,,,650\n",
    ],
)
def test_plain_tables_of_breaths(save, text):
    log = read_reference(save(text), SILENT)
    assert_allclose(np.c_[log.inspiration_s, log.peak_s], [[10, 11.2], [16, 17.2]])
    assert_allclose(np.c_[log.inspired_ml, log.tidal_ml], [[600, 500], [650, np.nan]])
    assert_allclose(log.unscored_s, [[0, 10], [18.2, 400]])


def test_quick_breaths_with_no_inspiratory_time(save):
    log = read_reference(save("time_s,vt_ml\n10,30\n11,30\n12,30\n20,30\n"), SILENT)
    assert_allclose(log.peak_s, [10.5, 11.5, 12.5, 21])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("end_time_s,vt_ml\n10,500\n16,500\n", "not clear which of its columns"),
        ("time_s,TI (Ohm)\n10,80\n16,81\n", "not clear which of its columns"),
        ("time_s,vt_ml\n10,500\nNa,500\n22,500\n", "line 3 has a breath with no time"),
        ("inspiration_s,peak_s,vt_ml\n10,11,500\n16,2592017,500\n", "line 3 lasts over an hour"),
    ],
)
def test_a_log_that_does_not_say_when_its_breaths_start(save, text, cause):
    with pytest.raises(VdnetError, match=cause):
        read_reference(save(text), SILENT)


def steady_log(columns, times_s=range(10, 70, 6)):
    """A log with these columns beside its times. A column is a list of cells, or one for all."""
    return pd.DataFrame({"time_s": times_s} | columns).to_csv(index=False)


@pytest.mark.parametrize("after", [1, 4, 9])
@pytest.mark.parametrize("numbered", [True, False])
def test_a_monitor_that_restarts(save, after, numbered):
    before = 10 - after + 1
    times_s = np.r_[np.arange(before) * 6 + 9, np.arange(after) * 6 + 0.5]
    columns = {"Cycle number": np.r_[0:before, 0:after]} if numbered else {}
    with pytest.raises(VdnetError, match=f"times start again at line {before + 2}"):
        read_reference(save(steady_log(columns | {"vt_ml": 500}, times_s)), SILENT, offset_s=0)


def test_rows_out_of_order_that_are_no_restart(save):
    header, *rows = steady_log({"vt_ml": 500}).splitlines()
    _, *numbered = steady_log({"vt_ml": 500, "n": range(10)}).splitlines()
    for lines in (
        [header, *rows[::-1]],
        [header, *rows[:3], *rows[4:], "28,"],
        [f"{header},Cycle number", *numbered[7:], *numbered[:7]],
    ):
        log = read_reference(save("\n".join(lines)), SILENT, offset_s=0)
        assert_allclose(log.inspiration_s, range(10, 70, 6))
    sorted_by_time = steady_log({"vt_ml": 500, "Cycle number": [1, 1, *range(2, 10)]})
    with pytest.raises(VdnetError, match="cycle numbers start again at line 3"):
        read_reference(save(sorted_by_time), SILENT, offset_s=0)


@pytest.mark.parametrize(
    ("columns", "inspired_ml", "expired_ml"),
    [
        ({"VE": 5.0, "vt_ml": 500}, None, 500),
        ({"TV (L)": 0.4, "VE": 1.6, "VI (L)": 1.7}, None, 400),
        ({"Vt": 5, "VE": 0.25, "VI": 0.27}, None, 5),
        ({"VE (mL)": 5000, "Vt (mL)": 500}, None, 500),
        ({"Vt": 600, "Ve": 480}, None, 480),
        ({"Vi": 900, "Vt": 200}, 900, 200),
        ({"Vi (mL)": 6, "Ve (mL)": 5}, 6, 5),
    ],
)
def test_a_minute_volume_is_no_tidal_volume(save, columns, inspired_ml, expired_ml):
    log = read_reference(save(steady_log(columns)), SILENT)
    assert (log.inspired_ml if inspired_ml is None else log.inspired_ml[0]) == inspired_ml
    assert_allclose(log.expired_ml, expired_ml)
    with pytest.raises(VdnetError, match="'VE' may be the volume of a breath or of a minute"):
        read_reference(save(steady_log({"VE": 5.0})), SILENT)


@pytest.mark.parametrize(
    ("size", "code", "count"),
    [(1, -999, 1), (1, -1, 7), (0.001, -99, 1), (-1, -999, 1), (-1, 3, 1), (0.001, 65535, 2)],
)
def test_codes_for_what_was_not_measured(save, size, code, count):
    volumes_ml = np.arange(500.0, 510)
    columns = {"vt": np.r_[[code] * count, size * volumes_ml[count:]], "ti_s": [999, *[1.5] * 9]}
    log = read_reference(save(steady_log(columns)), SILENT)
    assert_allclose(log.expired_ml, np.r_[[np.nan] * count, volumes_ml[count:]])
    assert_allclose(log.peak_s - log.inspiration_s, 1.5)


def test_a_time_that_is_a_month_late_costs_nothing_and_is_no_apnoea(save):
    onset_s = uneven(300)
    recording, logged_s = breathing(onset_s, 300), np.r_[onset_s[:30], 30 * 86400] + 77
    path = save(steady_log({"vt_ml": 500}, logged_s))
    log = read_reference(path, recording, offset_s="auto")
    assert_allclose(log.inspiration_s, onset_s[:30], atol=0.2)
    assert inside(onset_s[30:], log.unscored_s).all()
    fit = fit_offset(recording, log_of(logged_s))
    assert len(fit.offsets_s) < 10_000 and (np.diff(fit.offsets_s) > 0).all()
    late = fit_offset(recording, log_of(np.r_[0, onset_s + 30 * 86400]))
    assert late.offset_s == pytest.approx(-30 * 86400, abs=0.2)


def test_a_log_that_passes_midnight(save):
    onset_s = uneven(300)
    stamps = pd.Timestamp("2024-01-01 23:58") + pd.to_timedelta(onset_s, "s")
    rows = "".join(f"{stamp:%H:%M:%S.%f};0,5\n" for stamp in stamps)
    log = read_reference(save("Time;Vt (L)\n" + rows), breathing(onset_s, 300), offset_s="auto")
    assert_allclose(log.inspiration_s, onset_s, atol=0.2)


def test_the_time_of_missing_rows_is_not_scored(save):
    rows = "1;0 days 00:00:00;600;0\n2;0 days 00:00:05.500000;610;400\n7;0 days 00:01:00;620;410\n"
    log = read_reference(save(PARIS_HEADER + rows), SILENT, offset_s="20")
    assert_allclose(log.peak_s, [21, 26.5, 81])
    assert_allclose(log.unscored_s, [[0, 20], [27.5, 80], [82, 400]])


def test_a_written_log_keeps_all_that_it_says(tmp_path):
    log = replace(
        log_of(np.array([10.0, 16.0])),
        unscored_s=np.array([[100.0, 400.0]]),
        origin="flow log + blind",
        expired_ml=np.array([np.nan, 480]),
        annotator='Zoë (B), "2%"',
    )
    write_reference(tmp_path / "a.csv", log, list_unscored=False)
    np.testing.assert_equal(vars(read_reference(tmp_path / "a.csv", SILENT)), vars(log))


def test_a_monitors_log_is_placed_unasked_and_a_plain_one_when_asked(save, tmp_path):
    onset_s = uneven(300)
    recording, logged_s = breathing(onset_s, 300, start_s=1000), onset_s[10:40]
    log, summary = align_reference(save(eolife(logged_s)), recording, plot=tmp_path / "fit.png")
    assert_allclose(log.inspiration_s, 1000 + logged_s, atol=0.2)
    assert_array_equal(inside(1001 + onset_s, log.unscored_s), ~np.isin(onset_s, logged_s))
    assert "30 breaths" in summary and (tmp_path / "fit.png").stat().st_size
    plain = save("time_s,vt_ml\n" + "".join(f"{time_s},500\n" for time_s in logged_s))
    with pytest.raises(VdnetError, match=r"lie outside.*--offset auto"):
        read_reference(plain, recording)
    assert_allclose(read_reference(plain, recording, None, "auto").peak_s, log.peak_s, atol=0.1)


@pytest.mark.parametrize("drift", [-0.001, 0.0, 0.0006])
def test_an_hour_of_drift(drift):
    onset_s = uneven(3600)
    log = log_of(onset_s * (1 - drift) + 5000)
    fit = fit_offset(breathing(onset_s, 3600), log)
    assert not fit.unclear_because
    assert_allclose(fit.place(log).inspiration_s, onset_s, atol=0.35)


def test_a_short_recording_at_the_end_of_a_long_log():
    onset_s = uneven(7200)
    late_s = onset_s[onset_s > 6900] - 6900
    log = log_of(onset_s * 1.001)
    fit = fit_offset(breathing(late_s, 300), log)
    assert not fit.unclear_because
    assert_allclose(fit.place(log).inspiration_s[-len(late_s) :], late_s, atol=0.35)


def test_breaths_with_clipped_tops():
    onset_s = uneven(300)
    inflated = inside(np.arange(300 * FS) / FS, np.c_[onset_s + 0.5, onset_s + 2])
    fit = fit_offset(Recording(inflated.astype(float), FS), log_of(onset_s))
    assert not fit.unclear_because and abs(fit.offset_s) < 0.5


@pytest.mark.parametrize("logged", [slice(10, 30), slice(0, 9), slice(5, None)])
def test_a_steady_ventilator_is_not_guessed(logged):
    onset_s = np.arange(3.0, 295, 6)
    fit = fit_offset(breathing(onset_s, 300), log_of(onset_s[logged]))
    assert "fits nearly as well" in fit.unclear_because


def test_no_wrong_patient_is_accepted_and_most_right_ones_are():
    arrests = [logged_arrest(np.random.default_rng([1, number])) for number in range(11)]
    pairs = [(at, at - back) for at in range(10) for back in range(1, 6)]
    assert all(fit_offset(arrests[a].recording, arrests[b].log).unclear_because for a, b in pairs)
    fits = [(fit_offset(arrest.recording, arrest.log), arrest) for arrest in arrests]
    errors_s = [fit.offset_s - each.offset_s for fit, each in fits if not fit.unclear_because]
    assert len(errors_s) >= 8 and np.abs(errors_s).max() < 0.5


def test_what_cannot_be_fitted_says_why():
    onset_s = uneven(300)
    recording, log = breathing(onset_s, 300), log_of(onset_s)
    assert fit_offset(replace(recording, impedance=-recording.impedance), log).unclear_because
    assert "no usable impedance" in fit_offset(SILENT, log).unclear_because
    assert "fewer than 8" in fit_offset(recording, log_of(onset_s[:3])).unclear_because
    assert fit_offset(Recording([1.0, 2.0, 1.0], FS), log).unclear_because


def test_real_cpr(real_data):
    recording = vdnet.read(real_data / "zoll" / "arrest-excerpt.json.bz2")
    breaths = read_reference(real_data / "zoll" / "reference.csv", recording)
    rng, accepted = np.random.default_rng(0), []
    for span_s in pd.read_csv(real_data / "zoll" / "spans.csv")[["start_s", "end_s"]].to_numpy():
        kept = inside(breaths.peak_s, span_s) & (rng.random(len(breaths)) > 0.1)
        fit = fit_offset(recording, breaths.select(kept).shifted(-321.07))
        accepted.append(not fit.unclear_because)
        assert fit.unclear_because or abs(fit.offset_s - 321.07) < 0.5
    assert accepted == [True, True, False, True]  # The third is a ventilator at exactly 10/min.


@pytest.fixture(scope="module")
def paris(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flow") / "paris"
    write_paris_folder(folder, 2, seed=0, progress=False)
    return folder


def test_the_paris_folder_against_its_true_offsets(paris):
    dataset = pickle.loads(pickle.dumps(open_dataset(paris)))
    assert dataset.simulated and not dataset.credit
    known = open_dataset(paris / "true-offsets.csv")
    for case, true in zip(dataset.cases(), known.cases(), strict=True):
        assert (case.patient, case.recording.unit) == (true.patient, "ohm")
        assert_allclose(case.reference.peak_s, true.reference.peak_s, atol=0.6)
        assert (case.reference.expired_ml <= case.reference.inspired_ml).all()


def test_the_paris_folder_however_it_was_downloaded(paris, tmp_path):
    copy = shutil.copytree(paris / "data", tmp_path / "unzipped" / "Paris" / "data")
    (copy / "SIMULATED.txt").unlink()
    (copy / "Rhythm_analysis.csv").write_text("id;List of analysis (s)\n1;[12]\n")
    first = copy / "intervention_001"
    (first / "Impedance_signal.csv").rename(first / "impedance signal.CSV")
    (tmp_path / "download").mkdir()
    inner = shutil.make_archive(tmp_path / "download" / "data", "zip", copy.parent)
    outer = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "download")
    for data in (tmp_path / "unzipped", copy, inner, tmp_path / "download", outer):
        dataset = open_dataset(data)
        assert dataset.patients == ["intervention_001", "intervention_002"]
        assert "CC BY 4.0" in dataset.credit and not dataset.simulated
    log = copy / "intervention_002" / "Ventilation_volumes.csv"
    as_published = list(open_dataset(copy).cases())[1].reference
    log.write_text("\n".join(row.partition(";")[2] for row in log.read_text().splitlines()))
    (first / log.name).write_text("")
    with pytest.warns(VdnetWarning, match="Left out: .*intervention_001"):
        damaged, unnumbered = (case.reference for case in open_dataset(copy).cases())
    assert damaged.unaligned_because == "its log cannot be read"
    assert_allclose(unnumbered.peak_s, as_published.peak_s)
    (first / log.name).unlink()
    with pytest.warns(VdnetWarning, match="Left out: .*intervention_001"):
        assert open_dataset(copy).patients == ["intervention_002"]


def test_a_case_whose_clock_cannot_be_set_is_not_scored(paris, save):
    signal, log = "data/intervention_001/Impedance_signal.csv", "Ventilation_volumes.csv"
    row = f"1,{paris / signal},{paris / 'data/intervention_002' / log}"
    manifest = save(f"patient,recording,reference,offset_s\n{row},\n")
    case = next(open_dataset(manifest).cases())
    assert "fits nearly as well" in case.reference.unaligned_because and not len(case.reference)
    assert_allclose(case.reference.unscored_s, [[0, case.recording.end_s]])
    offset_s = pd.read_csv(paris / "true-offsets.csv").offset_s[1]
    assert len(next(open_dataset(manifest, offset_s=offset_s).cases()).reference)
    manifest = save(f"patient,recording,reference,offset_s\n{row},Auto\n")
    assert next(open_dataset(manifest, offset_s=offset_s).cases()).reference.unaligned_because


@pytest.mark.parametrize(
    ("reference", "cell", "option", "cause"),
    [
        ("a.csv", "", "soon", "must be 'auto' or a number"),
        ("a.csv", "", "nan", "must be 'auto' or a number"),
        ("a.csv", "soon", None, "line 2, column 'offset_s'"),
        ("capnogram", "3", None, "Use delay_s"),
        ("capnogram", "", "3", "delay_s in a manifest"),
    ],
)
def test_bad_offsets(save, reference, cell, option, cause):
    save("", "a.csv")
    manifest = save(f"patient,recording,reference,offset_s\n1,a.csv,{reference},{cell}\n")
    with pytest.raises(VdnetError, match=cause):
        open_dataset(manifest, offset_s=option)


def test_simulating_never_replaces_real_data(cli, tmp_path):
    words = ("simulate", "--cohort", "paris", "--patients", 1, "--out", tmp_path / "p")
    assert [cli(*words).status, cli(*words).status, cli(*words, "--overwrite").status] == [0, 2, 0]
    (tmp_path / "p" / "data" / "SIMULATED.txt").unlink()
    assert "holds another dataset" in cli(*words, "--overwrite").err
