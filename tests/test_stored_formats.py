"""What users stored with format 1 must open in every later version. Never regenerate the fixtures.

They hold simulated patients: a dataset, a run on it, the detector that the run exported, and what
that detector found.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import vdnet
from vdnet.evaluation.config import load_config
from vdnet.evaluation.run_folder import read_run

FIXTURES = Path(__file__).parent / "fixtures/format-1"


def test_the_detector_file_gives_what_it_gave(cli):
    expected = pd.read_csv(FIXTURES / "candidates.csv")
    found = vdnet.detect(vdnet.read(FIXTURES / "data/a.csv", fs=40), FIXTURES / "detector.onnx")
    np.testing.assert_allclose(found.candidates.to_frame(), expected, atol=1e-3)
    threshold = vdnet.load_detector(FIXTURES / "detector.onnx").threshold
    assert len(found) == (expected["probability"] >= threshold).sum() > 5
    assert "file format 1" in cli("info", FIXTURES / "detector.onnx").out


def test_the_run_folder_with_its_config_and_manifest_still_exports():
    run = FIXTURES / "run"
    detector = vdnet.export(run, model="forest", data=FIXTURES / "data", jobs=1)
    counts = pd.read_csv(run / "patients.csv").query("model == 'forest'")
    f1 = (2 * counts["tp"] / (2 * counts["tp"] + counts["fp"] + counts["fn"])).mean()
    assert detector.provenance["cross_validation"]["f1"] == round(f1, 4)
    assert load_config(run / "config.yaml").frontend == read_run(run).config.frontend
