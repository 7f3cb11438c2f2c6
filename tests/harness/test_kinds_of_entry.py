"""Own networks, fine-tuning, fixed detectors, own front ends, searches and fewer patients."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import vdnet
from vdnet import VdnetError, VdnetWarning
from vdnet.harness.cases import analyser
from vdnet.harness.config import load_config
from vdnet.harness.fitting import FoldTask, run_fold
from vdnet.harness.folds import make_splits, smaller_splits
from vdnet.harness.report.figures import training_patients
from vdnet.harness.report.page import FIGURES
from vdnet.harness.study import DataRef, Study
from vdnet.models.starting_weights import StartingFile

QUICK = {"folds": 2, "jobs": 1, "progress": False, "settings": {"rate_feedback": False}}
BRIEF = {"min_steps": 30, "epochs": 0.01, "batch_size": 64, "learning_rate": 0.02}
FOREST = {"model": "forest", "trees": 5}


class Tiny(torch.nn.Module):
    def __init__(self, channels, length, hidden=4):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Flatten(), torch.nn.LazyLinear(hidden), torch.nn.Linear(hidden, 1)
        )

    def forward(self, window):
        return self.layers(window).squeeze()


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("vdnet.harness.report.worst.worst_errors", lambda *_: [])
    monkeypatch.setattr(
        "vdnet.harness.report.page.FIGURES", dict.fromkeys(FIGURES, lambda *_: None)
    )


def halved(cohort, name, keep):
    rows = pd.read_csv(cohort / "dataset.csv").drop_duplicates("patient")
    rows = rows[keep(pd.factorize(rows["patient"])[0])].assign(end_s=150)
    for column in ("recording", "reference"):
        rows[column] = [cohort / file for file in rows[column]]
    rows[["patient", "recording", "reference", "end_s"]].to_csv(name, index=False)
    return name


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("workbench")


@pytest.fixture(scope="module")
def data(cohort, folder):
    return halved(cohort, folder / "late.csv", lambda number: number >= 2)


@pytest.fixture(scope="module")
def start(cohort, folder):
    """A network of one's own behind a front end of its own, which saw the first two patients."""
    entry = {"network": Tiny, "context_s": 2, "arguments": {"hidden": 6}, **BRIEF}
    entry["frontend"] = {"min_separation_s": 1.6}
    early = halved(cohort, folder / "early.csv", lambda number: number < 2)
    vdnet.train(early, model={"tiny": entry}, out=folder / "tiny.onnx", jobs=1)
    return folder / "tiny.onnx"


def test_an_own_network_runs_without_its_class_or_torch(start, cohort):
    code = (
        "import sys\n"
        "class Barrier:\n"
        "    def find_spec(name, *_): assert name.split('.')[0] not in ('torch', 'tests')\n"
        "sys.meta_path.insert(0, Barrier); import vdnet\n"
        "print(len(vdnet.detect(vdnet.read(sys.argv[1]), sys.argv[2]).candidates))"
    )
    words = [sys.executable, "-c", code, min(cohort.glob("*.hea")), start]
    assert int(subprocess.run(words, capture_output=True, check=True).stdout) > 10


def test_fine_tuning_goes_on_from_the_file_with_its_shape_front_end_and_marks(start, data, cohort):
    still = {"network": Tiny, "init": start, **BRIEF, "learning_rate": 1e-9}
    tuned = vdnet.train(data, model={"tuned": still}, jobs=1)
    layers = tuned._trained.model._network.network
    for name, weights in StartingFile.read(str(start)).weights.items():
        np.testing.assert_allclose(layers.state_dict()[name], weights, atol=1e-6)
    assert tuned._pipeline.header.frontend.min_separation_s == 1.6
    assert tuned.provenance["started_from"]["data"]["patients"] == 2
    with pytest.warns(VdnetWarning, match="8 of these 8 patients"):
        vdnet.evaluate(halved(cohort, data.with_name("all.csv"), lambda n: n >= 0), tuned, jobs=1)


def test_a_row_that_saw_the_data_is_marked_and_never_best(start, cohort, tmp_path):
    seen = halved(cohort, tmp_path / "seen.csv", lambda number: number < 4)
    models = {"fixed": {"detector": start}, "tuned": {"network": Tiny, "init": start, **BRIEF}}
    weak = {"forest": {"trees": 1, "min_leaf": 10**6}}
    with pytest.warns(VdnetWarning, match="2 of these 4 patients"):
        result = vdnet.benchmark(seen, models=models | weak, out=tmp_path / "run", **QUICK)
        nobody = vdnet.benchmark(seen, models={"fixed": models["fixed"]}, **QUICK)
        alone = vdnet.evaluate(seen, start, jobs=1)
    f1 = result.to_frame()["f1"]
    assert result.best == "forest" and f1["forest"] < f1.drop("forest").min()
    assert repr(result).count("saw the data") == 5 and f1["fixed"] == alone.to_frame()["f1"].item()
    assert nobody.best is None and "No model is best" in repr(nobody)
    assert vdnet.export(result.out, jobs=1).provenance["model"] == "forest"
    assert "f1" not in vdnet.export(result.out, model="tuned").provenance["cross_validation"]


def test_folds_depend_on_the_content_of_a_detector_file(start, data, tmp_path):
    file = tmp_path / "copy.onnx"
    file.write_bytes(start.read_bytes())

    def reused():
        models = {"fixed": {"detector": file}, "forest": FOREST}
        result = vdnet.benchmark(data, models=models, out=tmp_path / "run", **QUICK)
        return result.summary["reused_folds"]

    assert (reused(), reused()) == (0, 4)
    file.write_bytes(start.read_bytes().replace(b'"seed": 0', b'"seed": 1'))
    assert reused() == 2


def prepared(data, models):
    config = load_config(models=models, settings={"rate_feedback": False}, folds=2)
    cases = Study(config, DataRef(data)).prepare(1, False).cases
    return config, cases, make_splits(cases, config)


def test_forest_2020_is_the_paper_configs_forest_under_any_config(data):
    few = {"trees": 5, "ranking_trees": 2}
    here = vdnet.benchmark(data, models={"forest-2020": few, "forest": FOREST}, **QUICK)
    there = vdnet.benchmark(data, config="paper", models={"forest": few}, repeats=1, **QUICK)
    own, published = (
        result.predictions.query("model == @name")[["peak_s", "probability", "accepted"]].values
        for result, name in ((here, "forest-2020"), (there, "forest"))
    )
    assert (own == published).all()
    assert here.summary["models"]["forest-2020"]["candidates"] == there.summary["candidates"]
    assert here.summary["candidates"] != there.summary["candidates"]


def test_a_search_never_sees_the_test_fold(data):
    search = {"trials": 4, "folds": 2, "min_leaf": [1, 10**6], "trees": {"low": 2, "high": 5}}
    config, cases, (split, _) = prepared(data, {"forest": {"search": search}})
    flipped = [
        replace(c, truth=replace(c.truth, counted=np.arange(len(c.truth.counted)) < 3))
        if c.patient in split.test
        else c
        for c in cases
    ]
    task = FoldTask("forest", config.models["forest"], split)
    fit, again = (run_fold((config, each, []), task) for each in (cases, flipped))
    assert (fit.chosen, fit.inner_f1) == (again.chosen, again.inner_f1)
    assert fit.chosen["min_leaf"] == 1 and (fit.peaks == again.peaks).all()


def test_searches_grids_and_sizes_in_the_report_and_on_the_card(data, tmp_path):
    models = {
        "tuned": FOREST | {"search": {"trials": 2, "folds": 2, "min_leaf": [2, 3]}},
        "leafy": FOREST | {"grid": {"min_leaf": [1, 10**6]}},
    }
    result = vdnet.benchmark(data, models=models, patients=[2], out=tmp_path / "run", **QUICK)
    page = (result.out / "report.html").read_text(encoding="utf-8")
    assert "What the search of tuned chose" in page and "Is it worth labelling more?" in page
    curve = pd.DataFrame(result.summary["by_training_patients"]).query("model == 'tuned'")
    assert len(training_patients(result._tables, result.summary).axes[0].lines) == 3
    assert curve["f1"].iloc[1] == pytest.approx(result.summary["models"]["tuned"]["f1"])
    assert curve["gain"].iloc[1] == pytest.approx(curve["f1"].diff().iloc[1])
    tuned, winner = (
        vdnet.export(result.out, model=name, jobs=1).provenance
        for name in ("tuned", "leafy[min_leaf=1]")
    )
    assert tuned["settings"]["min_leaf"] == tuned["search"]["chosen"]["min_leaf"] > 1
    assert "optimistic" in winner["cross_validation"].keys() - tuned["cross_validation"].keys()


def test_fewer_patients_are_nested_keep_twins_together_and_leave_the_test_fold(data):
    config, cases, _ = prepared(data, ["lowpass"])
    first, second, *_ = sorted({case.patient for case in cases})
    cases = [replace(c, family=first) if c.patient == second else c for c in cases]
    splits = make_splits(cases, config.model_copy(update={"folds": 5, "repeats": 4}))
    smaller = smaller_splits(cases, splits, (1, 3))
    for whole, one, three in zip(splits, smaller[::2], smaller[1::2], strict=True):
        assert set(one.train) < set(three.train) < set(whole.train) and one.test == whole.test
        assert (first in three.train) == (second in three.train)
        assert len(set(three.train) - {second}) == 3
    with pytest.raises(VdnetError, match="a fold has only 4"):
        smaller_splits(cases, splits, (5,))


def test_estimators_and_classes_as_they_are(data, tmp_path, monkeypatch):
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    models = [pipeline, LogisticRegression(C=2, max_iter=500), "lowpass"]
    result = vdnet.benchmark(data, models=models, out=tmp_path / "run", **QUICK)
    assert result.to_frame()["f1"][["Pipeline", "LogisticRegression"]].min() > 0.6
    assert (
        vdnet.benchmark(data, models=models, out=result.out, **QUICK).summary["reused_folds"] == 6
    )
    assert vdnet.export(result.out, model="Pipeline").provenance["cross_validation"]["f1"] > 0.6
    monkeypatch.setattr("vdnet.harness.export._latest", [])  # As in another process.
    monkeypatch.setattr("vdnet.harness.export._runs", {})
    assert vdnet.export(result.out, model="LogisticRegression").provenance["settings"]["C"] == 2
    with pytest.raises(VdnetError, match="Pipeline was a Python object"):
        vdnet.export(result.out, model="Pipeline")


def test_a_rerun_with_another_model_skips_the_front_end_and_scores_the_same(
    data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    calls, find_faults = [], analyser.find_faults
    for user in ("frontend.analysis", "harness.cases.analyser"):
        monkeypatch.setattr(
            f"vdnet.{user}.find_faults", lambda each: calls.append(1) or find_faults(each)
        )

    def run(models, **more):
        calls.clear()
        result = vdnet.benchmark(data, models=models, **{"folds": 2, "jobs": 1, "out": True} | more)
        return result._tables, len(calls)

    run(["lowpass"])
    models = {"lowpass": {}, "forest": FOREST}
    (kept, none), (fresh, many) = run(models), run(models, out=None)
    assert none == 0 and many > 50
    for table in ("predictions", "rates", "minutes"):
        pd.testing.assert_frame_equal(getattr(kept, table), getattr(fresh, table), check_exact=True)
    for file in tmp_path.glob("runs/*/cache/signals/*"):
        file.write_bytes(file.read_bytes()[:-9] + b"\0")
    assert run(models)[1] == many
    assert run(models, settings={"frontend.lms_step": 0.11})[1] == many / 2
    assert run(models, invert=True)[1] == many


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"network": "pathlib.Path"}, "subclass of torch.nn.Module"),
        ({"network": Tiny, "arguments": {"hiden": 2}}, "cannot be built as Tiny.*hiden"),
        ({"network": Tiny, "hidden": 2}, "unknown key 'hidden'"),
        (Tiny(1, 1), "give the class Tiny"),
        ({"model": "cnn", "init": "nowhere.onnx"}, "cannot open"),
        ({"detector": "shipped", "width": 3}, "scored as it is"),
        ({"detector": "shipped", "frontend": "paper"}, "that of its file"),
        ({"model": "forest-2020", "frontend": {"fs_hz": 25}}, "the published one"),
        ({"model": "lowpass", "frontend": "paper"}, "uses no front end"),
        ({"model": "forest", "search": {"trials": 3}}, "a setting to vary"),
        ({"model": "forest", "search": {"trees": 3}}, "list of choices"),
        ({"model": "forest", "search": {"tree": [3]}}, "Did you mean 'trees'"),
        ({"model": "forest", "search": {"trees": {"low": 0, "high": 3}}}, "greater than"),
        ({"model": "cnn", "search": {"context_s": {"low": 2, "high": 9}}}, "not a range"),
        ({"model": "cnn", "search": {"init": ["shipped"]}}, "cannot vary init"),
    ],
)
def test_a_bad_entry_is_explained(entry, message):
    with pytest.raises(VdnetError, match=message):
        load_config(models={"mine": entry})


def test_settings_with_numbered_keys_outlast_the_run_folder(save):
    entry = {"class": LogisticRegression, "class_weight": {0: 1, 1: 3}}
    again = load_config(save(load_config(models={"mine": entry}).to_yaml(), "again.yaml"))
    assert again.models["mine"] == entry | {"class": "sklearn.linear_model.LogisticRegression"}


def test_a_config_without_models_runs_the_usual_five(save):
    assert list(load_config(save("format: 2", "mine.yaml")).models) == list(load_config().models)


def test_torch_imported_within_a_task_keeps_to_one_thread(monkeypatch):
    for name in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", "2")
    code = (
        "import numpy; from vdnet.runtime.workers import run_tasks\n"
        "def threads(*_): import torch; return torch.get_num_threads()\n"
        "print(dict(run_tasks(threads, None, [0], jobs=1))[0])"
    )
    assert int(subprocess.run([sys.executable, "-c", code], capture_output=True).stdout) == 1
