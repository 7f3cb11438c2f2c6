import csv
import re
import shutil
from xml.etree import ElementTree

import pandas as pd
import pytest

import vdnet
from vdnet.harness.report.wording import verdict

NAMES = ["<script>alert(1)</script>", "=1+1", "007", "$a_{$"]
MODELS = {"forest": {"trees": 10}, "lowpass": {}, "risdal-mlp": {"epochs": 30}}


@pytest.fixture(scope="module")
def run(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = shutil.copytree(cohort, folder / "secret-place")
    manifest = pd.read_csv(data / "dataset.csv")
    manifest["patient"] = [NAMES[n % 4] for n in pd.factorize(manifest["patient"])[0]]
    manifest["@site"] = manifest["patient"]
    manifest.to_csv(data / "dataset.csv", index=False)
    return vdnet.benchmark(data, models=MODELS, folds=2, jobs=1, out=folder / "run")


def test_the_page_is_whole_in_order_and_offline(run):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    parts = [verdict(run.summary), "<table", "Per-patient F1", "Paired differences", "Subgroups"]
    parts += ["Precision and recall", "Calibration", "Bland-Altman", "Learning curves"]
    places = [page.index(part) for part in (*parts, "worst errors", "Methods", "2 patient-wise")]
    assert places == sorted(places)
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    for path in run.out.glob("figures/*.svg"):
        assert "Simulated data" in "".join(ElementTree.parse(path).getroot().itertext())
    assert len(list(run.out.glob("figures/*.svg"))) == page.count("<img") == 10


def test_names_stay_text_in_the_page_and_in_every_table(run):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "Patient &lt;script&gt;alert(1)&lt;/script&gt;" in page
    cells = set()
    for path in run.out.rglob("*.csv"):
        with path.open(encoding="utf-8", newline="") as file:
            cells |= {cell for row in csv.reader(file) for cell in row}
    assert {"'=1+1", "007", "'@site"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def test_rate_feedback_is_what_the_table_of_windows_gives(run):
    rates = pd.read_csv(run.out / "tables/rates.csv").query("model == 'forest'")
    error = rates["rate_per_min"] - rates["reference_per_min"]
    limits = run.summary["models"]["forest"]["rate_feedback"]["limits_of_agreement_90"]
    assert list(limits.values()) == pytest.approx(error.quantile([0.05, 0.95]).tolist())
    assert error.abs().median() < 1 and len(rates) > 200


def test_models_that_cannot_be_told_apart_are_said_to_be(run):
    assert "cannot be told apart" in verdict(run.summary)  # Four patients can never show more.
    assert "too small for any verdict: comparing 3 models takes at least 7" in verdict(run.summary)


def test_the_page_speaks_plainly(run):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    text = re.sub(r"<[^>]*>", "", page)
    assert "over repeats" not in text and "IDR" not in text and "in bag fraction" not in text
    assert "random forest of 10 trees" in text and "with epochs set to 30" in text
    assert "PPV: positive predictive value" in text
    models = {
        "cnn": {"f1": 0.95, "against_baseline": {"verdict": "better"}},
        "forest": {"f1": 0.9},
        "emd": {"f1": 0.7, "against_baseline": {"verdict": "worse"}},
    }
    clear = {"best": "cnn", "baseline": "forest", "level_with_best": [], "too_few_patients": False}
    assert verdict(run.summary | clear | {"models": models}) == (
        "cnn beats forest and emd on simulated data, with an F1 of 0.950. forest beats emd."
    )


def test_each_episode_has_its_counted_rate(run):
    episodes = pd.read_csv(run.out / "tables/episodes.csv").query("model == 'forest'")
    counts = pd.read_csv(run.out / "tables/intervals.csv")
    breathing = episodes.merge(counts).query("tp > 0")
    minutes = (breathing["tp"] + breathing["fn"]) / breathing["reference_per_min"]
    detected = (breathing["tp"] + breathing["fp"]).tolist()
    assert (breathing["rate_per_min"] * minutes).tolist() == pytest.approx(detected, abs=2)
    error = (episodes["rate_per_min"] - episodes["reference_per_min"]).abs()
    figures = run.summary["models"]["forest"]["episode_rate"]
    assert figures["mean_error_per_min"] == pytest.approx(error.mean()) and len(breathing) > 3


def test_a_notebook_gets_tables_and_pictures(run, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert "\x1b" not in repr(run)
    page = run._repr_html_()
    rows = [table.count("<tr") for table in page.split("<table")[1:]]
    # The main table, the comparisons with the best, the intervals, and the phases.
    assert verdict(run.summary) in page and rows == [5, 2, 4, 4]
    assert run.plot("calibration")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(vdnet.VdnetError, match="nothing to draw"):
        run.plot("training-patients")
    recording = vdnet.Recording(range(9000), 100, name="a", unit="ohm")
    assert repr(recording) == "<Recording 'a': 0 to 90 s at 100 Hz, in ohm>"
    reference = vdnet.Reference(recording.impedance, origin="<b>")
    assert len(repr(reference)) < 80 and "<b>" not in reference._repr_html_()
