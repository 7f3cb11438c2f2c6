import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vdnet.data.datasets.opening import open_dataset

TIME_S = np.arange(0, 80, 0.05)
ONSET_S = np.array([5, 9, 16, 21, 28, 55, 62, 66, 73])


@pytest.fixture
def case(tmp_path):
    """Breaths of 1 s, whose CO2 is 2 s late and lost from 35 to 50 s."""
    age_s = TIME_S[:, None] - ONSET_S
    impedance = np.exp(-(((age_s - 1) / 0.6) ** 2)).sum(axis=1)
    co2 = np.where(((age_s >= 2) & (age_s < 3)).any(axis=1), 0, 4.5)
    co2[(TIME_S >= 35) & (TIME_S < 50)] = np.nan
    for name, columns, header in (
        ("case.csv", [TIME_S, impedance, co2], "time_s,impedance,CO2 (kPa)"),
        ("co2.csv", [TIME_S, co2], "time_s,CO2 (kPa)"),
        ("tti.csv", [TIME_S, impedance], "time_s,impedance"),
    ):
        np.savetxt(tmp_path / name, np.transpose(columns), "%.4f", ",", header=header, comments="")
    return tmp_path / "case.csv"


def onsets_s(text):
    header, *rows = text.splitlines()
    assert header == "inspiration_s,expiration_s"
    return [float(row.split(",")[0]) for row in rows]


def test_the_reference_serves_a_manifest_with_its_unscored_stretches(cli, case):
    out, plot = case.with_name("breaths.csv"), case.with_name("check.pdf")
    assert cli("annotate", case, "--out", out, "--plot", plot).status == 0
    assert plot.read_bytes().startswith(b"%PDF")
    manifest = case.with_name("dataset.csv")
    manifest.write_text("patient,recording,reference\n1,case.csv,breaths.csv\n", encoding="utf-8")
    reference = next(open_dataset(manifest).cases()).reference
    assert_allclose(reference.inspiration_s, ONSET_S, atol=0.25)
    assert_allclose(reference.unscored_s[0], [32, 49], atol=0.25)
    assert (reference.origin, reference.from_detector) == ("capnogram", False)
    assert "--overwrite" in cli("annotate", case, "--out", out).err
    assert "is the input" in cli("annotate", case, "--out", case, "--overwrite").err


def test_co2_alone_will_do(cli, case):
    unknown = cli("annotate", case.with_name("co2.csv"))
    assert "--delay" in unknown.err
    assert_allclose(onsets_s(unknown.out), ONSET_S + 2, atol=0.1)
    given = cli("annotate", case.with_name("co2.csv"), "--delay", 2, "--rule", "paper")
    assert "Warning" not in given.err
    assert_allclose(onsets_s(given.out), ONSET_S, atol=0.06)


def test_a_file_without_co2(cli, case):
    outcome = cli("annotate", case.with_name("tti.csv"))
    assert (outcome.status, outcome.out) == (2, "")
    assert "--co2-channel" in outcome.err


def test_real_exports(cli, real_data):
    zoll = cli("annotate", real_data / "zoll" / "arrest-excerpt.json.bz2")
    assert "Warning" not in zoll.err
    assert float(re.search(r"delay (\S+) s", zoll.err)[1]) == pytest.approx(3.45, abs=0.3)
    lifepak = cli("annotate", real_data / "lifepak" / "LP15_Continuous_Waveform.xml.gz")
    assert lifepak.status == 2
    assert "CO2 channel 'CO2' is empty" in lifepak.err


def test_without_co2_the_editor_starts_from_the_detector(cli, case):
    out, page = case.with_name("breaths.csv"), case.with_name("edit.html")
    outcome = cli("annotate", case.with_name("tti.csv"), "--out", out, "--page", page)
    assert (outcome.status, "start as the detector's" in outcome.err) == (0, True)
    assert "origin (detector)" in out.read_text()
    assert not re.search(r"https?:|\s(src|href)=|url\(|@import", page.read_text(encoding="utf-8"))


def test_a_folder_becomes_a_dataset_and_keeps_its_corrections(cli, case, tmp_path):
    (tmp_path / "exports" / "7").mkdir(parents=True)
    for name, place in (("case.csv", "7/a.csv"), ("tti.csv", "b.csv"), ("co2.csv", "c.csv")):
        case.with_name(name).rename(tmp_path / "exports" / place)
    out = tmp_path / "labels"
    words = ("annotate", tmp_path / "exports", "--out", out, "--recursive", "--jobs", 1)
    outcome = cli(*words)
    assert (outcome.status, "c.csv has CO2 but no impedance" in outcome.err) == (2, True)
    origins = {c.patient: c.reference.origin for c in open_dataset(out).cases()}
    assert origins == {"7": "capnogram", "b": "detector"}
    assert sorted(path.name for path in out.glob("*.html")) == ["7-a.html", "b.html"]
    corrected = "peak_s,origin (detector + editor),unscored (none)\n6\n"
    (out / "b-breaths.csv").write_text(corrected)
    assert "it is kept" in cli(*words, "--overwrite").err
    assert (out / "b-breaths.csv").read_text() == corrected


def test_a_flow_log_is_put_on_the_recordings_clock(cli, tmp_path):
    assert cli("simulate", "--cohort", "paris", "--patients", 2, "--out", tmp_path).status == 0
    right, other = pd.read_csv(tmp_path / "true-offsets.csv").itertuples()
    words = ("annotate", tmp_path / right.recording, "--reference")
    given = cli(*words, tmp_path / right.reference, "--offset", right.offset_s)
    fitted = cli(*words, tmp_path / right.reference)
    given, fitted = (pd.read_csv(io.StringIO(outcome.out)) for outcome in (given, fitted))
    assert len(given) > 10
    assert_allclose(fitted.inspiration_s, given.inspiration_s, atol=0.5)
    assert fitted.expired_ml.equals(given.expired_ml)

    refused = cli(*words, tmp_path / other.reference, "--plot", tmp_path / "fit.svg")
    assert (refused.status, refused.out, "--offset" in refused.err) == (2, "", True)
    assert (tmp_path / "fit.svg").is_file()
