"""Recursive feature elimination inside each training fold (the 2020 paper's Figs. 5 and 6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from vdnet.features.inputs import Features, Input, stack_inputs
from vdnet.features.waveform import FEATURE_NAMES
from vdnet.harness.data.prepare import PreparedCase
from vdnet.harness.fitting import Split, examples, of_patients
from vdnet.models.calibration import MAJORITY_THRESHOLD
from vdnet.models.forest import ForestSettings, eliminate_features
from vdnet.progress import track
from vdnet.scoring.metrics import COUNTS, SCORES, count, scores, spread
from vdnet.workers import Failure, run_tasks

INPUTS: dict[str, Input] = {"features": Features()}


@dataclass(frozen=True, eq=False)
class FeatureSelection:
    """For each number of features: the scores over repeats, and how often each feature stayed."""

    scores: pd.DataFrame
    probability: pd.DataFrame
    data: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """F1 for each number of features, and the feature that gains most by that step."""
        gained = self.probability.set_index("features")
        gained = (gained - gained.shift(fill_value=0)).idxmax(axis=1)
        f1 = self.scores.set_index("features")["f1_median"]
        return pd.DataFrame({"f1": f1, "most_often_added": gained})


def _eliminate_fold(
    shared: tuple[list[PreparedCase], ForestSettings], split: Split
) -> tuple[list[tuple[object, ...]], list[list[int]]]:
    """For each forest on the way down to one feature: its counts by patient, and its columns."""
    cases, settings = shared
    test = [case for case in split.test_cases(cases, []) if len(case.labels)]
    without_candidates = [case for case in split.test_cases(cases, []) if not len(case.labels)]
    rows: list[tuple[object, ...]] = []
    kept = []
    train = examples(of_patients(cases, split.train), INPUTS)
    for forest in eliminate_features(train, settings, split.seed):
        head = len(forest.columns), split.repeat
        kept.append(forest.columns)
        rows += [(*head, case.patient, 0, 0, len(case.reference)) for case in without_candidates]
        for case in test:
            accepted = (
                forest.predict(stack_inputs(INPUTS, [case.whole.inputs])["features"])
                >= MAJORITY_THRESHOLD
            )
            counts = count(case.whole.candidates.peak_s[accepted], case.reference)
            rows.append((*head, case.patient, *counts))
    return rows, kept


def select(
    cases: list[PreparedCase],
    splits: list[Split],
    settings: ForestSettings,
    data: dict[str, Any],
    jobs: int | None,
    progress: bool,
) -> FeatureSelection:
    """Score every step of the elimination on the test fold, with full-sized forests."""
    full = settings.model_copy(update={"ranking_trees": None})
    done = run_tasks(_eliminate_fold, (cases, full), splits, jobs=jobs)
    rows, kept = [], []
    for _, result in track(done, "Eliminating features", len(splits), show=progress):
        if isinstance(result, Failure):
            raise result.error()
        rows += result[0]
        kept += result[1]
    return FeatureSelection(_scores_by_size(rows), _share_kept(kept), data)


def _scores_by_size(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    """For each number of features, the spread of the mean scores over the repeats."""
    keys = ["features", "repeat", "patient"]
    counts = pd.DataFrame(rows, columns=[*keys, *COUNTS]).sort_values(keys)
    by_repeat = scores(counts, keys).groupby(["features", "repeat"]).mean()
    table = []
    for size, repeats in by_repeat.groupby("features"):
        row: dict[str, Any] = {"features": size}
        for score in SCORES:
            for statistic, value in spread(repeats[score], 10, 90).items():
                row[f"{score}_{statistic}"] = value
        table.append(row)
    return pd.DataFrame(table)


def _share_kept(kept: list[list[int]]) -> pd.DataFrame:
    """For each number of features, the share of folds in which each feature was still there."""
    stayed = pd.DataFrame(
        [(len(columns), *(c in columns for c in range(len(FEATURE_NAMES)))) for columns in kept],
        columns=["features", *FEATURE_NAMES],
    )
    return stayed.groupby("features").mean().reset_index()
