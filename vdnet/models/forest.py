"""The random forest of Jaureguibeitia et al. 2020 (IEEE JBHI 24(9)), section III-D."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field
from sklearn.ensemble import RandomForestClassifier

from vdnet.frontend.inputs import Arrays, Features
from vdnet.models.estimator import positive_probability
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats
from vdnet.settings import Settings

if TYPE_CHECKING:
    import onnx


class ForestSettings(Settings):
    """The size of a forest, and how many features it keeps."""

    trees: int = Field(default=100, ge=1)
    in_bag_fraction: float = Field(default=0.5, gt=0, le=1)
    """The size of each tree's bootstrap sample, as a share of the candidates."""
    min_leaf: int = Field(default=1, ge=1)
    """The fewest candidates in a leaf."""
    keep_features: int | None = Field(default=None, ge=1)
    """Eliminate features on the training data until this many are left."""
    ranking_trees: int | None = Field(default=None, ge=1)
    """The size of the forests that only rank features on the way there. Default: `trees`."""


@dataclass(frozen=True, eq=False)
class FittedForest:
    """A fitted forest and the columns of the feature table that it sees."""

    trees: RandomForestClassifier
    columns: list[int]

    def predict(self, features: Floats) -> Floats:
        return positive_probability(self.trees, features[:, self.columns])

    def to_onnx(self, width: int) -> onnx.ModelProto:
        from vdnet.models.graphs import estimator_to_onnx

        return estimator_to_onnx(self.trees, width, self.columns)


def grow_forest(
    train: Examples, columns: list[int], settings: ForestSettings, seed: int
) -> FittedForest:
    """Fit a forest on some columns of `train.inputs["features"]`."""
    trees = RandomForestClassifier(
        settings.trees,
        max_features="sqrt",
        max_samples=max(1, round(settings.in_bag_fraction * len(train))),
        min_samples_leaf=settings.min_leaf,
        random_state=seed,
    )
    trees.fit(train.inputs["features"][:, columns], train.labels.astype(int), train.weights)
    return FittedForest(trees, columns)


def oob_importance(forest: FittedForest, train: Examples, seed: int) -> Floats:
    """Return how much shuffling each column raises the trees' mean weighted out-of-bag error."""
    rng = np.random.default_rng(seed)
    features = train.inputs["features"][:, forest.columns].astype(np.float32)
    error_increase = np.zeros(len(forest.columns))
    for tree, bag in zip(forest.trees.estimators_, forest.trees.estimators_samples_, strict=True):
        out_of_bag = np.bincount(bag, minlength=len(train)) == 0
        rows, labels = np.ascontiguousarray(features[out_of_bag]), train.labels[out_of_bag]
        weights = train.weights[out_of_bag] / train.weights[out_of_bag].sum()
        leaf_votes = forest.trees.classes_[tree.tree_.value[:, 0].argmax(axis=1)] == 1
        error = weights @ (leaf_votes[tree.tree_.apply(rows)] != labels)
        order = rng.permutation(len(rows))
        for column in range(len(error_increase)):
            original = rows[:, column].copy()
            rows[:, column] = original[order]
            error_increase[column] += (
                weights @ (leaf_votes[tree.tree_.apply(rows)] != labels) - error
            )
            rows[:, column] = original
    return error_increase / len(forest.trees.estimators_)


def eliminate_features(
    train: Examples, settings: ForestSettings, seed: int, down_to: int = 1
) -> Iterator[FittedForest]:
    """Yield forests on fewer and fewer features, dropping the weakest until `down_to` remain."""
    ranking = settings.model_copy(update={"trees": settings.ranking_trees or settings.trees})
    columns = list(range(train.inputs["features"].shape[1]))
    while len(columns) > down_to:
        forest = grow_forest(train, columns, ranking, seed)
        yield forest
        weakest = columns[oob_importance(forest, train, seed).argmin()]
        columns = [column for column in columns if column != weakest]
    yield grow_forest(train, columns, settings, seed)


def fit_forest(train: Examples, settings: ForestSettings, seed: int) -> FittedForest:
    """Return the forest that is left when elimination reaches `keep_features`."""
    width = train.inputs["features"].shape[1]
    for forest in eliminate_features(train, settings, seed, settings.keep_features or width):
        last = forest  # Only one forest is in memory at a time.
    return last


class Forest(Classifier):
    """The model `forest`: a random forest on the 14 waveform features."""

    def __init__(self, **settings: Any) -> None:
        self.settings = ForestSettings.parse(settings, "settings")
        self.inputs = {"features": Features()}

    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        self._forest = fit_forest(train, self.settings, seed)
        self.training_facts = {"patient_weights": "yes"}

    def predict(self, inputs: Arrays) -> Floats:
        return self._forest.predict(inputs["features"])

    def to_onnx(self) -> onnx.ModelProto:
        return self._forest.to_onnx(*self.inputs["features"].shape)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")


class Forest2020(Forest):
    """The model `forest-2020`: the forest as published, with six features and a majority vote.

    A config gives it the published front end.
    """

    _calibrated = False

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"keep_features": 6, **settings})
