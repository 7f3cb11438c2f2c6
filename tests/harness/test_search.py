import pytest

import vdnet
from vdnet import VdnetWarning
from vdnet.harness.search import Search


def search(**given):
    return Search.of("forest", {"search": given})


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ({"trials": 20, "a": [1, 2, 3, 2]}, 3),
        ({"trials": 20, "a": [1, 1.0]}, 2),
        ({"trials": 30, "a": [1, 2, 3], "b": {"low": 1, "high": 8, "log": True}}, 24),
        ({"trials": 25, "a": list(range(6)), "b": list(range(5))}, 25),
        ({"trials": 12, "a": [1, 2], "b": {"low": 0.1, "high": 1}}, 12),
    ],
)
def test_every_trial_is_a_new_combination(given, count):
    tried = []
    choice = search(**given).run(lambda point: tried.append(point) or point["a"], seed=0)
    assert len(tried) == len(set(map(repr, tried))) == count
    assert choice.settings["a"] == choice.inner_f1 == max(given["a"])


def test_a_failed_trial_is_passed_over_unless_all_fail():
    with pytest.warns(VdnetWarning, match="ZeroDivisionError"):
        assert search(a=[0, 2, 4]).run(lambda point: 1 / point["a"], 0).settings == {"a": 2}
    with pytest.raises(ZeroDivisionError):
        search(a=[0]).run(lambda point: 1 / point["a"], 0)


def test_without_trials_it_takes_the_first_choice_and_the_middle():
    given = search(a=[5, 1], b={"low": 1, "high": 100, "log": True}, c={"low": 0, "high": 0.5})
    with pytest.warns(VdnetWarning, match="two training patients"):
        assert given.without_trials() == ({"a": 5, "b": 10, "c": 0.25}, None)


def test_a_single_training_patient_keeps_a_searched_model_in_the_table():
    models = {"forest": {"trees": 2, "search": {"folds": 2, "min_leaf": [2, 3]}}}
    settings = {"rate_feedback": False, "cohort.patients": 4}
    with pytest.warns(VdnetWarning, match="two training patients"):
        result = vdnet.benchmark(models=models, patients=[1], folds=2, settings=settings, jobs=1)
    assert not result.summary["failed"]
    assert len(result.summary["by_training_patients"]) == 2
