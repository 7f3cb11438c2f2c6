"""The wrapper that makes a model of any scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import StackingClassifier
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, Features, Input
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats
from vdnet.words import class_names

if TYPE_CHECKING:
    import onnx


def positive_probability(fitted: Any, features: Floats) -> Floats:
    """Return the probability of class 1, also from an estimator that never saw that class."""
    if not hasattr(fitted, "predict_proba"):
        return expit(fitted.decision_function(features))
    return fitted.predict_proba(features)[:, np.asarray(fitted.classes_) == 1].sum(axis=1)


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all those inside it, also those in the grid of a search."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        yield from _parts(value.get_params(deep=False))


def _takes_weights(estimator: Any) -> bool:
    return has_fit_parameter(estimator, "sample_weight")


def _request_weights(estimator: Any) -> None:
    """Have metadata routing give weights to every classifier and score, and to no transformer."""
    for part in _parts(estimator):
        if _takes_weights(part):
            part.set_fit_request(sample_weight=hasattr(part, "predict"))
        scorers, scoring = [part], getattr(part, "scoring", None)
        if isinstance(scoring, list | tuple | dict):
            named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
            part.scoring = {name: get_scorer(each) for name, each in named.items()}
            scorers += part.scoring.values()
        elif scoring:
            part.scoring = get_scorer(scoring)
            scorers.append(part.scoring)
        for scorer in scorers:
            with suppress(AttributeError, TypeError):  # It has no score that takes weights.
                scorer.set_score_request(sample_weight=True)


def _fit_with_weights(estimator: Any, train: Examples) -> tuple[Any, list[Any]]:
    """Return a fitted estimator, and those classifiers in it that got no patient weights.

    Wrappers get the weights by metadata routing. A few, such as AdaBoost, refuse that, and get
    them as a plain estimator does: as a parameter of the last step.
    """
    data = train.inputs["features"], train.labels.astype(int)
    last, prefix = estimator, ""
    while isinstance(last, Pipeline):
        name, last = last.steps[-1]
        prefix += f"{name}__"
    _, *inner = parts = list(_parts(last))
    classifiers = [p for p in parts if hasattr(p, "predict") and len(list(_parts(p))) == 1]
    unweighted = [each for each in classifiers if not _takes_weights(each)]
    # An error that the weights did not cause comes again in the last attempt.
    if inner:
        with (
            suppress(TypeError, ValueError, AttributeError, NotImplementedError),
            config_context(enable_metadata_routing=True),
        ):
            _request_weights(routed := clone(estimator))
            routed.fit(*data, sample_weight=train.weights)
            return routed, unweighted
    if not unweighted and not any(isinstance(part, Pipeline) for part in inner):
        with suppress(TypeError, ValueError), config_context(enable_metadata_routing=False):
            (direct := clone(estimator)).fit(*data, **{f"{prefix}sample_weight": train.weights})
            return direct, []
    estimator.fit(*data)
    return estimator, [last]


class Estimator(Classifier):
    """A scikit-learn estimator as a classifier.

    It gets the patient weights and the seed if it takes them, and is kept to one core.

    Args:
        estimator: An unfitted estimator, which is cloned for each fit.
        features: The input that it sees. Default: the 14 waveform features.
    """

    def __init__(self, estimator: Any, features: Input | None = None) -> None:
        scores = hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")
        # A stack shows its methods only once it is fitted.
        if not (scores or any(isinstance(p, StackingClassifier) for p in _parts(estimator))):
            raise VdnetError(
                f"{type(estimator).__name__} has neither predict_proba nor decision_function."
            )
        self.inputs = {"features": features or Features()}
        self._template = estimator
        # On features as correlated as ours, a discriminant's weights are too large for float32.
        discriminates = any(isinstance(p, LinearDiscriminantAnalysis) for p in _parts(estimator))
        self._precision = np.float64 if discriminates else np.float32

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        one_class = train.labels.all() or not train.labels.any()
        estimator = DummyClassifier() if one_class else clone(self._template)
        for key, value in estimator.get_params().items():
            if key.endswith("random_state") and value is None:
                estimator.set_params(**{key: seed})
            if key.endswith("n_jobs") and value is not None:
                estimator.set_params(**{key: 1})
        self._fitted, unweighted = _fit_with_weights(estimator, train)
        self.training_facts = facts = {"patient_weights": "no" if unweighted else "yes"}
        if unweighted:
            facts["without_weights"] = class_names(unweighted)

    def predict(self, inputs: Arrays) -> Floats:
        return positive_probability(self._fitted, inputs["features"].astype(self._precision))

    @property
    def exportable(self) -> bool:
        from skl2onnx import get_model_alias

        try:
            get_model_alias(type(self._template))
        except RuntimeError:
            return False
        return True

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models.graphs import estimator_to_onnx

        (width,) = self.inputs["features"].shape
        return estimator_to_onnx(self._fitted, width, range(width), self._precision)
