import json
import shutil

import pandas as pd
import pytest

import vdnet
from vdnet import VdnetError

FAST = (
    "--folds",
    2,
    "--jobs",
    1,
    "--set",
    "rate_feedback=false",
    "--set",
    "models.forest.trees=10",
)


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


@pytest.fixture
def data(cohort, tmp_path):
    return shutil.copytree(cohort, tmp_path / "data")


def drop_last_breath(data):
    path = data / pd.read_csv(data / "dataset.csv")["reference"][0]
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))


def test_the_same_numbers_whatever_the_jobs_or_the_order(cohort, quick):
    names, settings = ["forest", "cnn", "risdal-mlp", "lowpass"], {**quick, "rate_feedback": False}
    one, two = (
        vdnet.benchmark(cohort, models=models, settings=settings, folds=2, jobs=jobs)
        for models, jobs in ((names, 1), (names[::-1], 2))
    )
    pd.testing.assert_frame_equal(one.patients, two.patients)
    first, second = (r.predictions.sort_values("model", kind="stable") for r in (one, two))
    assert first["probability"].tolist() == second["probability"].tolist()
    assert one.to_frame()["f1"].min() > 0.6
    assert one.summary["models"]["risdal-mlp"]["diagnostics"]["auc_mean"] > 0.85


def test_the_run_folder(cli, cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli("benchmark", cohort, "--models", "forest,lowpass", "--repeats", 2, *FAST)
    run = tmp_path / "runs/cohort-1"
    assert done.status == 0 and "candidates" in done.out and "simulated" in done.out
    folds, patients = pd.read_csv(run / "folds.csv"), pd.read_csv(run / "patients.csv")
    assert list(folds) == ["repeat", "fold", "patient"] and len(folds) == 16
    assert list(patients) == ["model", "repeat", "patient", "tp", "fp", "fn"]
    forest = patients[patients["model"] == "forest"]
    f1 = (2 * forest["tp"] / (2 * forest["tp"] + forest["fp"] + forest["fn"])).mean()
    assert summary(run)["models"]["forest"]["f1"] == pytest.approx(f1)
    assert summary(run)["ventilations"] == (forest["tp"] + forest["fn"]).sum() / 2
    predictions = pd.read_csv(run / "predictions.csv").query("model == 'forest'")
    assert predictions["accepted"].sum() == (forest["tp"] + forest["fp"]).sum()
    cli("benchmark", cohort, "--models", "lowpass", *FAST)
    assert (tmp_path / "runs/cohort-2").is_dir() and "forest" in summary(run)["models"]


def test_adding_a_model_trains_only_that_and_changed_data_is_never_served(cli, data, tmp_path):
    def run(models, *more):
        return cli("benchmark", data, "--models", models, "--out", tmp_path / "run", *FAST, *more)

    run("forest")
    run("forest,lowpass")
    assert summary(tmp_path / "run")["reused_folds"] == 2
    assert "'forest' is left out" in run("lowpass").err
    assert "'seed' was different" in run("forest,lowpass", "--seed", 1).err
    drop_last_breath(data)
    assert "data was different" in run("forest,lowpass").err
    assert run("forest,lowpass", "--overwrite").status == 0
    assert summary(tmp_path / "run")["reused_folds"] == 0


def test_a_folder_of_other_files_is_not_written_into(cli, data):
    done = cli("benchmark", data, "--models", "lowpass", "--out", data, *FAST)
    assert done.status == 2 and "other files" in done.err and not (data / "run.json").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--folds", 9], "fewer patients (8) than folds (9)"),
        (["--models", "forrest"], "Did you mean 'forest'"),
        (["--set", "models.cnn.depth=3"], "unknown key 'depth'"),
        (["--set", "folds"], "KEY=VALUE"),
        (["--config", "papr"], "Did you mean 'paper'"),
        (["--test", "nowhere"], "does not exist"),
    ],
)
def test_bad_input_stops_before_any_work(cli, cohort, tmp_path, words, message):
    done = cli("benchmark", cohort, "--out", tmp_path / "run", *words)
    assert done.status == 2 and message in done.err and "Traceback" not in done.err
    assert not (tmp_path / "run").exists()


def test_a_missing_file_in_the_manifest(cli, data):
    lost = max(data.glob("*.hea"))
    lost.unlink()
    done = cli("benchmark", data)
    assert done.status == 2 and lost.name in done.err


def test_external_validation(cli, cohort, tmp_path):
    cli("simulate", "--patients", 3, "--seed", 9, "--out", tmp_path / "other")
    words = ("benchmark", cohort, "--models", "forest,lowpass", "--out", tmp_path / "run", *FAST)
    assert "both DATA and --test" in cli(*words, "--test", cohort).err
    assert "External validation" in cli(*words, "--test", tmp_path / "other").out
    external = summary(tmp_path / "run")["external"]
    assert external["patients"] == 3 and external["models"]["forest"]["f1"] > 0.6


def test_export_says_why_and_notices_changed_data(cli, data, tmp_path):
    run, weak = tmp_path / "run", ("--set", "models.forest.min_leaf=100000")
    cli("benchmark", data, "--models", "forest,lowpass", "--out", run, *FAST, *weak)
    done = cli("export", run, "--out", tmp_path / "best.onnx")
    assert "forest has the highest" in done.out
    assert "rule-based baseline lowpass scored higher" in done.out
    card = vdnet.load_detector(tmp_path / "best.onnx").provenance
    assert card["cross_validation"]["f1"] == round(summary(run)["models"]["forest"]["f1"], 4)
    assert "is a rule" in cli("export", run, "--model", "lowpass", "--out", tmp_path / "x.onnx").err
    moved = data.rename(tmp_path / "moved")
    with pytest.raises(VdnetError, match="--data"):
        vdnet.export(run)
    drop_last_breath(moved)
    with pytest.raises(VdnetError, match="data has changed"):
        vdnet.export(run, data=moved)


def test_evaluate_counts_what_detect_finds(cli, cohort, tmp_path):
    assert cli("evaluate", cohort, "--out", tmp_path / "e", "--jobs", 1).status == 0
    counts = pd.read_csv(tmp_path / "e/patients.csv")
    found = sum(len(vdnet.detect(vdnet.read(path))) for path in cohort.glob("*.hea"))
    assert (counts["tp"] + counts["fp"]).sum() == found
    assert summary(tmp_path / "e")["models"]["unet"]["f1"] > 0.9


def test_select_features(cli, cohort, tmp_path):
    assert cli("select-features", cohort, "--out", tmp_path / "s", *FAST).status == 0
    selection = pd.read_csv(tmp_path / "s/selection.csv", index_col="features")
    assert selection.sum(axis=1).tolist() == list(range(1, 15))
    assert selection.loc[1].filter(like="amplitude").sum() == 1
    assert pd.read_csv(tmp_path / "s/scores.csv")["f1_median"].iloc[-1] > 0.7
    assert "Simulated" in (tmp_path / "s/selection.svg").read_text(encoding="utf-8")
