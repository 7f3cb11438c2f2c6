"""Gradient boosting on the 14 features and summaries of the window that `cnn` sees."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field
from sklearn.ensemble import HistGradientBoostingClassifier

from vdnet.frontend.inputs import Summaries
from vdnet.models.estimator import Estimator
from vdnet.models.protocol import Examples
from vdnet.recording import Floats
from vdnet.settings import Settings

_LEVELS = 127
_LEVEL_BITS = 10


def _binned(column: Floats) -> Floats:
    """Replace each value by the nearest of a few quantiles.

    scikit-learn's own binning is far slower once rows have weights. The levels have few
    bits, so that the splits halfway between them are the same in ONNX's float32.
    """
    fraction, exponent = np.frexp(np.quantile(column, (np.arange(_LEVELS) + 0.5) / _LEVELS))
    levels = np.unique(np.ldexp(np.round(fraction * 2**_LEVEL_BITS), exponent - _LEVEL_BITS))
    return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]


class BoostedSettings(Settings):
    trees: int = Field(default=200, ge=1)
    learning_rate: float = Field(default=0.1, gt=0)
    leaves: int = Field(default=31, ge=2)
    min_leaf: int = Field(default=20, ge=1)
    feature_fraction: float = Field(default=0.3, gt=0, le=1)
    """The share of the features that each split chooses from."""


class Boosted(Estimator):
    """The model `boosted`: scikit-learn's histogram gradient boosting."""

    def __init__(self, **settings: Any) -> None:
        self.settings = parsed = BoostedSettings.parse(settings, "settings")
        trees = HistGradientBoostingClassifier(
            max_iter=parsed.trees,
            learning_rate=parsed.learning_rate,
            max_leaf_nodes=parsed.leaves,
            min_samples_leaf=parsed.min_leaf,
            max_features=parsed.feature_fraction,
            l2_regularization=1.0,
            early_stopping=False,  # It would hold out candidates, not patients.
        )
        super().__init__(trees, Summaries())

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        features = np.apply_along_axis(_binned, 0, train.inputs["features"])
        super().fit(replace(train, inputs={"features": features}), validation, seed)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")
