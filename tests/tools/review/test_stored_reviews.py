"""A review folder of release 0.3.0 keeps its meaning: today's has the same files and fields."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import vdnet

FIXTURES = Path(__file__).parents[2] / "fixtures"
OLD, DATA = FIXTURES / "review-0.3.0", FIXTURES / "format-1" / "data"


def test_its_breaths_open_as_a_reference_and_it_is_replaced_only_when_asked(tmp_path):
    new = shutil.copytree(OLD, tmp_path / "review")
    recording, breaths = vdnet.read(DATA / "a.csv", fs=40), OLD / "ventilations.csv"
    with pytest.raises(vdnet.VdnetError, match="overwrite"):
        vdnet.review(recording, new, reference=breaths)
    now = vdnet.review(recording, new, reference=breaths, overwrite=True).summary()

    then = json.loads((OLD / "summary.json").read_bytes())
    assert list(now)[: len(then)] == list(then)
    # The ends of a recording no longer count as time with no compressions, or as whole breaths.
    at_the_ends = {"compression_fraction": 0.02, "ventilation_rate_per_min": 0.5}
    for key in then.keys() - {"breaths_from", "detector"}:
        assert now[key] == pytest.approx(then[key], abs=at_the_ends.get(key, 1e-3)), key
    for table in OLD.glob("*.csv"):
        before, after = pd.read_csv(table), pd.read_csv(new / table.name)
        assert list(after) == list(before)
        filled = ["peak_s"] if table == breaths else list(before)
        pd.testing.assert_frame_equal(after[filled], before[filled], atol=2e-3)
