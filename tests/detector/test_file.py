import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import vdnet
from vdnet import VdnetError
from vdnet.data.datasets.opening import open_dataset
from vdnet.resources import shipped_folder

SHIPPED = shipped_folder("checkpoints") / "ventilations.onnx"
ELSEWHERE = """
import sys, numpy, vdnet
from vdnet.data.datasets.opening import open_dataset
detector = vdnet.load_detector("alone.onnx")
found = [detector.detect(case.recording) for case in open_dataset(sys.argv[1]).cases()]
numpy.savez("found", peak_s=numpy.concatenate([f.peak_s for f in found]),
            probability=numpy.concatenate([f.candidates.probability for f in found]))
assert not {"torch", "sklearn", "onnx"} & set(sys.modules)
"""

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


@pytest.fixture(scope="module", params=["forest", "cnn", "risdal-mlp"])
def exported(request, cohort, quick, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "model.onnx"
    return vdnet.train(cohort, model=request.param, settings=quick, out=path, jobs=1), path


def test_the_file_alone_in_a_new_process_agrees_on_all_of_bidmc(exported, real_data, tmp_path):
    trained, path = exported
    shutil.copy(path, tmp_path / "alone.onnx")
    bidmc = (real_data / "bidmc").resolve()
    subprocess.run([sys.executable, "-c", ELSEWHERE, bidmc], cwd=tmp_path, check=True)
    here = [trained.detect(case.recording) for case in open_dataset(bidmc).cases()]
    there = np.load(tmp_path / "found.npz")
    gap = np.abs(there["probability"] - np.concatenate([f.candidates.probability for f in here]))
    print(f"{len(there['peak_s'])} ventilations, largest gap {gap.max():.1e}")
    assert gap.max() < 1e-4 and len(there["peak_s"]) > 3000
    np.testing.assert_array_equal(there["peak_s"], np.concatenate([f.peak_s for f in here]))


def test_onnxruntime_starts_no_telemetry(tmp_path):
    """Its uploader keeps a device identifier and a queue in the home folder."""
    env = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ}
    env |= {"HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", "import vdnet; vdnet.load_detector()"], env=env, check=True
    )
    assert not list(tmp_path.rglob("*onnxruntime*"))


@pytest.mark.parametrize("rows", [0, 1, 5000])
def test_the_bare_graph_takes_any_batch(exported, rows):
    trained, path = exported
    rng = np.random.default_rng(0)
    batch = {name: rng.choice(values, rows) for name, values in trained._sample.items()}
    (probability,) = onnxruntime.InferenceSession(path).run(["probability"], batch)
    np.testing.assert_allclose(probability, trained._pipeline.predict(batch), atol=1e-4)


def test_the_file_is_valid_and_names_no_patient_or_path(exported, cohort, cli):
    _, path = exported
    onnx.checker.check_model(path)
    for private in ("sim000", cohort.parent.name, "site-packages", str(Path.cwd()), ".py"):
        assert private.encode() not in path.read_bytes()
    card = cli("info", path).out
    assert "patients: 8" in card and "simulated" in card and "threshold" in card


def test_a_graph_that_differs_from_its_model_is_not_written(cohort, tmp_path):
    trained = vdnet.train(cohort, model="forest", settings={"models.forest.trees": 3}, jobs=1)
    inner = trained._pipeline
    drifted = replace(
        trained, _pipeline=replace(inner, predict=lambda rows: inner.predict(rows) + 0.001)
    )
    with pytest.raises(VdnetError, match="differs"):
        drifted.save(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def rewritten(change):
    model = onnx.load(SHIPPED)
    change(model)
    return model.SerializeToString()


def foreign(model):
    model.producer_name = "other"
    model.ClearField("metadata_props")


def entry(key, value, **fields):
    def change(model):
        next(e for e in model.metadata_props if e.key == f"vdnet.{key}").value = json.dumps(value)
        for name, field in fields.items():
            setattr(model, name, field)

    return change


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "truncated"),
        (lambda: SHIPPED.read_bytes()[:5000], "truncated"),
        (lambda: SHIPPED.read_bytes()[:-3], "truncated"),
        (lambda: rewritten(lambda model: model.metadata_props.pop()), "truncated"),
        (lambda: rewritten(foreign), "foreign ONNX model"),
        (lambda: rewritten(entry("format", 4)), "format version 4, which is newer"),
        (lambda: rewritten(entry("format", 4, ir_version=99)), "newer"),
        (lambda: rewritten(entry("task", "pauses")), "detects pauses"),
        (lambda: rewritten(entry("threshold", "high")), "damaged metadata"),
        (lambda: rewritten(entry("inputs", {"x": {"kind": "features"}})), "damaged metadata"),
        (lambda: b"time,impedance\n", "not an ONNX file"),
    ],
)
def test_a_bad_file_is_told_apart(tmp_path, content, message):
    (tmp_path / "bad.onnx").write_bytes(content())
    with pytest.raises(VdnetError, match=message):
        vdnet.load_detector(tmp_path / "bad.onnx")
