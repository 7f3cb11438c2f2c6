"""A score belongs to the code, the data and the split that made it."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet import VdnetError, VdnetWarning
from vdnet.runtime.claims import claim_folder

QUICK = {"folds": 2, "jobs": 1, "progress": False, "settings": {"rate_feedback": False}}
FOREST = {"forest": {"trees": 5}}
MODEL = """
from vdnet.models.forest import Forest
from edited_helper import columns

class Mine(Forest):
    def fit(self, train, validation, seed):
        train.inputs["features"][:, columns():] = 0
        super().fit(train, validation, seed)
"""


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    if "apnoeas" not in request.node.name:
        monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)


@pytest.fixture
def write(save, make_signal):
    """A manifest of 100 s recordings: each row is a patient, a seed, and whether it breathes."""

    def manifest(rows, name="data"):
        lines = ["patient,recording,reference,fs"]
        for patient, seed, breathing in rows:
            noise = np.random.default_rng(seed or 0).normal(0, 0.1, 2500)
            signal = make_signal(100, breathing, noise=0, fs=25) + noise
            samples = signal * (1 + len(lines)) if seed is not None else np.full(2500, 80.0)
            save("\n".join(["impedance", *map("{:.4f}".format, samples)]), f"{name}/{patient}.csv")
            peaks = ["peak_s", *map(str, range(3, 100 * breathing, 6))]
            save("\n".join(peaks), f"{name}/{patient}-breaths.csv")
            lines.append(f"{patient},{patient}.csv,{patient}-breaths.csv,25")
        return save("\n".join(lines), f"{name}/dataset.csv")

    return manifest


@pytest.fixture
def data(write):
    return write([(f"patient-{n}", n, True) for n in range(4)])


def test_the_loop_of_benchmark_edit_benchmark_export(data, save, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", [*sys.path])
    save(MODEL, "code/edited_model.py")
    save("def columns(): return 14", "code/edited_helper.py")
    models = "{forest: {trees: 5}, mine: {class: edited_model.Mine, trees: 5, depends_on: []}}"
    config, run = save(f"models: {models}", "code/mine.yaml"), tmp_path / "run"

    def score(**more):
        summary = vdnet.benchmark(data, config=config, out=run, **QUICK, **more).summary
        return summary["models"]["mine"]["f1"], summary["reused_folds"]

    def card(model):
        """As in a new process, which has not seen the config."""
        for name in ("edited_model", "edited_helper"):
            sys.modules.pop(name, None)
        sys.path.remove(str(config.parent))
        return vdnet.export(run, model=model, jobs=1).provenance["cross_validation"]

    good, reused = score()
    assert good > 0.95 and reused == 0 and score() == (good, 4)
    assert "Reusing 4 saved folds" in capsys.readouterr().err
    assert score(overwrite=True) == (good, 0)
    assert card("mine")["f1"] == round(good, 4) and "unverified" not in card("mine")
    save("def columns(): return 00", "code/edited_helper.py")
    with pytest.warns(VdnetWarning, match="changed since the run .edited_helper"):
        assert "f1" not in str(card("mine")).lower()
    broken, reused = score()
    assert broken < 0.8 and reused == 2 and "'mine' has changed" in capsys.readouterr().err
    (config.parent / "edited_model.py").unlink()
    assert card("forest")["f1"] > 0.95
    (run / "code.json").unlink()
    with pytest.warns(VdnetWarning, match="does not record its code"):
        assert {"f1", "unverified"} <= card("forest").keys()


def test_no_usable_signal_is_no_score_and_an_apnoea_is_one(write):
    rows = [("flat", None, True), ("a", 1, True), ("b", 2, True), ("still", 3, False)]
    with pytest.warns(VdnetWarning, match="no usable signal or reference: flat"):
        result = vdnet.benchmark(write(rows), models=["lowpass"], **QUICK)
    assert (result.summary["patients"], result.summary["left_out"]) == (3, ["flat"])
    assert result.to_frame()["f1"].item() < 0.7 and "flat" in repr(result)
    assert set(zip(result.predictions["patient"], result.predictions["interval"], strict=True)) == {
        ("a", 1),
        ("b", 2),
        ("still", 3),
    }


def test_apnoeas_alone_are_scored_for_false_breaths(write, tmp_path):
    data = write([("a", 1, False), ("b", 2, False)])
    result = vdnet.evaluate(data, out=tmp_path / "out", jobs=1)
    (scores,) = result.summary["models"].values()
    assert scores["se"] is None and scores["false_breaths"] == result.patients["fp"].sum()
    assert "min without any breath" in (result.out / "report.html").read_text(encoding="utf-8")
    with pytest.raises(VdnetError, match="nothing to learn"):
        vdnet.benchmark(data, models=FOREST, **QUICK)


def test_twins_stay_in_one_fold_and_are_named(write, tmp_path):
    data = write([(name, seed, True) for name, seed in zip("abcde", (1, 2, 3, 1, 4), strict=True)])
    with pytest.warns(VdnetWarning, match="share a recording.*a = d"):
        result = vdnet.benchmark(data, models=["lowpass"], repeats=6, out=tmp_path / "r", **QUICK)
    folds = pd.read_csv(result.out / "folds.csv").pivot(index="repeat", columns="patient")["fold"]
    assert folds["a"].equals(folds["d"]) and result.summary["twins"] == [["a", "d"]]


def test_another_interval_of_the_same_files_is_no_external_test(data):
    rows = pd.read_csv(data)
    rows.assign(end_s=50).to_csv(data, index=False)
    rows.assign(patient=list("wxyz"), start_s=50).to_csv(data.with_name("late.csv"), index=False)
    with pytest.raises(VdnetError, match="both DATA and --test"):
        vdnet.benchmark(data, test=data.with_name("late.csv"), models=["lowpass"], **QUICK)


def test_a_detector_knows_its_training_data_and_names_nobody(cli, data, write, tmp_path):
    file = tmp_path / "mine.onnx"
    vdnet.train(data, model="forest", settings={"models.forest.trees": 5}, out=file, jobs=1)
    assert b"patient-" not in file.read_bytes() and len(cli("info", file).out) < 3000
    with pytest.warns(VdnetWarning, match="trained on recordings of 1 of these 2 patients"):
        result = vdnet.evaluate(write([("new", 9, True), ("old", 2, True)], "other"), file, jobs=1)
    assert result.summary["seen_in_training"] == ["old"]


def test_references_that_began_as_a_detectors_are_flagged(data):
    path = data.with_name("patient-0-breaths.csv")
    path.write_text(path.read_text().replace("peak_s", "peak_s,origin (detector)"))
    with pytest.warns(VdnetWarning, match="1 of 4 patients started as a detector's"):
        assert "flatter" in repr(vdnet.benchmark(data, models=["lowpass"], **QUICK))


def test_no_output_replaces_an_input(cli, cohort, data, save, tmp_path):
    copy = shutil.copytree(cohort, tmp_path / "copy")
    for victim in (copy / "dataset.csv", max(copy.glob("*.dat")), max(copy.glob("*reference.csv"))):
        assert "is the input" in cli("train", copy, "--out", victim, "--overwrite").err
    manifest = shutil.copy(data, data.with_name("patients.csv"))
    for command in ("benchmark", "evaluate"):
        done = cli(
            command,
            manifest,
            "--out",
            data.parent,
            "--overwrite",
            *("--folds", 2) * (command == "benchmark"),
        )
        assert "is an input" in done.err
    config = save("folds: 2  # Mine", "mine/config.yaml")
    for command in ("benchmark", "select-features"):
        done = cli(command, data, "--config", config, "--out", config.parent, "--overwrite")
        assert "is an input" in done.err
    run = vdnet.benchmark(data, models=FOREST, out=tmp_path / "run", **QUICK).out
    assert "is the input" in cli("export", run, "--out", run / "run.json", "--overwrite").err
    assert json.loads((run / "run.json").read_bytes())["format"] == 1


def test_a_folder_that_another_run_is_writing_is_left_to_it(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with claim_folder("runs/data-1", False):
        monkeypatch.setattr("vdnet.runtime.claims._locks_taken", set())
        with pytest.raises(VdnetError, match="Another run"):
            vdnet.benchmark(data, models=["lowpass"], out="runs/data-1", overwrite=True, **QUICK)
        assert vdnet.benchmark(data, models=["lowpass"], out=True, **QUICK).out.name == "data-2"
