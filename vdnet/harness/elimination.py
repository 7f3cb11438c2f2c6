"""Recursive feature elimination inside each training fold (the 2020 paper's Figs. 5 and 6)."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from vdnet.frontend.features import FEATURE_NAMES
from vdnet.frontend.inputs import Features, Input, stack_inputs
from vdnet.harness.cases.examples import examples
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.folds import Split, cases_of_patients
from vdnet.harness.scoring.metrics import COUNTS, SCORES, count, scores, spread
from vdnet.models.calibration import MAJORITY_THRESHOLD
from vdnet.models.forest import ForestSettings, eliminate_features
from vdnet.runtime.workers import run_all

INPUTS: dict[str, Input] = {"features": Features()}


@dataclass(frozen=True, eq=False)
class FeatureSelection:
    """The result of eliminating features. Both tables have a row for each number of features.

    Attributes:
        scores: The median and the 10th and 90th percentiles, over repeats, of Se, PPV and F1.
        probability: For each feature, the share of folds in which it was still there.
        data: The description of the data.
    """

    scores: pd.DataFrame
    probability: pd.DataFrame
    data: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate F1 for each number of features, and the feature most often added at it."""
        share_kept = self.probability.set_index("features")
        gained = (share_kept - share_kept.shift(fill_value=0)).idxmax(axis=1)
        f1 = self.scores.set_index("features")["f1_median"]
        return pd.DataFrame({"f1": f1, "most_often_added": gained})


def _eliminate_fold(
    shared: tuple[list[PreparedCase], ForestSettings], split: Split
) -> tuple[list[tuple[object, ...]], list[list[int]]]:
    """Eliminate down to one feature. Return each forest's counts by case, and its columns."""
    cases, settings = shared
    train = examples(cases_of_patients(cases, split.train), INPUTS)
    rows: list[tuple[object, ...]] = []
    kept_columns = []
    for forest in eliminate_features(train, settings, split.seed):
        kept_columns.append(forest.columns)
        for case in split.test_cases(cases, []):
            found_s = case.whole.candidates.peak_s
            if len(found_s):
                features = stack_inputs(INPUTS, [case.whole.inputs])["features"]
                found_s = found_s[forest.predict(features) >= MAJORITY_THRESHOLD]
            counts = count(found_s, case.reference)
            rows.append((len(forest.columns), split.repeat, case.patient, *counts))
    return rows, kept_columns


def run_elimination(
    cases: list[PreparedCase],
    splits: list[Split],
    settings: ForestSettings,
    data: dict[str, Any],
    jobs: int | None,
    progress: bool,
) -> FeatureSelection:
    """Score every step of the elimination on the test fold, with full-sized forests."""
    full = settings.model_copy(update={"ranking_trees": None})
    done = run_all(
        _eliminate_fold, (cases, full), splits, "Eliminating features", jobs=jobs, progress=progress
    )
    rows = [row for fold_rows, _ in done for row in fold_rows]
    kept = [columns for _, fold_kept in done for columns in fold_kept]
    return FeatureSelection(_scores_by_size(rows), _share_kept(kept), data)


def _scores_by_size(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    """Tabulate, for each number of features, the spread of the mean scores over the repeats."""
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
    """Tabulate, for each number of features, the share of folds that still had each feature."""
    stayed = pd.DataFrame(
        [(len(columns), *(c in columns for c in range(len(FEATURE_NAMES)))) for columns in kept],
        columns=["features", *FEATURE_NAMES],
    )
    return stayed.groupby("features").mean().reset_index()
