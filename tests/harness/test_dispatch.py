"""Prepared data stays on disk, and each fold gets its data and its device."""

import gc
import pickle
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import vdnet
from vdnet import VdnetError, workers
from vdnet.harness import dispatch
from vdnet.harness.config import load_config, parse_assignments
from vdnet.harness.cross_validation import plan_models
from vdnet.harness.folds import make_splits
from vdnet.harness.study import DataRef, Study
from vdnet.models.forest import Forest
from vdnet.models.networks import current_device
from vdnet.runtime.array_store import ArrayStore, ByReference

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = FIXTURES / "format-1/data"


def test_stored_arrays_are_mapped_sent_by_reference_and_deleted():
    table = np.arange(60_000.0).reshape(3, -1)
    store = ArrayStore()
    store.add({"table": table, "odd": table[:, ::2], "list": store.stored_list([table, "x"])})
    (loaded,) = store.load()
    folder = loaded["list"].path.parent
    assert not loaded["table"].flags.writeable and (loaded["odd"] == table[:, ::2]).all()
    packed = pickle.dumps(ByReference([loaded["table"][1:, ::-3], loaded["list"]]))
    view, items = pickle.loads(packed).value
    assert len(packed) < 2000 and (view == table[1:, ::-3]).all() and list(items)[1] == "x"
    del store, loaded
    gc.collect()
    assert folder.exists()
    del view
    gc.collect()
    assert not folder.exists()


def test_a_cluster_gets_a_case_at_a_time_with_the_detector_file_and_must_have_the_same_code():
    config = load_config(
        models={"fixed": {"detector": FIXTURES / "format-2/detector.onnx"}}, folds=3
    )
    cases = Study(config, DataRef(DATA)).prepare(1, False, live=True).cases
    (plan,), split = plan_models(config).values(), make_splits(cases, config)[0]
    ((_, (local, _)),) = dispatch.run_folds(
        [(plan, split)], config, cases, [], jobs=1, scheduler=None
    )
    task = dispatch._make_task(replace(plan, entry={"detector": "/nowhere.onnx"}), split, cases, [])
    shared = config, dispatch.without_minutes(cases), []
    ((parcels, sent),) = dispatch._pack_for_cluster([(plan, split)], [task], shared)
    assert [len(group) for group in parcels] == [3, 0, 1, 1]
    parcels = [[pickle.loads(pickle.dumps(parcel)) for parcel in group] for group in parcels]
    fit, used = dispatch._run_remotely(parcels, sent)
    assert len(fit.live_probability) and (fit.live_probability == local.live_probability).all()
    assert not used.files
    sent[1].plan.code.known.sources["vdnet"] = "another"
    with pytest.raises(VdnetError, match="another version of vdnet"):
        dispatch._run_remotely(parcels, sent)


def test_the_kind_of_device_is_in_the_key_of_a_networks_folds_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)
    monkeypatch.setattr(
        "vdnet.models.networks._count", lambda kind: {"cpu": 1, "cuda": 2, "mps": 0}[kind]
    )
    monkeypatch.setattr(workers.task, "_worker_number", 3)
    asked, run_fold = [], dispatch.run_fold

    def as_a_forest(shared, task):
        asked.append((task.name, *current_device()))
        return run_fold(shared, task._replace(entry=shared[0].models["forest"]))

    def reused(**device):
        asked.clear()
        how = {"models": {"forest": {"trees": 2}, "cnn": {}}, "settings": {"rate_feedback": False}}
        result = vdnet.benchmark(DATA, folds=2, jobs=1, out=tmp_path / "run", **how, **device)
        return result.summary["reused_folds"], set(asked)

    monkeypatch.setattr(dispatch, "run_fold", as_a_forest)
    assert reused() == (0, {("forest", "cpu", 0), ("cnn", "cuda", 1)})
    assert reused(device="cuda") == (4, set())
    assert reused(device="cpu") == (2, {("cnn", "cpu", 0)})
    with pytest.raises(VdnetError, match="no mps device"):
        reused(device="mps")


def test_workers_are_numbered_in_turn_on_each_machine(tmp_path):
    def number(folder, _task):
        (folder / str(workers.worker_number())).touch()
        deadline = time.monotonic() + 60
        while len(list(folder.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return workers.worker_number()

    first, second = sorted(dict(workers.run_tasks(number, tmp_path, [0, 1], jobs=2)).values())
    assert second == first + 1
    numbers = workers.cluster._numbers_by_host(["tcp://a:2", "tcp://b:1", "tcp://a:1"])
    assert numbers == {"tcp://a:1": 0, "tcp://a:2": 1, "tcp://b:1": 0}


def test_yaml_has_numbers_as_people_write_them(save):
    model = "{class: sklearn.svm.SVC, C: 1e-2, tol: 2.5E3, coef0: -.5, kernel: '1e3'}"
    config = load_config(save(f"{{format: 2, models: {{svm: {model}}}}}", "mine.yaml"))
    again = load_config(save(config.to_yaml(), "again.yaml"))
    assert list(again.models["svm"].values())[1:] == [0.01, 2500, -0.5, "1e3"]
    assert parse_assignments(["a=3e-4", "b=1e", "c=10"]) == {"a": 0.0003, "b": "1e", "c": 10}


def test_a_model_that_fails_on_few_patients_stays_in_the_table():
    class Choosy(Forest):
        def fit(self, train, validation, seed):
            assert len(set(train.patients)) > 1
            super().fit(train, validation, seed)

    how = {"folds": 3, "jobs": 1, "settings": {"rate_feedback": False, "calibrate": False}}
    with pytest.warns(vdnet.VdnetWarning, match="--patients 1 is left out"):
        result = vdnet.benchmark(DATA, models=[Choosy(trees=2)], patients=[1, 2], **how)
    assert [row["training_patients"] for row in result.summary["by_training_patients"]] == [2, None]
