import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.resources import shipped_folder


def impedance():
    """From 1000 s: compressions at 120/min that pause from 1040 to 1046 s, with a gap at 1080 s."""
    time_s = np.arange(0, 120, 0.02)
    swing = 2 * np.sin(2 * np.pi * time_s) ** 2 * ((time_s < 40) | (time_s > 46))
    noise = np.random.default_rng(0).normal(0, 0.02, len(time_s))
    values = 90 + swing + np.sin(np.pi * (time_s - 4) / 6) ** 6 + noise
    values[(time_s >= 80) & (time_s < 88)] = np.nan
    return pd.DataFrame({"time_s": 1000 + time_s, "impedance": values})


@pytest.fixture
def case(tmp_path):
    (tmp_path / "in").mkdir()
    impedance().to_csv(tmp_path / "in" / "case.csv", index=False)
    return tmp_path / "in" / "case.csv"


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def timeline_of(page):
    return json.loads(re.search(r'application/json">(.*?)</script>', page, re.S)[1])


def test_one_file(cli, case, tmp_path):
    result = cli("review", case, "--out", tmp_path / "out")
    assert result.status == 0
    assert "Compression rate: 120/min" in result.out
    summary = summary_of(tmp_path / "out")
    assert summary["compression_rate_per_min"] == pytest.approx(120, abs=1)
    assert summary["compression_fraction"] == pytest.approx(105 / 112, abs=0.02)
    assert summary["ventilation_rate_per_min"] == pytest.approx(10, abs=1.5)
    (pause,) = pd.read_csv(tmp_path / "out" / "pauses.csv").itertuples()
    assert (pause.start_s, pause.end_s) == pytest.approx((1039.75, 1046.25), abs=0.1)
    assert (pause.kind, pause.breaths) == ("ventilation", 1)
    assert len(pd.read_csv(tmp_path / "out" / "compressions.csv").time_s) == summary["compressions"]
    assert pd.read_csv(tmp_path / "out" / "unknown.csv").values.tolist() == [
        [1080, 1088, "unusable"]
    ]


def test_the_emd_detector_can_be_chosen(cli, case, tmp_path):
    cli("review", case, "--out", tmp_path / "out", "--compressions", "emd")
    summary = summary_of(tmp_path / "out")
    assert summary["compression_detector"] == "emd"
    assert summary["compression_rate_per_min"] == pytest.approx(120, abs=1)


@pytest.mark.filterwarnings("ignore:.*unusable")
def test_start_and_end_only_select(cli, case, tmp_path):
    cli("review", case, "--out", tmp_path / "part", "--start", 1050, "--end", 1075)
    whole = vdnet.review(case)
    for name, column, times_s in (
        ("compressions", "time_s", whole.compressions_s),
        ("ventilations", "peak_s", whole.ventilations.peak_s),
    ):
        written_s = pd.read_csv(tmp_path / "part" / f"{name}.csv")[column]
        np.testing.assert_allclose(written_s, times_s[(times_s > 1050) & (times_s < 1075)], 0, 1e-3)
    summary = summary_of(tmp_path / "part")
    assert (summary["usable_s"], summary["pauses"]) == (25, 0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--start", 0, "--end", 60], "runs from 1000.0 to 1120.0 s"),
        (["--start", 1060, "--end", 1050], "--start the earlier"),
        (["--start", "nan"], "numbers of seconds"),
        (["--exclude", "1050"], "805-2208"),
        (["--exclude", "1050-1040"], "after its start"),
        (["--exclude", "0-2000"], "under 3 s to review"),
        (["--end", "17:75"], "no time"),
        (["--reference", "capnogram"], "CO2 channel is missing"),
        (["--hyperventilation", 0], "positive"),
        (["--compressions", "forrest"], "Did you mean 'forest'"),
        (["--pause-model", shipped_folder("checkpoints") / "ventilations.onnx"], "not pauses"),
        (["--compressions", "emd", "--pause-model", "mine.onnx"], "Leave out --pause-model"),
    ],
)
def test_bad_options_write_nothing(cli, case, tmp_path, words, message):
    result = cli("review", case, "--out", tmp_path / "out", *words)
    assert (result.status, message in result.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_nothing_is_replaced_unasked(cli, case):
    assert "--overwrite" in cli("review", case, "--out", case.parent).err
    assert cli("review", case, "--out", case.parent, "--overwrite").status == 0


def test_a_folder_goes_on_past_a_bad_file(cli, case, tmp_path):
    (case.parent / "broken.json").write_text('{"ZOLL": [', encoding="utf-8")
    impedance().to_csv(case.with_suffix(".tsv"), sep="\t", index=False)
    result = cli("review", case.parent, "--out", tmp_path / "out", "--jobs", 1)
    assert (result.status, "broken.json" in result.err) == (2, True)
    rows = pd.read_csv(tmp_path / "out" / "cases.csv")
    assert rows.recording.tolist() == ["broken.json", "case.csv", "case.tsv"]
    assert rows.error.notna().tolist() == rows.compressions.isna().tolist() == [True, False, False]
    assert len({path for path in rows.report[1:] if (tmp_path / "out" / path).is_file()}) == 2


def test_exclusions_and_corrected_breaths(cli, case, tmp_path, save):
    breaths = save("peak_s,unscored (1100 to 1120)\n1005\n1015\n1025\n1055\n1110\n", "b.csv")
    words = ("--exclude", "1020-1030", "--exclude", "17:30-17:40", "--reference", breaths)
    assert cli("review", case, "--out", tmp_path / "out", *words).status == 0
    summary = summary_of(tmp_path / "out")
    assert (summary["excluded_s"], summary["usable_s"], summary["cannot_tell_s"]) == (20, 92, 20)
    assert summary["ventilation_rate_per_min"] == pytest.approx(2 * 60 / 72, abs=1e-3)
    assert summary["compressions"] == pytest.approx(2 * 86, abs=2)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert [look for *_, look in timeline_of(page)["pauses"]] == ["empty"]
    assert "17:19.8" in page


@pytest.mark.filterwarnings("ignore:.*unusable")
def test_a_reference_that_covers_only_a_part_is_pointed_out(case):
    with pytest.warns(vdnet.VdnetWarning, match="never labelled"):
        vdnet.review(case, reference=vdnet.Reference(np.array([1001.0, 1007])))


def test_a_manifest_leaves_out_what_it_does_not_list(cli, case, tmp_path, save):
    shutil.copy(case, case.with_name("other.csv"))
    rows = "case.csv,,1030,\ncase.csv,17:30,,1100-1105\nother.csv,,,1010-1020; 1030 - 1035\n"
    manifest = save("recording,start_s,end_s,exclude\n" + rows, "in/dataset.csv")
    for data in (manifest, case.parent):
        assert (
            cli("review", data, "--out", tmp_path / "out", "--overwrite", "--jobs", 1).status == 0
        )
        assert pd.read_csv(tmp_path / "out" / "cases.csv").excluded_s.tolist() == [25, 15]
    save("recording,exclude\ncase.csv,soon\n", "in/dataset.csv")
    assert "line 2" in cli("review", manifest, "--out", tmp_path / "bad").err


@pytest.mark.parametrize(
    ("table", "meant"),
    [
        ("recording,excluded_s\ncase.csv,1010-1020", "exclude"),
        ("recording,exclude,arway_s\ncase.csv,,1050", "airway_s"),
        ("recording,exclude,refrence\ncase.csv,,capnogram", "reference"),
    ],
)
def test_a_column_that_is_nearly_a_known_one_is_refused(cli, case, tmp_path, save, table, meant):
    for data in (save(table, "in/dataset.csv"), case.parent):
        result = cli("review", data, "--out", tmp_path / "out")
        assert (result.status, f"'{meant}'" in result.err) == (2, True)


def test_a_manifest_needs_only_recordings_and_its_offset_is_used(cli, case, tmp_path, save):
    save("peak_s,annotator\n5,ann\n6,bo\n15,ann\n16,bo\n", "in/b.csv")
    table = "recording,reference,offset_s,reference_group,site\ncase.csv,b.csv,1000,bo,north\n"
    for text in ("recording\ncase.csv\n", table):
        words = ("--out", tmp_path / "out", "--overwrite")
        assert "Reviewed 1 of 1" in cli("review", save(text, "in/list.csv"), *words).out
    assert pd.read_csv(tmp_path / "out/case/ventilations.csv").peak_s.tolist() == [1006, 1016]


def test_a_recording_that_names_its_patient_is_no_manifest(cli, case, tmp_path):
    case.write_text("Patient,Recording\n" + case.read_text())
    assert "Compression rate" in cli("review", case, "--out", tmp_path / "out").out


def test_subfolders(cli, case, tmp_path):
    for name in ("7", "8"):
        (tmp_path / "all" / name).mkdir(parents=True)
        shutil.copy(case, tmp_path / "all" / name)
    words = ("review", tmp_path / "all", "--out", tmp_path / "out", "--jobs", 1)
    assert "--recursive" in cli(*words).err
    assert cli(*words, "--recursive").status == 0
    rows = pd.read_csv(tmp_path / "out" / "cases.csv")
    assert rows.recording.tolist() == ["7/case.csv", "8/case.csv"]
    assert all((tmp_path / "out" / path).is_file() for path in rows.report)
    assert {"idris_half_ventilated", "wang_hypoventilation_min"} <= set(rows)


def test_overwrite_removes_the_reviews_of_cases_that_are_gone_and_nothing_else(cli, case, save):
    out = case.parent.with_name("out")
    for name in ("=ward/gone.csv", "noted.csv", "spoilt.csv"):
        save(case.read_text(), f"in/{name}")
    words = ("review", case.parent, "--out", out, "--jobs", 1, "--recursive", "--overwrite")
    assert cli(*words, "--end", 1010).status == 0
    mine = [save("", "out/noted/notes.txt"), save("", "out/mine/report.html")]
    outside = save("", "outside/report.html")
    with (out / "cases.csv").open("a") as table:
        before = list(pd.read_csv(out / "cases.csv")).index("report")
        table.write("," * before + "../outside/report.html\n")
    shutil.rmtree(case.with_name("=ward"))
    case.with_name("noted.csv").unlink()
    save("time_s,impedance\n1,x\n", "in/spoilt.csv")
    cli(*words, "--end", 1010)
    assert sorted(path.name for path in out.iterdir()) == ["case", "cases.csv", "mine", "noted"]
    assert [*out.glob("noted/*"), *out.glob("mine/*")] == mine and outside.exists()


def test_the_airway_is_on_the_timeline(cli, case, tmp_path):
    cli("review", case, "--out", tmp_path / "out", "--airway", "17:30")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert timeline_of(page)["airway"] == 1050 and "airway was placed at 17:30" in page


@pytest.mark.filterwarnings("ignore:.*unusable")
@pytest.mark.parametrize("lost_s", [(47.7, 60), (20, 38.2)])
def test_a_few_compressions_beside_a_gap_are_no_pause(lost_s):
    time_s, ohm = (impedance() - [1000, 0]).to_numpy().T.copy()
    ohm[(time_s >= lost_s[0]) & (time_s < lost_s[1])] = np.nan
    pauses = vdnet.review(vdnet.Recording(ohm, 50)).pauses
    assert len(pauses) == 1 and 39.5 < pauses.start_s[0] < pauses.end_s[0] < 46.5


def test_an_input_is_never_replaced(cli, case, save):
    breaths = save("peak_s\n1005\n", "in/ventilations.csv")
    result = cli("review", case, "--out", case.parent, "--reference", breaths, "--overwrite")
    assert (result.status, breaths.read_text()) == (2, "peak_s\n1005\n")


def test_the_page_escapes_names_shows_co2_and_loads_nothing(tmp_path):
    simulated = next(simulated_cohort("mixed", 1, 3, co2=True).cases()).recording
    vdnet.review(replace(simulated, name="<b>A&B</b>"), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;A&amp;B" in page
    assert "<b>" not in page
    assert not re.search(r"https?:|\s(src|href)=|url\(|@import", page)
    assert timeline_of(page)["co2"]["values"]


def test_a_dead_signal_tells_nothing(tmp_path):
    with pytest.warns(vdnet.VdnetWarning, match="no usable signal"):
        vdnet.review(vdnet.Recording(np.zeros(6000), 50), tmp_path)
    summary = summary_of(tmp_path)
    assert summary["compression_fraction"] is summary["longest_without_breath_s"] is None


def test_no_training_library_is_imported(case, tmp_path):
    code = (
        "import sys, vdnet; vdnet.review(*sys.argv[1:]);"
        "print(sorted({'torch', 'sklearn', 'pytorch_lightning'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", code, case, tmp_path / "out"]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "[]"


def test_the_page_of_a_long_recording_is_small(cli, real_data, tmp_path):
    cli("review", real_data / "lifepak" / "LP15_Continuous_Waveform.xml.gz", "--out", tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10e6
    timeline = timeline_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert any(start_s < 7553 < end_s for start_s, end_s in timeline["unusable"])
    assert not any(start_s < 7553 < end_s for start_s, end_s, _ in timeline["pauses"])
