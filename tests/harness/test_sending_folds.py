"""Prepared data stays on disk, and each fold gets its data and its device."""

import gc
import pickle
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import vdnet
from vdnet import VdnetError
from vdnet.harness import cross_validation
from vdnet.models.forest import Forest
from vdnet.models.networks import current_device
from vdnet.runtime import workers
from vdnet.runtime.array_store import ArrayStore, pickle_by_reference

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = FIXTURES / "format-1/data"


def test_stored_arrays_are_mapped_sent_by_reference_and_deleted():
    table = np.arange(60_000.0).reshape(3, -1)
    store = ArrayStore()
    store.add({"table": table, "odd": table[:, ::2], "list": store.stored_list([table, "x"])})
    (loaded,) = store.load()
    folder = loaded["list"].path.parent
    assert not loaded["table"].flags.writeable and (loaded["odd"] == table[:, ::2]).all()
    packed = pickle_by_reference([loaded["table"][1:, ::-3], loaded["list"]])
    view, items = pickle.loads(packed)
    assert len(packed) < 2000 and (view == table[1:, ::-3]).all() and list(items)[1] == "x"
    del store, loaded
    gc.collect()
    assert folder.exists()
    del view
    gc.collect()
    assert not folder.exists()


@contextmanager
def cluster_address(processes):
    """The address of a cluster with one worker: another process, or a thread of this one."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=processes, **local) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def scheduler():
    with cluster_address(processes=False) as address:
        yield address


@pytest.fixture
def separate_scheduler():
    """For warnings, which the threads of one process would catch from each other."""
    with cluster_address(processes=True) as address:
        yield address


def test_a_cluster_gets_the_detector_file_and_the_minutes_and_must_have_the_same_code(
    scheduler, tmp_path, monkeypatch
):
    file = Path(shutil.copy(FIXTURES / "format-2/detector.onnx", tmp_path))
    how = {"models": {"fixed": {"detector": file}}, "folds": 3, "jobs": 1}
    local, opened, run_fold = vdnet.benchmark(DATA, **how), set(), cross_validation.run_fold
    monkeypatch.setattr(
        cross_validation,
        "run_fold",
        lambda data, task: opened.add(task.entry["detector"]) or run_fold(data, task),
    )
    remote = vdnet.benchmark(DATA, scheduler=scheduler, **how)
    assert len(opened) == 3 and str(file) not in opened
    assert len(local._tables.rates) and local._tables.rates.equals(remote._tables.rates)
    monkeypatch.setattr(cross_validation, "vdnet_digest", lambda: "another")
    with pytest.raises(VdnetError, match="another version of vdnet"):
        vdnet.benchmark(DATA, scheduler=scheduler, **how)


def test_the_kind_of_device_is_in_the_key_of_a_networks_folds_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)
    monkeypatch.setattr(
        "vdnet.models.networks._count", lambda kind: {"cpu": 1, "cuda": 2, "mps": 0}[kind]
    )
    monkeypatch.setattr(workers, "_worker_number", 3)
    asked, run_fold = [], cross_validation.run_fold

    def as_a_forest(shared, task):
        asked.append((task.name, *current_device()))
        return run_fold(shared, task._replace(entry=shared[0].models["forest"]))

    def reused(**device):
        asked.clear()
        how = {"models": {"forest": {"trees": 2}, "cnn": {}}, "settings": {"rate_feedback": False}}
        result = vdnet.benchmark(DATA, folds=2, jobs=1, out=tmp_path / "run", **how, **device)
        return result.summary["reused_folds"], set(asked)

    monkeypatch.setattr(cross_validation, "run_fold", as_a_forest)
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
    numbers = workers._numbers_by_host(["tcp://a:2", "tcp://b:1", "tcp://a:1"])
    assert numbers == {"tcp://a:1": 0, "tcp://a:2": 1, "tcp://b:1": 0}


def test_a_model_that_fails_on_few_patients_stays_in_the_table():
    class Choosy(Forest):
        def fit(self, train, validation, seed):
            assert len(set(train.patients)) > 1
            super().fit(train, validation, seed)

    how = {"folds": 3, "jobs": 1, "settings": {"rate_feedback": False, "calibrate": False}}
    with pytest.warns(vdnet.VdnetWarning, match="--patients 1 is left out"):
        result = vdnet.benchmark(DATA, models=[Choosy(trees=2)], patients=[1, 2], **how)
    assert [row["training_patients"] for row in result.summary["by_training_patients"]] == [2, None]


@pytest.mark.parametrize("where", ["here", "workers", "cluster"])
def test_a_librarys_warning_is_shown_once_with_the_models_name(
    where, request, tmp_path, monkeypatch
):
    monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)
    hasty = {"class": "sklearn.linear_model.LogisticRegression", "max_iter": 1}
    how = {"models": {"a": hasty, "b": hasty, "lowpass": {}}, "settings": {"rate_feedback": False}}
    how |= {"folds": 3, "out": tmp_path / "run", "jobs": 2 if where == "workers" else 1}
    if where == "cluster":
        how["scheduler"] = request.getfixturevalue("separate_scheduler")
    for reused in (0, 9):
        with pytest.warns(vdnet.VdnetWarning) as caught:
            assert vdnet.benchmark(DATA, **how).summary["reused_folds"] == reused
        shown = sorted(str(each.message)[:29] for each in caught if "Model" in str(each.message))
        assert shown == [f"Model '{name}': ConvergenceWarning" for name in "ab"]
