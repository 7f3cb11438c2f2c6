"""A model that notes every candidate that it is shown, from its searches to its test."""

import numpy as np
import pytest

import vdnet

EVENTS = []


class Spy(vdnet.Classifier):
    def __init__(self, level=0):
        self.inputs = {"features": vdnet.Features()}

    def fit(self, train, validation, seed):
        EVENTS.append(("fit", train))
        if validation:
            EVENTS.append(("validate", validation))

    def predict(self, inputs):
        return np.where(inputs["features"][:, 2] > 1, 0.9, 0.1)

    def diagnose(self, test):
        EVENTS.append(("test", test))
        return {}


def rows(examples):
    return {row.tobytes() for row in examples.inputs["features"]}


@pytest.fixture(scope="module")
def folds():
    """For each fold: what it was fitted on, in order; all that it saw; and its test examples."""
    EVENTS.clear()
    entry = {"class": Spy, "search": {"folds": 2, "level": [1, 2]}}
    settings = {"rate_feedback": False, "cohort.patients": 6}
    vdnet.benchmark(models={"spy": entry}, folds=2, settings=settings, jobs=1, progress=False)
    folds, fits, seen = [], [], set()
    for event, examples in EVENTS:
        if event == "test":
            folds.append((fits, seen, examples))
            fits, seen = [], set()
            continue
        seen |= rows(examples)
        if event == "fit":
            fits.append(examples)
    assert len(folds) == 2 and all(len(fits) > 4 for fits, _, _ in folds)
    return folds


def test_no_fit_of_a_fold_sees_its_test_patients_not_even_in_a_search(folds):
    for _, seen, test in folds:
        assert seen.isdisjoint(rows(test))


def test_the_last_fit_is_on_all_training_patients_and_the_one_before_keeps_some_back(folds):
    for (fits, _, _), (_, _, other_half) in zip(folds, folds[::-1], strict=True):
        assert rows(fits[-2]) < rows(fits[-1]) == rows(other_half)


def test_every_fit_is_given_the_same_weight_for_each_patient(folds):
    for train in (examples for fits, _, _ in folds for examples in fits):
        totals = np.bincount(train.patients, train.weights)
        assert totals == pytest.approx(len(train) / len(totals))
    assert len(set(np.bincount(train.patients))) > 1
