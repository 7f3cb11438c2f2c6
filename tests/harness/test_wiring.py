"""Properties that hold only if splitting, fitting, thresholds and statistics are joined rightly."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import vdnet
from vdnet.harness.config import load_config
from vdnet.harness.cross_validation import cross_validate
from vdnet.harness.folds import Split, hold_out, make_splits
from vdnet.harness.scoring.statistics import Contest
from vdnet.harness.study import DataRef, Study
from vdnet.harness.tables import tabulate
from vdnet.models.calibration import choose_threshold
from vdnet.models.lowpass import Lowpass
from vdnet.models.protocol import Rule
from vdnet.models.registry import BUILT_IN

BRIEF = {"min_steps": 4, "epochs": 0.01, "batch_size": 4}
SMALL = {
    "forest": {"trees": 3},
    "forest-2020": {"trees": 3, "ranking_trees": 1, "keep_features": 12},
    "boosted": {"trees": 3, "leaves": 2},
    "risdal-mlp": {"epochs": 3},
    "cnn": BRIEF | {"width": 2, "context_s": 2},
    "gru": BRIEF | {"neighbours": 1, "hidden_units": 2},
    "unet": BRIEF | {"width": 4},
}
MODELS = {name: SMALL.get(name, {}) for name in BUILT_IN} | {
    "shipped": {},
    "searched": {"model": "forest", "trees": 3, "search": {"folds": 2, "min_leaf": [1, 9]}},
}
LEARN_NOTHING = {"lowpass", "shipped"}
PATIENTS = tuple("abcdefghijkl")
SPLIT = Split(repeat=0, fold=0, seed=1, train=PATIENTS[:4], test=PATIENTS[4:6])


@pytest.fixture(scope="module")
def cases():
    """Twelve patients, with 90 s of each."""
    simulated = vdnet.simulated_cases(len(PATIENTS), cohort="paper", seed=3)
    one_each = {case.patient: case for case in simulated}.values()
    short = []
    for patient, case in zip(PATIENTS, one_each, strict=True):
        fs, peak_s = case.recording.fs, case.reference.peak_s - case.recording.start_s
        recording = vdnet.Recording(case.recording.impedance[: round(90 * fs)], fs)
        short.append(vdnet.Case(patient, recording, vdnet.Reference(peak_s[peak_s < 85])))
    return short


def with_late_references(cases, patients):
    """The cases, with these patients' breaths marked 2.5 s late, and every third left out."""
    return [
        replace(case, reference=vdnet.Reference(np.delete(case.reference.peak_s, np.s_[::3]) + 2.5))
        if case.patient in patients
        else case
        for case in cases
    ]


def prepare(cases, models, **settings):
    config = load_config(models=models, settings={"rate_feedback": False} | settings)
    return Study(config, DataRef(cases)).prepare(1, False).cases, config


def fit(cases, models, splits=(SPLIT,), **settings):
    """The tables of some models on some splits."""
    prepared, config = prepare(cases, models, **settings)
    return tabulate(prepared, cross_validate(prepared, [], list(splits), config, jobs=1).fits)


def predictions(tables, name):
    rows = tables.predictions.query("model == @name")
    return rows[["patient", "peak_s", "probability", "accepted"]].values.tolist()


def counts(tables, name):
    return tables.patients.query("model == @name").set_index("patient")[["tp", "fp", "fn"]]


@pytest.fixture(scope="module")
def runs(cases):
    """Every model on one split: with the true references, and with wrong ones on either side."""
    late = {"true": (), "test": SPLIT.test, "train": SPLIT.train}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Model '")  # None fails, and no library gives advice.
        return {
            name: fit(with_late_references(cases[:6], who), MODELS, validation_share=0.5)
            for name, who in late.items()
        }


@pytest.mark.parametrize("name", MODELS)
def test_the_test_patients_references_change_no_prediction(runs, name):
    assert predictions(runs["test"], name) == predictions(runs["true"], name) != []
    assert not counts(runs["test"], name).equals(counts(runs["true"], name))


@pytest.mark.parametrize("name", MODELS)
def test_the_training_patients_references_matter_to_every_model_that_learns(runs, name):
    unchanged = predictions(runs["train"], name) == predictions(runs["true"], name)
    assert unchanged == (name in LEARN_NOTHING)


@pytest.mark.parametrize("name", MODELS)
def test_every_breath_and_accepted_peak_of_the_test_patients_is_counted_once(runs, cases, name):
    found, rows = counts(runs["true"], name), runs["true"].predictions.query("model == @name")
    breaths = {case.patient: len(case.reference) for case in cases if case.patient in SPLIT.test}
    assert (found["tp"] + found["fn"]).to_dict() == breaths
    assert (found["tp"] + found["fp"]).sum() == rows["accepted"].sum()


class OnTimeOrLate(Rule):
    """A rule whose second setting finds the first one's breaths 2.5 s later."""

    def detect(self, segment):
        found = Lowpass().detect(segment)[0]
        return [found, replace(found, peak_s=found.peak_s + 2.5)]


def test_a_rule_picks_its_setting_on_the_training_patients_alone(cases):
    split = replace(SPLIT, train=PATIENTS[:1], test=PATIENTS[1:6])

    def first_peak_s(late):
        tables = fit(with_late_references(cases[:6], late), {"rule": OnTimeOrLate}, [split])
        return tables.predictions["peak_s"].iloc[0]

    assert first_peak_s(split.test) == first_peak_s(()) == first_peak_s(split.train) - 2.5


def test_each_repeat_tests_every_patient_once_in_folds_and_with_seeds_of_its_own(cases):
    prepared, config = prepare(cases, ["lowpass"], folds=3, repeats=4)
    splits = make_splits(prepared, config)
    by_repeat = [{split.test for split in splits if split.repeat == n} for n in range(4)]
    assert all(sorted(sum(folds, ())) == list(PATIENTS) for folds in by_repeat)
    assert all(sorted(split.train + split.test) == list(PATIENTS) for split in splits)
    assert len(set(map(frozenset, by_repeat))) == 4
    assert len({split.seed for split in splits}) == 12
    reseeded = make_splits(prepared, config.model_copy(update={"seed": 1}))
    assert [split.test for split in reseeded] != [split.test for split in splits]


class Suspicious(vdnet.Classifier):
    """Fails if it is asked about a candidate that it has learnt from."""

    def __init__(self, level=1):
        self.inputs, self.level = {"features": vdnet.Features()}, level

    def fit(self, train, validation, seed):
        self.seen = {row.tobytes() for row in train.inputs["features"]}

    def predict(self, inputs):
        assert self.seen.isdisjoint(row.tobytes() for row in inputs["features"])
        return expit(inputs["features"][:, 2] - self.level)


def test_no_search_calibration_or_wish_scores_a_fit_on_what_it_learnt_from(cases):
    search = {"folds": 2, "level": [1, 2]}
    entry = {"class": Suspicious, "search": search, "threshold": {"se": 0.5}}
    prepared, config = prepare(cases[:6], {"a": entry}, validation_share=0.5)
    assert not cross_validate(prepared, [], [SPLIT], config, jobs=1).failures


class Shifted(vdnet.Classifier):
    """A logistic regression whose logits lie within 2 of `shift`, and so need calibrating."""

    uses_validation = True  # So it is not fitted again once its threshold has been chosen.

    def __init__(self, shift):
        self.inputs, self.shift = {"features": vdnet.Features()}, shift

    def fit(self, train, validation, seed):
        self.line = LogisticRegression(max_iter=2000).fit(train.inputs["features"], train.labels)

    def predict(self, inputs):
        return expit(2 * np.tanh(self.line.decision_function(inputs["features"]) / 4) + self.shift)


EVERYONE = replace(SPLIT, train=PATIENTS, test=PATIENTS)
VALIDATION = hold_out(PATIENTS, 0.5, SPLIT.seed)


def shifted(cases, **entry):
    models = {str(shift): {"class": Shifted, "shift": shift, **entry} for shift in (-2.5, 0, 2.5)}
    return fit(cases, models, [EVERYONE], validation_share=0.5)


def test_the_threshold_is_chosen_on_calibrated_scores_and_applied_to_them(cases):
    by_model = shifted(cases).predictions.groupby("model", observed=True)
    for _, rows in by_model:
        assert (rows["accepted"].values == by_model.get_group("0")["accepted"]).mean() > 0.9
        held_out = rows[rows["patient"].isin(VALIDATION)]
        labels, patients = held_out["label"].to_numpy(), held_out["patient"].cat.codes.to_numpy()
        examples = vdnet.Examples.by_patient({}, labels, patients)
        threshold = choose_threshold(held_out["probability"].to_numpy(), examples)
        assert rows["accepted"].equals(rows["probability"] >= threshold)


@pytest.mark.parametrize(("wish", "level", "other"), [("se", 0.93, "fn"), ("ppv", 0.85, "fp")])
def test_a_wish_is_met_on_validation_patients_whatever_the_calibration(cases, wish, level, other):
    tables = shifted(cases, threshold={wish: level})
    rows = tables.patients[tables.patients["patient"].isin(VALIDATION)]
    reached = (rows["tp"] / (rows["tp"] + rows[other])).groupby(rows["model"]).mean()
    assert len(reached) == 3 and (reached >= level).all()
    assert reached.max() - reached.min() < 0.03


def test_an_interval_covers_the_t_interval_over_the_folds():
    """Patients of one fold share the luck of one fit, so five folds are five observations."""
    by_fold = np.array([0.01, 0.05, -0.02, 0.04, 0.03])
    fold = np.repeat(np.arange(5), 20)
    index = pd.MultiIndex.from_arrays(
        [0 * fold, fold, np.arange(100)], names=["repeat", "fold", "patient"]
    )
    fits = pd.DataFrame({"a": 0.9, "b": 0.9 + by_fold[fold]}, index)
    found = Contest(fits.droplevel(["repeat", "fold"]), fits).compare("a", 0, 200)["b"]
    expected = stats.ttest_1samp(by_fold, 0)
    assert (found.low, found.high) == pytest.approx(tuple(expected.confidence_interval()))
    assert found.p == pytest.approx(expected.pvalue) and found.verdict == "cannot tell"
