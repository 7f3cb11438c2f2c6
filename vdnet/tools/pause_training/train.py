"""`vdnet train-pauses`: cross-validate and write a pause detector, or score one."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from vdnet.dataset import Dataset, Source
from vdnet.detector.compressions.detectors import TASK, PauseModel, compression_detector
from vdnet.detector.compressions.features import FEATURES, PAPER_FEATURES
from vdnet.detector.compressions.windows import Windows, cut_windows
from vdnet.detector.file import write_model
from vdnet.errors import VdnetError, warn
from vdnet.frontend.faults import find_faults
from vdnet.harness.folds import check_fold_count, fold_seed, make_folds
from vdnet.harness.run_folder import versions
from vdnet.models.forest import ForestSettings, eliminate_features, fit_forest
from vdnet.models.protocol import Examples
from vdnet.recording import Bools, Floats, Recording
from vdnet.runtime.workers import run_all
from vdnet.settings import unknown_name_message
from vdnet.tools.pause_training.scores import (
    LEVELS,
    LabelledInterval,
    Tally,
    summarise,
    tally_patients,
    window_scores,
)

Scores = dict[str, Any]

_FOREST = {"trees": 36, "min_leaf": 16, "ranking_trees": 6}
"""Smaller than the ventilation forest, to keep the file under 1 MB."""
_CHECKED_WINDOWS = 5000
"""The written file must give the forest's own answers on this many windows."""
FEATURE_SETS = {"all": len(FEATURES), "paper": len(PAPER_FEATURES)}
"""How many of the features each takes. The paper's come first."""
WINDOWS_PER_PATIENT = 300
"""Neighbouring windows say much the same, so training takes no more than this many."""


def _label_recording(emd: bool, source: Source) -> list[LabelledInterval | None]:
    """Cut the windows of each case of a recording; None for one without true compressions."""
    measured: dict[Recording, tuple[Windows, Floats | None]] = {}
    labelled: list[LabelledInterval | None] = []
    for case in source.load():
        recording, true_s = case.recording, case.compressions_s
        if true_s is None:
            labelled.append(None)
            continue
        if recording not in measured:
            faults = find_faults(recording)
            found_s = compression_detector("emd")(faults).times_s if emd else None
            measured[recording] = cut_windows(faults), found_s
        start_s = recording.start_s if case.start_s is None else case.start_s
        end_s = recording.end_s if case.end_s is None else case.end_s
        windows, found_s = measured[recording]
        labelled.append(LabelledInterval(case.patient, windows, (start_s, end_s), true_s, found_s))
    return labelled


def label_windows(
    dataset: Dataset, name: str, jobs: int | None = None, emd: bool = False
) -> list[LabelledInterval]:
    """Cut the windows of each interval that has true compressions and some usable signal.

    `name` is the dataset's, for messages. With `emd`, that detector is run on each as well.
    """
    by_recording = run_all(_label_recording, emd, dataset.sources, "Reading", jobs=jobs)
    intervals = [case for cases in by_recording for case in cases]
    cases = [case for case in intervals if case and case.is_scored(case.windows.centre_s).any()]
    if not cases:
        raise VdnetError(
            f"{name} has no usable recording with labelled compressions. Give its manifest a "
            "`compressions` column that names, for each row, a CSV file with a `time_s` column."
        )
    if len(cases) < len(intervals):
        warn(
            f"{name}: {len(intervals) - len(cases)} of {len(intervals)} intervals have no labelled "
            "compressions or no usable signal, and are left out."
        )
    return cases


def examples(cases: Sequence[LabelledInterval], seed: int, feature_count: int) -> Examples:
    """Draw a sample of each patient's windows, with the first `feature_count` features."""
    rows: dict[str, list[tuple[Floats, Bools]]] = {}
    for case in cases:
        scored = case.is_scored(case.windows.centre_s)
        part = case.windows.features[scored, :feature_count], case.labels()[scored]
        rows.setdefault(case.patient, []).append(part)
    rng = np.random.default_rng(seed)
    samples = []
    for number, patient in enumerate(sorted(rows)):
        features, labels = map(np.concatenate, zip(*rows[patient], strict=True))
        taken = rng.permutation(len(labels))[:WINDOWS_PER_PATIENT]
        samples.append((features[taken], labels[taken], np.full(len(taken), number)))
    features, labels, patients = map(np.concatenate, zip(*samples, strict=True))
    return Examples.by_patient({"features": features}, labels, patients)


def _run_fold(
    shared: tuple[Sequence[LabelledInterval], ForestSettings, int], task: tuple[list[str], int]
) -> tuple[list[Tally], dict[int, dict[str, float]]]:
    """Tally one fold's test patients, and score their windows at each number of features."""
    (cases, settings, feature_count), (test_patients, seed) = shared, task
    train_cases = [case for case in cases if case.patient not in test_patients]
    test_cases = [case for case in cases if case.patient in test_patients]
    train, test = (examples(each, seed, feature_count) for each in (train_cases, test_cases))
    curve = {}
    down_to = settings.keep_features or feature_count
    for forest in eliminate_features(train, settings, seed, down_to):
        probability = forest.predict(test.inputs["features"])
        curve[len(forest.columns)] = window_scores(test.labels, probability)
    size_rule = feature_count == len(FEATURES)
    return tally_patients(test_cases, forest.predict, size_rule), curve


def cross_validate(
    cases: Sequence[LabelledInterval],
    settings: ForestSettings,
    feature_count: int,
    folds: int,
    seed: int,
    jobs: int | None,
) -> dict[str, Any]:
    """Give out-of-fold scores (pause paper, 3.3). Features are eliminated inside each fold."""
    sizes = dict.fromkeys((case.patient for case in cases), 0)
    for case in cases:
        sizes[case.patient] += int(case.is_scored(case.windows.centre_s).sum())
    tasks = [
        (test_patients, fold_seed(seed, 0, fold))
        for fold, test_patients in enumerate(make_folds(sizes, folds, seed))
    ]
    results = run_all(_run_fold, (cases, settings, feature_count), tasks, "Folds", jobs=jobs)
    tallies, curves = zip(*results, strict=True)

    def over_folds(count: int, name: str) -> float:
        values = [curve[count][name] for curve in curves if np.isfinite(curve[count][name])]
        return float(np.median(values)) if values else np.nan

    elimination = [
        {"features": count, "auc": over_folds(count, "auc"), "f1": over_folds(count, "f1")}
        for count in curves[0]
    ]
    scores = summarise([tally for fold in tallies for tally in fold])
    return {**scores, "folds": folds, "elimination": elimination}


def score_pauses(dataset: Dataset, name: str, model: str, jobs: int | None) -> Scores:
    """Score a pause model's file, "shipped" or "emd" against the dataset's true compressions."""
    if model == "emd":
        cases = label_windows(dataset, name, jobs, emd=True)
        tallies = tally_patients(cases, None, size_rule=False)
    else:
        forest = PauseModel(model)
        cases = label_windows(dataset, name, jobs)
        tallies = tally_patients(cases, forest.predict, forest.size_rule)
    return {"data": dataset.description, "simulated": dataset.simulated} | summarise(tallies)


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
    """Cross-validate patient-wise, then fit on every patient and write the model to `out`.

    `name` is the dataset's, for messages. `features` is a key of `FEATURE_SETS`, and
    `keep_features` of them are left after elimination.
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
    scores: Scores = {"data": dataset.description, "simulated": dataset.simulated}
    scores |= cross_validate(cases, settings, feature_count, folds, seed, jobs)
    with threadpool_limits(1):
        forest = fit_forest(train, settings, seed)
    scores["kept_features"] = [FEATURES[column] for column in forest.columns]
    rounded = {level: {k: round(v, 4) for k, v in scores[level].items()} for level in LEVELS}
    provenance = {
        "model": "forest",
        "settings": settings.model_dump(mode="json"),
        "data": {
            "description": dataset.description,
            "simulated": dataset.simulated,
            "patients": scores["patients"],
            "windows": len(train),
        },
        "cross_validation": {"folds": folds, **rounded},
        "kept_features": scores["kept_features"],
        "seed": seed,
        "versions": versions(),
    }
    metadata = {
        "features": FEATURES[:feature_count],
        "size_rule": feature_count == len(FEATURES),
        "provenance": provenance,
    }
    write_model(
        out,
        forest.to_onnx(feature_count),
        TASK,
        metadata,
        predict=lambda inputs: forest.predict(inputs["features"]),
        sample={"features": train.inputs["features"][:_CHECKED_WINDOWS]},
    )
    return scores
