"""What users stored must open in every later version. Never regenerate the fixtures.

They hold simulated patients: a dataset, a run on it, the detector that the run exported, and what
that detector found. Format 2 has a small network, its config and what it found in the same data.
Format 3 has a small whole-signal network, and what that found.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import vdnet
from vdnet.harness.config import load_config
from vdnet.harness.run_folder import read_code, read_run

FIXTURES = Path(__file__).parent / "fixtures/format-1"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_detector_file_gives_what_it_gave(cli, version):
    folder = FIXTURES.with_name(f"format-{version}")
    expected = pd.read_csv(folder / "candidates.csv")
    found = vdnet.detect(vdnet.read(FIXTURES / "data/a.csv", fs=40), folder / "detector.onnx")
    np.testing.assert_allclose(found.candidates.to_frame(), expected, atol=1e-3)
    threshold = vdnet.load_detector(folder / "detector.onnx").threshold
    assert len(found) == (expected["probability"] >= threshold).sum() > 5
    assert f"file format {version}" in cli("info", folder / "detector.onnx").out


def test_a_network_of_format_2_trains_on_under_its_config():
    folder = FIXTURES.with_name("format-2")
    settings = {"models.cnn.init": str(folder / "detector.onnx"), "models.cnn.learning_rate": 1e-9}
    again = vdnet.train(FIXTURES / "data", config=folder / "config.yaml", settings=settings, jobs=1)
    found = again.detect(vdnet.read(FIXTURES / "data/a.csv", fs=40)).candidates
    np.testing.assert_allclose(found.to_frame(), pd.read_csv(folder / "candidates.csv"), atol=1e-3)


def test_the_run_folder_with_its_config_and_manifest_still_exports():
    run = FIXTURES / "run"
    detector = vdnet.export(run, model="forest", data=FIXTURES / "data", jobs=1)
    counts = pd.read_csv(run / "patients.csv").query("model == 'forest'")
    f1 = (2 * counts["tp"] / (2 * counts["tp"] + counts["fp"] + counts["fn"])).mean()
    assert detector.provenance["cross_validation"]["f1"] == round(f1, 4)
    assert load_config(run / "config.yaml").frontend == read_run(run).config.frontend


def test_a_stress_folder_of_release_0_2_is_replaced_only_when_asked_and_loses_no_field(tmp_path):
    old = FIXTURES.with_name("stress-0.2.0")
    new = shutil.copytree(old, tmp_path / "stress")
    given = FIXTURES / "data", FIXTURES.with_name("format-2") / "detector.onnx"
    with pytest.raises(vdnet.VdnetError, match="overwrite"):
        vdnet.stress(*given, out=new, perturb="noise=0.5")
    result = vdnet.stress(*given, out=new, perturb="noise=0.5", overwrite=True)
    assert json.loads((old / "summary.json").read_bytes()).keys() <= result.summary.keys()
    for table in old.glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(new / table.name))
    before, after = (pd.read_csv(each / "patients.csv") for each in (old, new))
    pd.testing.assert_frame_equal(after[before.columns], before)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_run_of_an_earlier_release_opens_exports_and_goes_on(release, tmp_path, monkeypatch):
    monkeypatch.setattr("vdnet.runtime.digests.__version__", "later")
    old, data = FIXTURES.with_name(f"run-{release}"), FIXTURES / "data"
    run = shutil.copytree(old, tmp_path / "run")
    stored = yaml.safe_load((old / "config.yaml").read_bytes())
    opened = yaml.safe_load(read_run(run).config.to_yaml())
    assert stored.pop("frontend").items() <= opened["frontend"].items()
    assert stored.items() <= opened.items() and read_code(run).keys() == stored["models"].keys()

    before = json.loads((old / "summary.json").read_bytes())
    f1 = before["models"]["forest"]["f1"]
    card = vdnet.export(run, model="forest", data=data).provenance["cross_validation"]
    assert card["f1"] == round(f1, 4) and "other versions of vdnet" in card["unverified"]

    results = [vdnet.benchmark(data, config=run / "config.yaml", out=run, jobs=1) for _ in range(2)]
    assert [result.summary["reused_folds"] for result in results] == [0, 4]
    assert results[0].summary["models"]["forest"]["f1"] == pytest.approx(f1, abs=0.05)
    assert before.keys() <= results[0].summary.keys()
    for table in old.rglob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(run / table.relative_to(old)))
