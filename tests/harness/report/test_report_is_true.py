"""The report says what ran, shows what its headline rests on, and its counts add up."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import vdnet
from vdnet.harness.config import load_config
from vdnet.harness.report import breakdown, wording
from vdnet.harness.report.methods import methods
from vdnet.harness.report.page import as_html
from vdnet.harness.report.terminal import as_text
from vdnet.harness.run_folder import read_summary

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")
FIXTURES = Path(__file__).parents[2] / "fixtures"
MODELS = {
    "lowpass": {},
    "emd": {"amplitude_factors": [0.45]},
    "forest-2020": {"trees": 3, "keep_features": 13},
    "unet": {"min_steps": 2, "epochs": 0.01, "width": 4},
    "shipped": {},
    "neighbours": {"class": "sklearn.neighbors.KNeighborsClassifier"},
    "forest": {"trees": 3, "threshold": {"ppv": 1.0}},
}


def first_minutes(case):
    whole = case.recording
    recording = replace(whole, impedance=whole.impedance[: round(120 * whole.fs)])
    reference = case.reference.select(case.reference.peak_s < recording.end_s)
    return replace(case, recording=recording, reference=reference, start_s=None, end_s=None)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    cases = [first_minutes(case) for case in vdnet.simulated_cases(4, cohort="mixed", seed=1)]
    out = tmp_path_factory.mktemp("true") / "run"
    return vdnet.benchmark(cases, models=MODELS, folds=2, jobs=1, progress=False, out=out)


def methods_of(run, *names):
    """The methods of the run, had it had only these models."""
    config = load_config(models={name: MODELS[name] for name in names}, folds=2)
    models = {name: dict(run.summary["models"][name]) for name in names}
    for model in models.values():
        model.pop("against_baseline", None)
    return " ".join(methods(run.summary | {"models": models}, config, config.frontend))


def table_after(run, heading):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    table = page[page.index(heading) :].partition("</table>")[0]
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in table.split("<tr")]
    return [row for row in rows if row]


@pytest.mark.parametrize(
    ("name", "said", "not_said"),
    [
        ("lowpass", ["Nothing was fitted"], "least-mean|candidate|validation|Platt|weigh|fold"),
        ("emd", ["2 patient-wise folds"], "least-mean|candidate|validation p|Platt|weigh"),
        ("forest-2020", ["50 Hz", "fixed 100/min", "weighed the same"], "Platt|served|25 Hz"),
        ("unet", ["AdamW", "cosine", "served for validation"], "least-mean|fitted again"),
        ("shipped", ["SHA-256", "Nothing was fitted"], "Platt|weigh|served|fold"),
        ("neighbours", ["took no weights", "fitted again"], "weighed the same|AdamW"),
        ("forest", ["mean PPV of at least 1,", "weighed the same"], "higher F1|AdamW"),
    ],
)
def test_the_methods_of_one_model_have_its_steps_and_no_others(run, name, said, not_said):
    text = methods_of(run, name)
    assert [words for words in said if words not in text] == []
    assert re.findall(not_said, text) == []


def test_a_front_end_that_no_model_used_is_not_described(run):
    text = methods_of(run, "unet", "forest-2020")
    assert "For forest-2020, the signal was resampled to 50 Hz" in text and "25 Hz" not in text
    models = {name: run.summary["models"][name] for name in ("unet", "forest-2020")}
    _, rows = wording.comparison_table(run.summary | {"models": models})
    assert [row[0] for row in rows] == ["unet", "forest-2020"]


def test_every_pair_in_the_headline_has_its_test_on_the_page(run):
    summary = run.summary
    best, baseline = summary["best"], summary["baseline"]
    assert best != baseline
    shown = {row[0]: row for row in table_after(run, f"Against {best}")}
    assert set(shown) == set(MODELS) - {best, baseline}
    for name, (_, difference, _, verdict) in shown.items():
        expected = summary["models"][name]["f1"] - summary["models"][best]["f1"]
        assert float(difference.split()[0]) == pytest.approx(expected, abs=6e-4)
        assert (verdict == "cannot tell") == (name in summary["level_with_best"])
    assert f"Against {best}" in repr(run) and f"Against {best}" in run._repr_html_()


def test_the_rate_table_accounts_for_every_reading_and_every_model(run):
    rates = pd.read_csv(run.out / "tables/rates.csv")
    rows = {name: cells for name, *cells in table_after(run, "<h2>Rate feedback")}
    assert set(rows) == set(MODELS) and "no readings" in rows.pop("emd")[1]
    given, apnoea = rates["rate_per_min"].notna(), rates["reference_per_min"] == 0
    parts = [given & ~apnoea, given & apnoea, ~given & ~apnoea, ~given & apnoea]
    assert all(part.any() for part in parts)
    for name, cells in rows.items():
        own = rates["model"] == name
        assert list(map(int, cells[:5])) == [own.sum(), *((own & part).sum() for part in parts)]
    assert "plain number of reference breaths" in methods_of(run, "lowpass")


def test_the_papers_table_is_the_same_in_the_folder_and_on_the_page(run):
    table = pd.read_csv(run.out / "tables/paper.csv", dtype=str)
    data = f"4 simulated patients, {run.summary['ventilations']} breaths"
    assert table.iloc[:, 1:].to_numpy().tolist() == table_after(run, "A table for a paper")
    assert set(table["Data"]) == {f"Cross-validation: {data}"}
    counts = run.patients
    ppv = (counts["tp"] / (counts["tp"] + counts["fp"]))[counts["model"] == "lowpass"].mean()
    cell = table.set_index("Model").loc["lowpass", "PPV (95% CI)"]
    mean, low, high = map(float, re.findall(r"[\d.]+", cell))
    assert low < mean == round(ppv, 3) < high
    header, rows = breakdown.paper_table(run.summary | {"external": run.summary})
    assert [row[0] for row in rows[len(MODELS) :]] == [f"External test: {data}"] * len(MODELS)
    assert header == list(table)


def test_the_trade_starts_at_the_candidates_and_marks_the_point_and_the_wish(run):
    lines = run.plot("precision-recall").axes[0].get_lines()
    (at,) = [at for at, line in enumerate(lines) if line.get_label() == "forest"]
    curve, point, wish = lines[at - 1 : at + 2]
    model, candidates = run.summary["models"]["forest"], run.summary["candidates"]
    assert curve.get_xydata()[0] == pytest.approx([candidates["se"], candidates["ppv"]])
    assert point.get_xydata()[0] == pytest.approx([model["se"], model["ppv"]])
    assert list(wish.get_ydata()) == [1, 1]


def test_a_missed_wish_and_missing_weights_are_said_under_the_table(run):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    for text in (page, " ".join(repr(run).split())):
        assert "forest falls short of the wished PPV of 1" in text
        assert "neighbours: KNeighborsClassifier took no patient weights" in text
    forest = run.summary["models"]["forest"]
    wish = {"score": "se", "least": 0.01, "fits": 5, "met": 3}
    (line,) = wording.warnings(run.summary | {"models": {"forest": forest | {"wish": wish}}})
    assert "in 2 of 5 fits, no threshold gave the wished Se of 0.01" in line


def test_a_live_evaluation_gives_the_delay_and_unlabelled_time_is_not_unusable(
    make_signal, tmp_path
):
    peak_s = [3.0 + 6 * breath for breath in range(20)]
    reference = vdnet.Reference(peak_s, unscored_s=[[0, 12]])
    case = vdnet.Case("a", vdnet.Recording(make_signal(120, fs=25), 25), reference)
    result = vdnet.evaluate([case], live=True, out=tmp_path, jobs=1, progress=False)
    delay_s = pd.read_csv(tmp_path / "tables/events.csv")["delay_s"].dropna()
    (model,) = result.summary["models"].values()
    assert list(model["delay_s"].values()) == pytest.approx(delay_s.quantile([0.5, 0.95]).tolist())
    for text in (" ".join(repr(result).split()), (tmp_path / "report.html").read_text("utf-8")):
        assert f"a median of {delay_s.median():.2f} s after their peaks" in text
        assert "not looked at or marked as unscored: 2" in text and "unusable time" not in text


@pytest.mark.parametrize("folder", ["format-1/run", "run-0.2.0", "run-0.3.0"])
def test_the_summaries_of_earlier_releases_can_be_shown(folder):
    summary = read_summary(FIXTURES / folder)
    f1 = f"{summary['models'][summary['best']]['f1']:.3f}"
    assert f1 in as_text(summary) and f1 in as_html(summary)
