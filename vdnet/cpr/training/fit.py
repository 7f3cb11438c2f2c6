"""`vdnet train-pauses`: cross-validate and write a pause detector, or score one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from vdnet.cpr.compressions import window_features
from vdnet.cpr.compressions.pause_model import TASK, PauseModel
from vdnet.cpr.compressions.windows import FEATURES
from vdnet.cpr.training.cross_validation import cross_validate, examples, label_windows
from vdnet.cpr.training.patients import pause_cohort
from vdnet.cpr.training.scores import summarise, tally_patients
from vdnet.dataset import Dataset
from vdnet.datasets.opening import open_dataset
from vdnet.detector.file import write_model
from vdnet.errors import VdnetError
from vdnet.harness.folds import check_fold_count
from vdnet.harness.store.run_folder import versions
from vdnet.io.reader import Reading
from vdnet.models.forest import ForestSettings, fit_forest
from vdnet.settings import unknown_name_message

Scores = dict[str, Any]

_FOREST = {"trees": 36, "min_leaf": 16, "ranking_trees": 6}
"""Smaller than the ventilation forest, to keep the file under 1 MB."""
_CHECKED_WINDOWS = 5000
"""The written file must give the forest's own answers on this many windows."""


FEATURE_SETS = {"all": len(FEATURES), "paper": len(window_features.NAMES)}
"""How many of the features each takes. The paper's come first."""


def open_labels(data: Path | None, how: Reading, patients: int, seed: int) -> Dataset:
    """Open the user's dataset, or else simulate `patients` patients."""
    return pause_cohort(patients, seed) if data is None else open_dataset(data, how)


def _about(dataset: Dataset) -> Scores:
    return {"data": dataset.description, "simulated": dataset.simulated}


def score_pauses(dataset: Dataset, name: str, model: str, jobs: int | None) -> Scores:
    """Score a pause model's file, "shipped" or "emd" against the dataset's true compressions."""
    if model == "emd":
        cases = label_windows(dataset, name, jobs, emd=True)
        tallies = tally_patients(cases, None, size_rule=False)
    else:
        forest = PauseModel(model)
        cases = label_windows(dataset, name, jobs)
        tallies = tally_patients(cases, forest.predict, forest.size_rule)
    return _about(dataset) | summarise(tallies)


def train_pauses(
    dataset: Dataset,
    name: str,
    out: Path,
    *,
    features: str,
    folds: int,
    keep_features: int,
    seed: int,
    jobs: int | None,
) -> Scores:
    """Cross-validate patient-wise, then fit on every patient and write the model.

    Args:
        dataset: Cases with true compressions.
        name: The dataset's name, for messages.
        out: The file to write.
        features: A key of `FEATURE_SETS`.
        folds: The number of patient-wise folds.
        keep_features: How many features are left after elimination.
        seed: The seed of every random choice.
        jobs: The number of cores. None is all.
    """
    feature_count = FEATURE_SETS.get(features)
    if feature_count is None:
        raise VdnetError(unknown_name_message("set of features", features, list(FEATURE_SETS)))
    if keep_features > feature_count:
        raise VdnetError(f"There are {feature_count} features. Lower --keep-features.")
    settings = ForestSettings(**_FOREST, keep_features=keep_features)
    cases = label_windows(dataset, name, jobs)
    check_fold_count(len({case.patient for case in cases}), folds)
    train = examples(cases, seed, feature_count)
    if train.labels.all() or not train.labels.any():
        raise VdnetError(
            f"{name} has {'no compressions' if train.labels.any() else 'no pauses'} in its "
            "intervals, so there is nothing to tell apart. Check that the compressions are in "
            "seconds on each recording's clock, or add recordings."
        )
    scores = _about(dataset) | cross_validate(cases, settings, feature_count, folds, seed, jobs)
    with threadpool_limits(1):
        forest = fit_forest(train, settings, seed)
    scores["kept_features"] = [FEATURES[column] for column in forest.columns]
    provenance = _provenance(dataset, settings, scores, len(train), seed)
    write_model(
        out,
        forest.to_onnx(feature_count),
        TASK,
        {
            "features": FEATURES[:feature_count],
            "size_rule": feature_count == len(FEATURES),
            "provenance": provenance,
        },
        predict=lambda inputs: forest.predict(inputs["features"]),
        sample={"features": train.inputs["features"][:_CHECKED_WINDOWS]},
    )
    return scores


def _provenance(
    dataset: Dataset, settings: ForestSettings, scores: Scores, windows: int, seed: int
) -> dict[str, Any]:
    """Describe how a model was made and how well it did, for its file."""
    return {
        "model": "forest",
        "settings": settings.model_dump(mode="json"),
        "data": {
            "description": dataset.description,
            "simulated": dataset.simulated,
            "patients": scores["patients"],
            "windows": windows,
        },
        "cross_validation": {
            "folds": scores["folds"],
            **{
                level: {key: round(value, 4) for key, value in scores[level].items()}
                for level in ("windows", "compressions", "pauses", "episodes")
            },
        },
        "kept_features": scores["kept_features"],
        "seed": seed,
        "versions": versions(),
    }
