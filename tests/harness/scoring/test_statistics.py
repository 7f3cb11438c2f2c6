import numpy as np
import pandas as pd
import pytest
from scipy import stats

from vdnet.harness.scoring.statistics import (
    Contest,
    holm,
    least_patients,
    mean_interval,
    signed_rank_p,
)


def test_holm_worked_out_on_paper():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_agreement_with_scipy():
    rng = np.random.default_rng(1)
    base = rng.uniform(0.8, 0.95, 30)
    f1 = pd.DataFrame({"forest": base, "up": base + rng.normal(0.02, 0.02, 30), "same": base})
    found = Contest(f1).compare("forest", seed=0)
    interval = stats.bootstrap(
        (f1["up"], base), lambda a, b: np.mean(a - b), paired=True, method="percentile", rng=5
    ).confidence_interval
    assert found["up"].p == pytest.approx(stats.wilcoxon(f1["up"], base).pvalue)
    assert found["up"].p_holm == pytest.approx(2 * found["up"].p)
    assert (found["up"].low, found["up"].high) == pytest.approx(tuple(interval), abs=1e-3)
    assert (found["up"].verdict, found["same"].verdict) == ("better", "cannot tell")
    assert Contest(f1).compare("up", seed=0)["forest"].verdict == "worse"


def test_the_signed_rank_test_is_exact_with_zeros_and_ties():
    assert signed_rank_p(np.r_[np.zeros(41), 0.01 * np.arange(1, 6)]) == 0.0625
    tied = np.array([1, 1, -1, 2, 2, 3, -4, 5, 5, 0.0])
    expected = stats.wilcoxon(tied, method=stats.PermutationMethod()).pvalue
    assert signed_rank_p(tied) == pytest.approx(expected)
    assert signed_rank_p(np.ones(least_patients(1))) < 0.05 < signed_rank_p(np.ones(5))


def draw(rng, fit_noise, repeats, *, gain=0.0, models=2, patients=40, folds=5):
    """Each model suits some patients better, and each of its fits has luck of its own."""
    fold = np.array([rng.permutation(patients) % folds for _ in range(repeats)])
    luck = rng.normal(0, fit_noise, (repeats, folds, models))[np.arange(repeats)[:, None], fold]
    f1 = 0.9 + luck + rng.normal(0, 0.01, (patients, models)) + rng.normal(0, 0.01, luck.shape)
    f1[..., 1] += gain
    repeat, patient = np.indices(fold.shape).reshape(2, -1)
    index = pd.MultiIndex.from_arrays(
        [repeat, fold.ravel(), patient], names=["repeat", "fold", "patient"]
    )
    return pd.DataFrame(f1.mean(axis=0)), pd.DataFrame(f1.reshape(-1, models), index)


def share_called(contests):
    return np.mean([each.compare(0, 0, 20)[1].verdict != "cannot tell" for each in contests])


@pytest.mark.parametrize(("fit_noise", "repeats"), [(0, 1), (0.02, 1), (0.02, 3)])
def test_equal_models_are_rarely_called_different(fit_noise, repeats):
    rng = np.random.default_rng(0)
    assert 0 < share_called(Contest(*draw(rng, fit_noise, repeats)) for _ in range(300)) < 0.075


def test_patients_alone_would_be_fooled_and_repeats_are_evidence():
    rng = np.random.default_rng(0)
    assert share_called(Contest(draw(rng, 0.02, 1)[0]) for _ in range(40)) > 0.2
    once, often = (
        share_called(Contest(*draw(rng, 0.02, repeats, gain=0.025)) for _ in range(40))
        for repeats in (1, 5)
    )
    assert once < 0.55 and often > 0.8


def test_one_fit_on_external_patients_is_no_surer_than_fits_agree():
    rng = np.random.default_rng(0)
    f1, _ = draw(rng, 0, 1, gain=0.02, folds=1)
    steady, erratic = (draw(rng, noise, 5, folds=1)[1] for noise in (0, 0.03))
    assert Contest(f1, steady, one_fit=True).compare(0, 0, 20)[1].verdict == "better"
    assert Contest(f1, erratic, one_fit=True).compare(0, 0, 20)[1].verdict == "cannot tell"


def test_a_model_chosen_as_the_best_pays_for_the_choice():
    f1, fits = draw(np.random.default_rng(0), 0, 1, gain=0.012, models=6)
    f1[2], fits[2] = f1[1], fits[1]
    planned, chosen = (Contest(f1, fits).compare(1, 0, 20, chosen=c) for c in (False, True))
    assert min(c.p_holm for c in chosen.values()) > 2 * min(c.p_holm for c in planned.values())


def interval_of(scores, family=None):
    family = range(len(scores)) if family is None else family
    return mean_interval(pd.Series(scores, dtype=float), pd.Series(family), seed=0)


def test_the_interval_of_a_mean_of_zeros_and_ones_is_that_of_the_beta_distribution():
    expected = stats.beta.ppf(0.025, 17, 3.5), stats.beta.ppf(0.975, 17.5, 3)
    assert interval_of([1] * 17 + [0] * 3) == pytest.approx(expected, abs=0.01)
    assert interval_of([1] * 20) == pytest.approx((stats.beta.ppf(0.025, 20, 0.5), 1), abs=0.01)


@pytest.mark.parametrize("failing_share", [0, 0.05])
def test_the_interval_of_a_mean_covers_it_even_if_a_few_patients_fail(failing_share):
    rng = np.random.default_rng(0)
    cohorts = rng.beta(8, 1, (150, 12)) * (rng.random((150, 12)) >= failing_share)
    low, high = np.transpose([interval_of(cohort) for cohort in cohorts])
    truth = 8 / 9 * (1 - failing_share)
    assert np.mean((low < truth) & (truth < high)) >= 0.94 and np.mean(high - low) < 0.3


def test_twins_and_patients_without_a_score_do_not_narrow_the_interval():
    scores = [0.5, 0.9, 0.7, 0.95, 0.8]
    assert interval_of(scores * 2, [*"abcde"] * 2) == pytest.approx(interval_of(scores))
    assert interval_of([*scores, np.nan]) == interval_of(scores)
    assert np.isnan(interval_of([0.9, 0.9], ["a", "a"])).all()
