"""The three-class onset network of Risdal et al. 2005, as a classifier of candidates."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from vdnet.features.inputs import Arrays, Features, Polynomials
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats, Ints
from vdnet.settings import Settings

if TYPE_CHECKING:
    import onnx

CLASSES = ("inspiration", "expiration", "neither")
INSPIRATION, EXPIRATION, NEITHER = range(3)


class RisdalSettings(Settings):
    hidden_units: int = Field(default=5, ge=1)
    epochs: int = Field(default=1000, ge=1)
    correlation_limit: float = Field(default=0.9, gt=0, le=1)
    max_windows: int = Field(default=40_000, ge=100)
    """Rprop takes all windows in each step, so more than this are sampled down."""


def onset_windows(examples: Examples) -> tuple[Floats, Ints, Floats]:
    """Features, classes and weights of single windows.

    A breath's start is an inspiration onset and its peak an expiration onset. The middles of its
    phases, and all points of a false candidate, are neither.
    """
    features = examples.inputs["polynomials"]
    classes = np.full(features.shape[:2], NEITHER)
    classes[examples.labels, :2] = INSPIRATION, EXPIRATION
    weights = np.repeat(examples.weights, features.shape[1])
    return features.reshape(-1, features.shape[2]), classes.reshape(-1), weights


class RisdalMlp(Classifier):
    """A breath is an inspiration onset paired with an expiration onset, within fitted limits."""

    uses_validation = True

    def __init__(self, **settings: Any) -> None:
        self.settings = RisdalSettings.parse(settings, "settings")
        self.inputs = {"polynomials": Polynomials(), "features": Features()}

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        from vdnet.models import lightning, risdal_network

        with lightning.one_thread(seed):
            self._network, self.history = risdal_network.fit(self.settings, train, validation)

    def predict(self, inputs: Arrays) -> Floats:
        from vdnet.models import lightning

        return lightning.predict(self._network, self.inputs, inputs)

    def to_onnx(self) -> onnx.ModelProto:
        from vdnet.models import lightning

        return lightning.to_onnx(self._network, self.inputs)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")

    def diagnose(self, test: Examples) -> dict[str, float]:
        """The three pairwise AUCs and their mean (equations 5 to 7)."""
        from sklearn.metrics import roc_auc_score

        features, classes, _ = onset_windows(test)
        if not test.labels.any():
            return {}
        log_outputs = self._network.onsets.log_outputs(features)
        areas = {}
        for first, second in combinations(range(len(CLASSES)), 2):
            pair = (classes == first) | (classes == second)
            ratio = log_outputs[pair, first] - log_outputs[pair, second]
            name = f"auc_{CLASSES[first]}_vs_{CLASSES[second]}"
            areas[name] = float(roc_auc_score(classes[pair] == first, ratio))
        return {**areas, "auc_mean": float(np.mean(list(areas.values())))}
