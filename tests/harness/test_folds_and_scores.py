from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.dataset import Case, Dataset, Source
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.config import load_config
from vdnet.harness.cross_validation import cross_validate
from vdnet.harness.fitting import FoldTask, fit_model, run_fold
from vdnet.harness.folds import cases_of_patients, make_folds, make_splits
from vdnet.harness.prediction import Training, apply_finder, finder_of
from vdnet.harness.study import requirements_of
from vdnet.harness.summary import patient_f1
from vdnet.harness.tables import tabulate
from vdnet.recording import Recording, Reference

CONFIG = load_config(
    models={"forest": {"trees": 15}, "lowpass": {}}, settings={"rate_feedback": False}, folds=3
)
NEEDS = requirements_of(CONFIG)


def prepared(cases):
    sources = tuple(Source((case.patient,), partial(list, [case])) for case in cases)
    return prepare(Dataset("test", sources, simulated=True), NEEDS, 1, False)


def without_breaths(case):
    return replace(case, truth=replace(case.truth, counted=np.zeros_like(case.truth.counted)))


def score(cases):
    return tabulate(
        cases, cross_validate(cases, [], make_splits(cases, CONFIG), CONFIG, jobs=1).fits
    )


@pytest.fixture(scope="module")
def raw():
    return [case for case in simulated_cohort("mixed", 9, 5).cases() if len(case.reference)]


def test_folds_are_balanced_hold_each_patient_once_and_differ_between_repeats():
    sizes = dict(enumerate(np.random.default_rng(0).lognormal(4.3, 0.7, 423).astype(int)))
    folds = make_folds(sizes, 10, seed=0)
    assert sorted(patient for fold in folds for patient in fold) == sorted(sizes)
    loads = [sum(sizes[patient] for patient in fold) for fold in folds]
    assert max(loads) < 1.02 * min(loads)
    assert folds == make_folds(dict(reversed(sizes.items())), 10, seed=0)
    assert len(set(folds[0]) & set(make_folds(sizes, 10, seed=0, repeat=1)[0])) < 20


def test_no_patient_is_on_both_sides_even_with_several_recordings(raw):
    cases = prepared([replace(case, patient=f"p{n % 5}") for n, case in enumerate(raw)])
    for split in make_splits(cases, CONFIG):
        assert not set(split.train) & set(split.test)
        assert len(cases_of_patients(cases, split.train) + split.test_cases(cases, [])) == len(
            cases
        )


def test_nothing_is_fitted_on_the_test_fold(raw):
    cases = prepared(raw)
    split = make_splits(cases, CONFIG)[0]
    flipped = [without_breaths(c) if c.patient in split.test else c for c in cases]
    task = FoldTask("forest", CONFIG.models["forest"], split)
    fit, again = run_fold((CONFIG, cases, []), task), run_fold((CONFIG, flipped, []), task)
    assert fit.threshold == again.threshold and (fit.peaks == again.peaks).all()


def test_a_fold_decides_at_the_threshold_that_it_was_given(raw):
    inputs = {"features": vdnet.Features()}
    finder = finder_of(lambda rows: np.resize([0.25, 0.35], len(rows["features"])), inputs, 0.3)
    (findings,) = finder.in_cases(cases := prepared(raw[:1]))
    assert findings.accepted[1::2].all() and not findings.accepted[::2].any()
    assert apply_finder(finder, Training(), cases).threshold == 0.3


def test_validation_patients_are_not_training_patients(raw):
    sizes = []

    class Spy(vdnet.Classifier):
        inputs, uses_validation = {"features": vdnet.Features()}, True

        def fit(self, train, validation, seed):
            sizes.extend((len(set(part.patients)), len(part)) for part in (train, validation))

        def predict(self, inputs):
            return np.full(len(inputs["features"]), 0.5)

    cases = prepared(raw)
    fit_model(Spy, cases, CONFIG, 0)
    assert [patients for patients, _ in sizes] == [8, 1]
    assert sum(rows for _, rows in sizes) == sum(len(case.labels) for case in cases)


def test_f1_collapses_when_references_are_shuffled_between_patients(raw):
    shuffled = [
        replace(a, reference=b.reference) for a, b in zip(raw, np.roll(raw, 1), strict=True)
    ]
    assert patient_f1(score(prepared(raw)))["forest"].mean() > 0.8
    assert patient_f1(score(prepared(shuffled)))["forest"].mean() < 0.4


def test_breaths_without_a_candidate_are_missed_by_every_model(raw):
    cases = prepared(raw)
    tables = score(cases)
    assert tables.candidates["fn"].sum() > 0
    totals = tables.patients.groupby("model")[["tp", "fn"]].sum().sum(axis=1)
    assert set(totals) == {sum(len(case.reference) for case in cases)}


def test_only_the_interval_with_usable_signal_and_reference_is_scored(make_signal):
    signal = make_signal(240)
    signal[60 * 125 : 90 * 125] = np.nan
    reference = Reference(3 + 6 * np.arange(40.0), unscored_s=np.array([[120.0, 132.0]]))
    (case,) = prepared([Case("a", Recording(signal, 125), reference, start_s=30, end_s=180)])
    assert (len(case.reference), case.truth.unscored_breaths, case.truth.scored_s) == (18, 7, 108)
    assert case.labels.sum() == len(case.whole.rules["lowpass"][0]) == 18
