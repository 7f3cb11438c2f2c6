import hashlib
import json
import re

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet import Reference, VdnetError
from vdnet.dataset import Case
from vdnet.recording import no_spans
from vdnet.resources import detector_path
from vdnet.tools.stress.sweep import count_breaths, true_minute
from vdnet.tools.stress.tables import tabulate_stress


@pytest.fixture
def data(tmp_path, make_signal):
    """Write one patient with a breath every 6 s."""

    def write(seconds=180, interval=","):
        folder = tmp_path / "data"
        folder.mkdir()
        np.savetxt(folder / "a.csv", make_signal(seconds, fs=25), header="impedance", comments="")
        np.savetxt(folder / "b.csv", np.arange(3, seconds, 6), header="peak_s", comments="")
        rows = f"patient,recording,reference,start_s,end_s\n=ann,a.csv,b.csv,{interval}\n"
        (folder / "dataset.csv").write_text(rows)
        return folder

    return write


def test_peaks_between_fast_breaths_are_not_hits():
    fast, slow = Reference(np.arange(60.0)), Reference(np.arange(0.0, 360, 6))
    assert count_breaths(fast.peak_s + 0.3, fast, no_spans())["tp"] == 60
    assert count_breaths(fast.peak_s[:-1] + 0.5, fast, no_spans()) == {"tp": 0, "fp": 59, "fn": 60}
    assert count_breaths(slow.peak_s + 0.9, slow, no_spans())["tp"] == 60
    unscored_s = np.array([[5.0, 11.0]])
    assert count_breaths(np.array([0, 9, 15]), slow, unscored_s) == {"tp": 1, "fp": 1, "fn": 58}


def test_a_breath_at_the_edge_of_a_minute_may_count_on_either_side():
    pairs = Reference(np.array([-0.3, 1.7, 20, 22, 40, 42]))
    minute = true_minute(pairs, 60)
    assert [minute[f"true_rate{end}_per_min"] for end in ("_low", "", "_high")] == [5, 5, 6]
    assert true_minute(Reference(pairs.peak_s, None, np.array([[50.0, 51.0]])), 60) is None


def test_a_verdict_needs_twenty_minutes_and_never_turns_on_one():
    truth = true_minute(Reference(np.arange(3.0, 60, 6)), 60)
    verdicts = {  # By the minutes, the wrong ones among them and the missed breaths.
        (19, 0, 0): None,
        (19, 19, 0): None,
        (0, 0, 0): None,
        (20, 0, 0): True,
        (20, 1, 0): None,
        (20, 2, 0): None,
        (20, 3, 0): False,
        (100, 4, 0): True,
        (100, 5, 0): None,
        (100, 6, 0): None,
        (100, 7, 0): False,
        (100, 5, 50): False,
    }
    counts, minutes = [], []
    for severity, (total, wrong, missed) in enumerate(verdicts):
        key = {"model": "m", "kind": "noise", "severity": float(severity), "patient": "p"}
        counts.append(key | {"tp": 100, "fp": 0, "fn": missed})
        minutes += [key | truth | {"rate_per_min": 20 if i < wrong else 10} for i in range(total)]
    holds = tabulate_stress(counts, minutes).curves["holds"]
    assert [None if pd.isna(each) else each for each in holds] == list(verdicts.values())


def test_the_true_rate_under_30_2_is_the_count():
    pairs_s = np.array([8, 10, 28, 30, 48, 50.0])
    assert true_minute(Reference(pairs_s), 60)["true_rate_per_min"] == 6


def test_apnoea_alone_is_scored_and_a_reference_on_another_clock_is_refused():
    quiet = vdnet.Recording(90 + np.random.default_rng(0).normal(0, 0.01, 3000), 25, unit="ohm")
    for later_s in ([], [115.0]):
        case = Case("a", quiet, Reference(np.array(later_s)), end_s=100)
        result = vdnet.stress([case], perturb="noise=0.1")
        assert set(result.minutes["true_rate_per_min"]) == {0} and "apnoea alone" in repr(result)
        assert result.patients.query("model == 'lowpass'")["fp"].all()
    with pytest.raises(VdnetError, match="lie outside the recording"):
        vdnet.stress([Case("a", quiet, Reference(np.array([5e3])))], perturb="noise=0.1")


def test_minutes_are_judged_and_counted():
    key = {"model": "m", "kind": "noise", "severity": 1.0, "patient": "p"}
    pairs = [(10, 11.9), (10, 12.5), (40, 47), (10, None), (10, 0), (6, 1), (5, 0), (0, 0)]
    minutes = [
        key | true_minute(Reference(np.linspace(0, 60, true, endpoint=False)), 60)
        | {"rate_per_min": read}
        for true, read in pairs
    ]  # fmt: skip
    tables = tabulate_stress([key | {"tp": 3, "fp": 1, "fn": 1}], minutes)
    assert tables.minutes["wrong"].tolist() == [0, 1, 0, 0, 1, 1, 1, 0]
    for table in (tables.curves, tables.totals):
        shares = table[["f1", "wrong_share", "cannot_tell_share", "false_apnoea_share"]]
        assert shares.iloc[0].tolist() == pytest.approx([0.75, 4 / 8, 1 / 8, 2 / 6])


def test_the_command_writes_curves_and_a_page(cli, data, tmp_path):
    out, words = tmp_path / "out", ["stress", data(1200), "--fs", 25, "--perturb", "noise=0,20"]
    words += ["--perturb", "lost-samples=0.9"]
    done = cli(*words, "--out", out)
    assert done.status == 0 and "Simulated" in done.out
    curves = pd.read_csv(out / "stress.csv").fillna({"severity": 0})
    curves = curves.set_index(["model", "kind", "severity"])
    for model in ("shipped-unet", "lowpass"):
        assert curves.f1[model, "none", 0] == curves.f1[model, "noise", 0] > 0.95
        assert curves.holds[model, "noise", 0] and not curves.holds[model, "noise", 20]
        assert curves.cannot_tell_share[model, "lost-samples", 0.9] == 1
    assert json.loads((out / "summary.json").read_text())["models"]["lowpass"]["minutes"] == 60
    page = (out / "report.html").read_text()
    assert page.count("<img") == 2 and "http" not in page.replace("http-equiv", "")
    assert "=ann" not in page and "'=ann" in (out / "patients.csv").read_text()
    assert "--overwrite" in cli(*words, "--out", out).err
    (out / "stress.csv").unlink()
    assert "not from a stress test" in cli(*words, "--out", out, "--overwrite").err


def test_detectors_meet_the_same_signals_and_names_stay_text(data):
    models = {"<b>$a$": vdnet.load_detector(), "lowpass": None}
    result = vdnet.stress(data(interval="30,150"), models, perturb="movement=20", fs=25)
    one, other, plain = result.totals.to_dict("records")
    assert (other["model"], plain["model"], plain["minutes"]) == ("lowpass (2)", "lowpass", 2)
    assert one | {"model": ""} == other | {"model": ""}
    assert (result.patients["tp"] + result.patients["fn"] == 20).all()
    assert "<b>$a$" in repr(result)
    assert "<b>" not in (html := result._repr_html_()) and "<img" in html and "<html" not in html


def test_short_recordings_have_scores_but_no_rates(data):
    result = vdnet.stress(data(40), perturb="pulse=1", fs=25)
    assert result.to_frame()["f1"].min() > 0.8 and result.totals["wrong_share"].isna().all()
    assert "no rate was scored" in repr(result)


def test_artefacts_come_from_the_recordings_named(data, make_signal, tmp_path):
    folder, donor = data(), tmp_path / "donor.csv"
    with pytest.raises(VdnetError, match="no movement"):
        vdnet.stress(folder, artefacts=folder / "a.csv", fs=25)
    pressed = make_signal(90, compressions=3 * (np.arange(90 * 25) > 1000), fs=25)
    np.savetxt(donor, pressed, header="impedance", comments="")
    with pytest.warns(vdnet.VdnetWarning, match="no movements"):
        real = vdnet.stress(folder, artefacts=[donor], perturb="compression-size=30", fs=25)
    simulated = vdnet.stress(folder, perturb="compression-size=30", fs=25)
    assert "s of compressions from 1" in real.summary["artefacts"]
    assert not real.minutes.equals(simulated.minutes)


def test_cases_in_memory_and_a_detector_named_by_its_hash(make_signal):
    recording = vdnet.Recording(make_signal(120, fs=25), 25)
    case = Case("a", recording, Reference(np.arange(3.0, 120, 6)))
    result = vdnet.stress([case], "shipped", perturb="noise=0.1")
    digest = hashlib.sha256(detector_path("shipped").read_bytes()).hexdigest()
    label = f"ventilations.onnx (SHA-256 {digest[:12]})"
    assert result.summary["detectors"] == {"shipped": label}
    assert label in repr(result) and label in result._repr_html_()
    assert result.to_frame()["holds"].isna().all() and "fails" not in repr(result)
    assert re.search(r"noise .* 2 +withheld +withheld", repr(result))


def test_no_range_is_given_for_a_detector_that_fails_undisturbed(make_signal):
    """Every other breath is missing from the reference, so half of the detections are false."""
    recording = vdnet.Recording(make_signal(1200, fs=25), 25)
    case = Case("a", recording, Reference(np.arange(3.0, 1200, 12)))
    result = vdnet.stress([case], perturb="noise=0.1")
    for shown in (" ".join(repr(result).split()), result._repr_html_()):
        assert "fails undisturbed" in shown and "nowhere" not in shown
        assert re.search(r"F1 is 0.6\d+ and it is wrong in 20 of 20 minutes", shown)


@pytest.mark.filterwarnings("ignore:.*same samples")
def test_a_case_with_no_scored_time_is_left_out_and_assisted_labels_are_named(make_signal):
    """With nothing to be wrong about, such a case would score an F1 of 1."""
    recording = vdnet.Recording(make_signal(120, fs=25), 25)
    nothing = {"peak_s": np.empty(0), "unscored_s": np.array([[-np.inf, np.inf]])}
    cases = [
        Case("a", recording, Reference(np.arange(3.0, 120, 12), origin="capnogram + assisted")),
        Case("b", recording, Reference(**nothing, unaligned_because="Two offsets fit.")),
        Case("c", recording, Reference(**nothing, origin="blind")),
    ]
    with pytest.warns(vdnet.VdnetWarning, match="Left out"):
        result = vdnet.stress(cases, perturb="noise=0.1")
    assert result.summary["models"]["shipped-unet"]["f1"] == pytest.approx(2 / 3)
    for shown in (" ".join(repr(result).split()), result._repr_html_()):
        assert "1 interval. These may be the hard" in shown and "reference: 1 interval" in shown
        assert "1 of 1 patient were assisted" in shown and "in the capnogram, then" in shown
