"""A wished PPV or Se: how its threshold is chosen, and that it reaches the exported file."""

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet.models.calibration import OperatingPoint

QUICK = {"folds": 2, "jobs": 1, "progress": False, "settings": {"rate_feedback": False}}
FOREST = {"model": "forest", "trees": 20}


@pytest.fixture(scope="module")
def cases():
    return vdnet.simulated_cases(16, seed=2)


def table(**by_threshold):
    """Make scores from the `(se, ppv)` of each patient at the thresholds `at_20`, `at_50`, ..."""
    rows = [
        (patient, int(name[3:]) / 100, *pair)
        for name, pairs in by_threshold.items()
        for patient, pair in enumerate(pairs)
    ]
    keys = ["patient", "threshold"]
    return pd.DataFrame(rows, columns=[*keys, "se", "ppv"]).set_index(keys)


SCORES = table(
    at_20=[(0.98, 0.6), (0.98, 0.6)],
    at_40=[(0.98, 0.8), (0.98, 0.8)],
    at_60=[(0.9, 0.92), (0.9, 1.0)],
    at_80=[(0.8, 0.97), (0.8, 0.97)],
    at_90=[(0.5, 0.98), (0.5, 0.98)],
)


@pytest.mark.parametrize(
    ("wish", "expected"),
    [
        ({"ppv": 0.9}, (0.6, True)),
        ({"ppv": 0.95}, (0.8, True)),  # At 0.6 the mean is 0.96, but its standard error is 0.04.
        ({"ppv": 0.99}, (0.9, False)),
        ({"se": 0.85}, (0.6, True)),
        ({"se": 0.99}, (0.4, False)),
    ],
)
def test_the_threshold_gives_up_as_little_as_the_wish_allows(wish, expected):
    assert OperatingPoint(**wish).choose(SCORES) == expected


@pytest.mark.parametrize(
    "wish", [0.9, {}, {"ppv": 95}, {"ppv": 0.9, "se": 0.9}, {"f1": 0.9}, {"se": True}]
)
def test_a_wish_that_means_nothing_is_refused(wish, cases):
    with pytest.raises(vdnet.VdnetError, match="threshold"):
        vdnet.benchmark(cases, models={"mine": FOREST | {"threshold": wish}}, **QUICK)


def test_wishes_move_the_scores_of_test_patients_and_reach_the_file(cases, tmp_path):
    wishes = {"sure": {"ppv": 0.97}, "keen": {"se": 0.97}}
    models = {name: FOREST | {"threshold": wish} for name, wish in wishes.items()}
    models |= {"plain": FOREST, "fixed": {"detector": "shipped", "threshold": {"se": 1.0}}}
    result = vdnet.benchmark(cases, models=models, out=tmp_path / "run", **QUICK)
    found = result.to_frame()
    assert found.ppv["sure"] > found.ppv["plain"] > found.ppv["keen"]
    assert found.se["sure"] < found.se["plain"] < found.se["keen"]
    assert found.se["fixed"] > 0.95 and found.ppv["fixed"] < 0.9

    trained = vdnet.export(result, model="sure", out=tmp_path / "sure.onnx", jobs=1)
    loaded = vdnet.load_detector(tmp_path / "sure.onnx")
    assert loaded.threshold == trained.threshold > 0.55
    assert loaded.provenance["operating_point"]["ppv"] == 0.97
    detection = vdnet.detect(cases[0].recording, loaded)
    assert len(detection) == np.sum(detection.candidates.probability >= loaded.threshold) > 0


def test_a_wish_that_cannot_be_met_is_said_and_recorded(cases):
    blind = FOREST | {"min_leaf": 10**6, "threshold": {"ppv": 0.99}}
    with pytest.warns(vdnet.VdnetWarning, match="No threshold gives the wished ppv 0.99"):
        trained = vdnet.train(cases[:6], model={"blind": blind}, jobs=1, progress=False)
    assert trained.provenance["operating_point"]["met"] is False


def test_a_wish_needs_validation_patients(cases):
    model, settings = {"mine": FOREST | {"threshold": {"se": 0.9}}}, {"validation_share": 0}
    with pytest.raises(vdnet.VdnetError, match="validation"):
        vdnet.train(cases[:3], model=model, settings=settings, jobs=1, progress=False)
