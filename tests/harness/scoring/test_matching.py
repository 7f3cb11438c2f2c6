import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from vdnet.harness.scoring.matching import match
from vdnet.harness.scoring.metrics import count, scores
from vdnet.recording import Reference


def breaths(*pairs):
    inspiration_s, expiration_s = np.array(pairs, float).reshape(-1, 2).T
    return Reference(expiration_s, inspiration_s)


@pytest.mark.parametrize(
    ("peaks", "reference", "owners"),
    [
        ([9.99, 10.0], breaths((10, 11)), [-1, 0]),
        ([12.0, 12.01], breaths((10, 11)), [0, -1]),
        ([10.1, 11.3], breaths((10, 11)), [-1, 0]),
        ([], breaths((10, 11)), []),
        ([5.0], breaths(), [-1]),
        ([11.9], breaths((10, 11), (11.5, 12.2)), [1]),
        ([11.9, 13.1], breaths((10, 11), (11.5, 12.2)), [0, 1]),
        ([8.9, 9.1, 20.9], Reference(np.array([10.0, 20.0])), [-1, 0, 1]),
    ],
)
def test_one_to_one(peaks, reference, owners):
    assert match(np.array(peaks, float), reference).tolist() == owners


def test_it_pairs_as_many_as_an_optimal_assignment():
    rng = np.random.default_rng(0)
    for _ in range(200):
        truth_s, peak_s = np.sort(rng.uniform(0, 20, 10)), np.sort(rng.uniform(0, 20, 12))
        allowed = np.abs(peak_s[:, None] - truth_s) <= 1
        owner = match(peak_s, Reference(truth_s))
        taken = np.flatnonzero(owner >= 0)
        assert len(set(owner[taken])) == allowed[linear_sum_assignment(-1 * allowed)].sum()
        assert len(set(owner[taken])) == len(taken) and allowed[taken, owner[taken]].all()


def test_a_breath_without_a_detection_is_missed():
    assert count(np.array([11.0, 15.0]), breaths((10, 11), (20, 21), (30, 31))) == (1, 1, 2)


def test_scores_of_ordinary_silent_and_breathless_patients():
    rows = [("a", 6, 2, 0), ("a", 2, 0, 4), ("b", 0, 0, 5), ("c", 0, 0, 0), ("d", 0, 3, 0)]
    table = scores(pd.DataFrame(rows, columns=["patient", "tp", "fp", "fn"]), ["patient"])
    expected = [[2 / 3, 0.8, 8 / 11], [0, 0, 0], [np.nan, 1, 1], [np.nan, 0, 0]]
    np.testing.assert_allclose(table, expected)
