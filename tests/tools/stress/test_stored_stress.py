"""A stress folder of release 0.3.0 keeps its meaning: today's has the same files and fields."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import vdnet

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_it_is_replaced_only_when_asked_and_loses_no_field(tmp_path):
    old = FIXTURES / "stress-0.3.0"
    new = shutil.copytree(old, tmp_path / "stress")
    given = FIXTURES / "format-1" / "data", FIXTURES / "format-2" / "detector.onnx"
    with pytest.raises(vdnet.VdnetError, match="overwrite"):
        vdnet.stress(*given, out=new, perturb="noise=0.5")
    now = vdnet.stress(*given, out=new, perturb="noise=0.5", overwrite=True).summary

    then = json.loads((old / "summary.json").read_bytes())
    for key in then.keys() - {"version", "models", "cautions"}:
        assert now[key] == then[key], key
    assert then["models"]["detector"].keys() <= now["models"]["detector"].keys()
    for table in old.glob("*.csv"):
        before, after = pd.read_csv(table), pd.read_csv(new / table.name)
        assert list(after)[: before.shape[1]] == list(before)
        # Rates are judged anew, but the breaths and the minutes are the same.
        same = before.columns.intersection(["tp", "fp", "fn", "f1", "minutes", "true_breaths"])
        pd.testing.assert_frame_equal(after[same], before[same])
