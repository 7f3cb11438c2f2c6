import json

import numpy as np
import pandas as pd
import pytest

from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.detector.compressions.detectors import PauseModel
from vdnet.detector.compressions.features import PAPER_FEATURES
from vdnet.resources import shipped_folder
from vdnet.tools.pause_training import train as training

QUICK = ("--folds", 2, "--keep-features", 27, "--jobs", 1)


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labelled")
    rows = []
    for source in simulated_cohort("mixed", 6, 11).sources:
        case = source.load()[0]
        name = f"Smith-{case.patient}"
        np.save(folder / f"{name}.npy", case.recording.impedance)
        for kind, column, values in (
            ("breaths", "peak_s", case.reference.peak_s),
            ("marks", "time_s", case.compressions_s),
        ):
            pd.DataFrame({column: values}).to_csv(folder / f"{name}-{kind}.csv", index=False)
        files = f"{name}.npy", f"{name}-breaths.csv", f"{name}-marks.csv"
        rows.append((name, *files, case.recording.fs))
    columns = ["patient", "recording", "reference", "compressions", "fs"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "dataset.csv", index=False)
    return folder / "dataset.csv"


def test_train_then_use(cli, manifest, tmp_path):
    model = tmp_path / "mine.onnx"
    result = cli("train-pauses", manifest, "--out", model, "--json", tmp_path / "s.json", *QUICK)
    assert (result.status, "2 patient-wise folds" in result.out) == (0, True)
    scores = json.loads((tmp_path / "s.json").read_text(encoding="utf-8"))
    assert scores["windows"]["auc"] > 0.9
    assert [step["features"] for step in scores["elimination"]] == [29, 28, 27]
    assert b"Smith" not in model.read_bytes()
    assert "cross_validation" in cli("info", model).out
    recording, fs = pd.read_csv(manifest).loc[0, ["recording", "fs"]]
    words = ("--fs", fs, "--pause-model", model, "--out", tmp_path / "review")
    assert cli("review", manifest.parent / recording, *words).status == 0

    cli("train-pauses", manifest, "--out", tmp_path / "again.onnx", *QUICK)
    assert (tmp_path / "again.onnx").read_bytes() == model.read_bytes()


def test_no_fold_trains_on_its_test_patients(cli, manifest, tmp_path, monkeypatch):
    seen = []
    examples = training.examples

    def spy(cases, *rest):
        seen.append({case.patient for case in cases})
        return examples(cases, *rest)

    monkeypatch.setattr(training, "examples", spy)
    cli("train-pauses", manifest, "--out", tmp_path / "mine.onnx", *QUICK)
    _, train_1, test_1, train_2, test_2 = seen  # The first call is for the final model.
    assert not train_1 & test_1
    assert (train_1, train_2) == (test_2, test_1)


def test_score_the_shipped_model(cli, manifest, tmp_path):
    cli("train-pauses", manifest, "--score", "shipped", "--json", tmp_path / "s.json", "--jobs", 1)
    scores = json.loads((tmp_path / "s.json").read_text(encoding="utf-8"))
    assert (scores["patients"], scores["pauses"]["se"] > 0.9) == (6, True)
    assert (shipped_folder("checkpoints") / "pauses.onnx").stat().st_size < 1e6


def test_the_papers_features_alone(cli, manifest, tmp_path):
    model, scores = tmp_path / "paper.onnx", tmp_path / "s.json"
    words = ("--features", "paper", "--folds", 2, "--jobs", 1, "--json", scores)
    assert cli("train-pauses", manifest, "--out", model, *words).status == 0
    assert json.loads(scores.read_text())["kept_features"] == list(PAPER_FEATURES)
    assert not PauseModel(model).size_rule
    assert cli("train-pauses", "--score", model, "--patients", 1).status == 0


def test_emd_is_scored_with_its_error_in_each_episodes_rate(cli):
    assert "Mean error, /min" in cli("train-pauses", "--score", "emd", "--patients", 1).out


def test_simulation_is_called_simulated(cli):
    assert "simulated" in cli("train-pauses", "--score", "shipped", "--patients", 1).out


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda rows: rows.drop(columns="compressions"), QUICK, "`compressions` column"),
        (lambda rows: rows[:2], ("--jobs", 1), "fewer patients (2) than folds (10)"),
        (lambda rows: rows, ("--keep-features", 99), "Lower --keep-features"),
        (lambda rows: rows, ("--score", "shipped"), "either --out"),
    ],
)
def test_bad_input(cli, manifest, tmp_path, change, words, message):
    changed = manifest.with_name("changed.csv")
    change(pd.read_csv(manifest)).to_csv(changed, index=False)
    result = cli("train-pauses", changed, "--out", tmp_path / "mine.onnx", *words)
    assert (result.status, message in result.err) == (2, True)
    assert not (tmp_path / "mine.onnx").exists()
