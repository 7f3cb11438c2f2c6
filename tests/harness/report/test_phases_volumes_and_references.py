"""Scores by phase and by volume, and what a report says of its detector and its references."""

import hashlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.dataset import Agreement, Case
from vdnet.harness.cases import phases
from vdnet.harness.scoring.metrics import Phases, phase_counts, volume_counts
from vdnet.harness.study import DataRef
from vdnet.harness.summary import _errors_in_better_half
from vdnet.recording import Reference
from vdnet.resources import detector_path

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")
QUIET = {"jobs": 1, "progress": False}
NOTHING_SCORED = np.array([[-np.inf, np.inf]])


@pytest.fixture(scope="module")
def logged(resuscitation):
    """A case with 25 breaths, and a log that adds two which leaked out and misses one."""
    recording, compressions_s = resuscitation()
    peak_s = np.sort(np.r_[np.setdiff1d(np.arange(3.0, 150, 6), [105]), 48, 84])
    expired_ml = np.where(np.isin(peak_s, [48, 84]), 0, 450.0)
    expired_ml[peak_s == 21], expired_ml[peak_s == 27] = 80, np.nan
    reference = Reference(peak_s, peak_s - 1, origin="flow log", expired_ml=expired_ml)
    return Case("a", recording, reference, compressions_s=compressions_s)


def text_of(result):
    page = (result.out / "report.html").read_text(encoding="utf-8")
    return re.sub(r"\s+", " ", re.sub(r"<[^>]*>", " ", page))


def with_reference(case, **changes):
    return replace(case, reference=replace(case.reference, **changes))


def test_a_hit_counts_in_the_phase_of_its_true_breath():
    split = Phases(np.array([[0.0, 10.0]]), np.array([[30.0, 40.0]]), labelled=True)
    reference = Reference(np.array([5.0, 9.8, 15.0, 35.0]))
    counts = list(phase_counts(np.array([10.3, 15.0, 20.0]), reference, split))
    assert counts == [("compressions", 1, 0, 1), ("pauses", 1, 1, 0), ("unclear", 0, 0, 1)]


def test_a_volume_on_an_edge_is_in_the_range_above():
    reference = Reference(np.arange(4.0) * 5, expired_ml=np.array([99.5, 100, 600, np.nan]))
    assert list(volume_counts(np.array([5.0, 15.0]), reference)) == [
        ("under 100", 0, 1),
        ("100 to 249", 1, 0),
        ("600 or more", 0, 1),
        ("not measured", 1, 0),
    ]


def test_evaluate_splits_its_scores_and_can_be_cited(logged, tmp_path):
    result = vdnet.evaluate([logged], "shipped", out=tmp_path, **QUIET)
    assert result.patients[["tp", "fp", "fn"]].values.tolist() == [[24, 1, 2]]
    counts = pd.read_csv(tmp_path / "tables/phases.csv").set_index("phase")[["tp", "fp", "fn"]]
    # The pauses hold the breaths at 3, 33, 75, 81, 87 and 147 s, and the leak at 84 s.
    assert counts.T.to_dict("list") == {"compressions": [18, 1, 1], "pauses": [6, 0, 1]}
    assert result.by_phase["se"].tolist() == pytest.approx([18 / 19, 6 / 7])
    by_volume = result.by_volume.set_index("volume_ml")
    assert by_volume["breaths"].to_dict() == {"under 100": 3, "400 to 599": 22, "not measured": 1}
    assert by_volume["se"].tolist() == pytest.approx([1 / 3, 1, 1])
    digest = hashlib.sha256(detector_path("shipped").read_bytes()).hexdigest()[:12]
    for text in (repr(result), text_of(result)):
        assert f"ventilations.onnx (SHA-256 {digest})" in text and "1 patient," in text
        assert "that the dataset gives" in " ".join(text.split()) and "400 to 599" in text
        assert not re.search(r"\bcnn\b|Verdict|ΔF1|Train\b|1 patients", text)
    assert "taken from a flow monitor" in text_of(result)
    assert "Flow log" in (tmp_path / "figures/errors-1.svg").read_text(encoding="utf-8")
    assert result.best == "cnn" and result.summary["models"]["cnn"]["f1"] == pytest.approx(48 / 51)


def test_small_breaths_are_neither_found_nor_missed_nor_false(logged):
    result = vdnet.evaluate([logged], min_volume_ml=100, **QUIET)
    assert result.patients[["tp", "fp", "fn"]].values.tolist() == [[23, 1, 0]]
    assert "breaths under 100 mL, not scored: 3" in " ".join(repr(result).split())
    assert result.summary["data"]["unscored_ventilations"] == 0
    with pytest.warns(vdnet.VdnetWarning, match="No reference has volumes"):
        vdnet.evaluate([with_reference(logged, expired_ml=None)], min_volume_ml=100, **QUIET)
    for bad in (-1, float("nan"), "100"):
        with pytest.raises(vdnet.VdnetError, match="--min-volume"):
            vdnet.evaluate([logged], min_volume_ml=bad)


def test_unlabelled_compressions_are_detected_once_for_a_run_folder(tmp_path, monkeypatch):
    cases = list(simulated_cohort("mixed", 3, seed=1).cases())
    options = {"models": ["lowpass"], "folds": 2, "settings": {"rate_feedback": False}, **QUIET}
    labelled = vdnet.benchmark(cases, **options)
    unlabelled = [replace(case, compressions_s=None) for case in cases]
    detected = vdnet.benchmark(unlabelled, out=tmp_path, **options)
    assert detected.summary["compressions_from"] == {"dataset": 0, "detector": 3}
    assert "The compressions were detected" in text_of(detected)
    breaths = [result.by_phase.set_index("phase")["breaths"] for result in (labelled, detected)]
    assert (breaths[0] - breaths[1]).abs().max() <= 0.03 * breaths[0].sum()
    monkeypatch.setattr(phases, "_detector", lambda: pytest.fail("detected again"))
    assert vdnet.benchmark(unlabelled, out=tmp_path, **options).by_phase.equals(detected.by_phase)


def test_cases_with_no_clock_or_no_labels_are_named_apart(logged, tmp_path):
    empty = Reference(np.empty(0), unscored_s=NOTHING_SCORED)
    no_clock = Case("b", logged.recording, replace(empty, unaligned_because="two offsets fit"))
    no_labels = Case("c", logged.recording, replace(empty, origin="blind"))
    result = vdnet.evaluate([logged, no_clock, no_labels], out=tmp_path, **QUIET)
    assert (result.summary["left_out"], result.summary["unlabelled"]) == ([], ["c"])
    text = text_of(result)
    assert "1 recording, of b. These may be the hard ones" in text and "two offsets fit" in text
    with pytest.raises(vdnet.VdnetError, match=r"two offsets fit.*--offset"):
        vdnet.evaluate([no_clock], **QUIET)
    with pytest.raises(vdnet.VdnetError, match="is labelled yet"):
        vdnet.evaluate([no_labels], **QUIET)


def test_assisted_labels_and_the_annotators_agreement_are_reported(logged, tmp_path, monkeypatch):
    case = with_reference(logged, origin="capnogram + assisted + settled")
    dataset = replace(DataRef([case]).open(), agreement=Agreement(3, 0.961, 0.12, unsettled=1))
    monkeypatch.setattr(DataRef, "open", lambda *_: dataset)
    result = vdnet.evaluate([case], out=tmp_path, **QUIET)
    for text in (" ".join(repr(result).split()), text_of(result)):
        assert "1 of 1 patient were assisted" in text and "1 unsettled disagreement." in text
        assert "agreed with an F1 of 0.961" in text and "0.12 s apart" in text
    assert "in the capnogram, then labelled with a detector" in text_of(result)


@pytest.mark.parametrize(("origin", "drafted"), [("capnogram + blind", True), ("blind", False)])
def test_a_shared_draft_is_said_to_inflate_agreement(
    origin, drafted, logged, cli, tmp_path, monkeypatch
):
    case = with_reference(logged, origin=origin)
    dataset = replace(DataRef([case]).open(), agreement=Agreement(1, 0.99, 0.01, unsettled=0))
    monkeypatch.setattr(DataRef, "open", lambda *_: dataset)
    monkeypatch.setattr("vdnet.data.datasets.opening.open_dataset", lambda *_: dataset)
    result = vdnet.evaluate([case], out=tmp_path, **QUIET)
    for text in (" ".join(repr(result).split()), text_of(result), cli("info", tmp_path).out):
        assert "0.990" in text
        assert ("same automatic draft, this inflates their agreement" in text) == drafted


def test_the_worst_errors_show_the_co2(tmp_path):
    case = next(simulated_cohort("paper", 1, seed=0, co2=True).cases())
    wrong = replace(case, reference=case.reference.select(np.arange(len(case.reference)) != 5))
    vdnet.evaluate([wrong], out=tmp_path, **QUIET)
    assert "CO2" in (tmp_path / "figures/errors-1.svg").read_text(encoding="utf-8")


def test_a_review_names_its_models(logged, tmp_path):
    summary = vdnet.review(logged.recording, tmp_path, model="shipped").summary()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for key, name in (("detector", "ventilations"), ("pause_model", "pauses")):
        assert re.fullmatch(rf"{name}\.onnx \(SHA-256 [0-9a-f]{{12}}\)", summary[key])
        assert summary[key] in page


def test_minutes_of_equal_quality_share_their_errors():
    minutes = pd.DataFrame({"quality": [0.25, 0.25, 0.25, 0.1], "errors": [6, 0, 3, 3]})
    assert _errors_in_better_half(minutes) == 0.5


def test_unscored_minutes_do_not_pass_for_minutes_without_errors(logged, tmp_path):
    case = with_reference(logged, unscored_s=np.array([[0.0, 50.0]]))
    vdnet.evaluate([case], out=tmp_path, **QUIET)
    assert pd.read_csv(tmp_path / "tables/minutes.csv")["end_s"].tolist() == [120]


def test_a_flat_capnogram_that_is_only_drawn_gets_no_warning(make_signal, tmp_path, recwarn):
    flat = vdnet.Capnogram(np.zeros(120 * 25), 25)
    recording = vdnet.Recording(make_signal(120, fs=25), 25, capnogram=flat)
    half_labelled = Case("a", recording, vdnet.Reference(np.arange(3.0, 120, 12)))
    vdnet.evaluate([half_labelled], out=tmp_path / "scores", **QUIET)
    vdnet.review(recording, tmp_path / "review")
    assert (tmp_path / "scores/figures/errors-1.svg").exists()
    assert not [warning for warning in recwarn if "capnogram" in str(warning.message)]
