import numpy as np
import pytest

from vdnet.models.forest import ForestSettings, eliminate_features, grow_forest, oob_importance
from vdnet.models.protocol import Examples


def table(rows=2000):
    """Only column 2 matters. Column 0 has many values, which impurity importance would favour."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, 4)).astype(np.float32)
    features[:, 2] = rng.integers(2, size=rows)
    labels = (features[:, 2] > 0) ^ (rng.random(rows) < 0.2)
    return Examples.by_patient({"features": features}, labels, np.arange(rows) % 20)


def test_patients_weigh_the_same():
    examples = Examples.by_patient({}, np.zeros(4, bool), np.array([7, 7, 7, 9]))
    assert examples.weights == pytest.approx([2 / 3, 2 / 3, 2 / 3, 2])


def test_the_forest_heeds_patient_weights():
    patients = np.r_[np.zeros(900, int), np.arange(1, 101) % 4 + 1]
    train = Examples.by_patient({"features": np.zeros((1000, 1))}, patients > 0, patients)
    forest = grow_forest(train, [0], ForestSettings(), 0)
    assert forest.predict(np.zeros((1, 1))) == pytest.approx([0.8], abs=0.03)


def test_importance_is_out_of_bag_and_elimination_keeps_what_matters():
    train, settings = table(), ForestSettings(trees=20)
    importance = oob_importance(grow_forest(train, [0, 1, 2, 3], settings, 0), train, 0)
    assert importance[2] > 0.1 and np.abs(importance[[0, 1, 3]]).max() < 0.02
    steps = [forest.columns for forest in eliminate_features(train, settings, 0)]
    assert [len(columns) for columns in steps] == [4, 3, 2, 1] and steps[-1] == [2]
