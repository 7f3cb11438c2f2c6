"""The wrapper that makes a model of any scikit-learn classifier."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.utils.validation import has_fit_parameter

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, Features, Input
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx


def positive_probability(fitted: Any, features: Floats) -> Floats:
    """Return the probability of class 1, also from an estimator that never saw that class."""
    if not hasattr(fitted, "predict_proba"):
        return expit(fitted.decision_function(features))
    return fitted.predict_proba(features)[:, np.asarray(fitted.classes_) == 1].sum(axis=1)


class Estimator(Classifier):
    """A scikit-learn estimator as a classifier.

    It gets the patient weights and the seed if it takes them, and is kept to one core.

    Args:
        estimator: An unfitted estimator, which is cloned for each fit.
        features: The input that it sees. Default: the 14 waveform features.
    """

    def __init__(self, estimator: Any, features: Input | None = None) -> None:
        if not (hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")):
            raise VdnetError(
                f"{type(estimator).__name__} has neither predict_proba nor decision_function."
            )
        self.inputs = {"features": features or Features()}
        self._template = estimator

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        one_class = train.labels.all() or not train.labels.any()
        self._fitted = DummyClassifier() if one_class else clone(self._template)
        for key, value in self._fitted.get_params().items():
            if key.endswith("random_state") and value is None:
                self._fitted.set_params(**{key: seed})
            if key.endswith("n_jobs") and value is not None:
                self._fitted.set_params(**{key: 1})
        weighted = has_fit_parameter(self._fitted, "sample_weight")
        options = {"sample_weight": train.weights} if weighted else {}
        self._fitted.fit(train.inputs["features"], train.labels.astype(int), **options)

    def predict(self, inputs: Arrays) -> Floats:
        return positive_probability(self._fitted, inputs["features"])

    @property
    def exportable(self) -> bool:
        from skl2onnx import get_model_alias

        try:
            get_model_alias(type(self._template))
        except RuntimeError:
            return False
        return hasattr(self._template, "predict_proba")

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.graphs import estimator_to_onnx

        (width,) = self.inputs["features"].shape
        return estimator_to_onnx(self._fitted, "features", width, range(width))
