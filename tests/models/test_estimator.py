"""Estimators get the patients' weights through any wrapper, and export as they score."""

import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import (
    AdaBoostClassifier,
    BaggingClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from vdnet.models.estimator import Estimator
from vdnet.models.protocol import Examples
from vdnet.models.sessions import open_session

LINE = LogisticRegression()
SCALED = make_pipeline(StandardScaler(), LINE)
GRID = {"logisticregression__C": [1, 2]}


def fitted(estimator, train):
    model = Estimator(estimator)
    model.fit(train, None, 0)
    return model


def unequal_patients():
    """One long recording has no breaths and four short ones only breaths: 10% of rows, but 80%."""
    patients = np.r_[np.zeros(450, int), np.arange(50) % 4 + 1]
    return Examples.by_patient({"features": np.ones((500, 2), np.float32)}, patients > 0, patients)


def correlated_features():
    """As the moments of a waveform are, these are nearly the same as one another."""
    rng = np.random.default_rng(0)
    labels = rng.random(300) < 0.4
    features = 1 + rng.normal(size=(300, 1)) + 1e-4 * rng.normal(size=(300, 14))
    features[:, 0] += 2e-4 * labels
    features[:, 1] = labels + rng.normal(size=300)
    patients = rng.geometric(0.4, 300)
    return Examples.by_patient({"features": features.astype(np.float32)}, labels, patients)


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(StandardScaler(), SCALED),
        GridSearchCV(SCALED, GRID, cv=2, scoring=["f1", "roc_auc"], refit="f1"),
        make_pipeline(StandardScaler(), CalibratedClassifierCV(SCALED, cv=2)),
        BaggingClassifier(SCALED),
        VotingClassifier([("a", SCALED), ("b", LINE)], voting="soft"),
        VotingClassifier([("a", BaggingClassifier()), ("b", LINE)], voting="soft"),
        StackingClassifier([("a", SCALED)], cv=2),
        OneVsRestClassifier(SCALED),
        RFE(LINE),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_every_patient_weighs_the_same_inside_a_wrapper(estimator):
    train = unequal_patients()
    model = fitted(estimator, train)
    assert model.predict(train.inputs).mean() == pytest.approx(0.8, abs=0.05)
    assert model.training_facts == {"patient_weights": "yes"}


@pytest.mark.parametrize(
    "bare", [LINE, AdaBoostClassifier(n_estimators=3), GridSearchCV(LINE, {"C": [1e-3, 1]}, cv=2)]
)
def test_a_pipeline_scores_as_its_bare_estimator(bare):
    train = correlated_features()
    alone, piped = (fitted(e, train).predict(train.inputs) for e in (bare, make_pipeline(bare)))
    np.testing.assert_array_equal(alone, piped)


def test_an_estimator_that_takes_no_weights_is_named():
    near = KNeighborsClassifier()
    vote = VotingClassifier([("a", near), ("b", LINE)], voting="soft")
    for estimator in (near, make_pipeline(StandardScaler(), near), vote):
        facts = fitted(estimator, unequal_patients()).training_facts
        assert facts == {"patient_weights": "no", "without_weights": "KNeighborsClassifier"}


def test_a_mistake_in_an_estimator_is_not_taken_for_a_refusal_of_weights():
    with pytest.raises(ValueError, match="'C' parameter"):
        fitted(OneVsRestClassifier(LogisticRegression(C=-1)), unequal_patients())


@pytest.mark.parametrize(
    "estimator",
    [
        LinearDiscriminantAnalysis(),
        make_pipeline(StandardScaler(), LinearDiscriminantAnalysis()),
        LinearSVC(),
        SVC(),
        RidgeClassifier(),
        SGDClassifier("log_loss"),
        GridSearchCV(SCALED, GRID, cv=2),
        VotingClassifier([("a", SCALED), ("b", LINE)], voting="soft"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_graph_gives_the_estimators_scores(estimator):
    train = correlated_features()
    model = fitted(estimator, train)
    (scores,) = open_session(model.to_onnx().SerializeToString()).run(None, train.inputs)
    assert model.exportable and np.ptp(scores) > 0.2
    np.testing.assert_allclose(scores, model.predict(train.inputs), atol=1e-5)
