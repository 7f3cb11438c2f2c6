"""The counted rate, against rhythms whose true rate is known and against a plain count."""

import numpy as np
import pytest

from vdnet.detector.rates import counted_rate, median_rate
from vdnet.recording import inside, merge_spans, no_spans

MINUTE = (0.0, 60.0)


def steady(rate, rng):
    return (np.arange(-2, rate + 2) + rng.random()) * 60 / rate


def test_a_steady_rhythm_reads_true_at_any_rate_and_phase():
    rng = np.random.default_rng(0)
    for rate in [2, 6, 12, 60, *rng.uniform(2, 70, 500)]:
        assert counted_rate(steady(rate, rng), no_spans(), MINUTE) == pytest.approx(rate)


def test_neither_faults_nor_jitter_nor_an_unseen_last_breath_move_a_steady_rate():
    rng = np.random.default_rng(1)
    for rate in rng.uniform(8, 40, 300):
        peak_s = steady(rate, rng)
        unusable_s = merge_spans(rng.uniform(-5, 60, (2, 1)) + [0, 1] * rng.uniform(0, 8, (2, 1)))
        seen_s = peak_s[~inside(peak_s, unusable_s)]
        assert counted_rate(seen_s, unusable_s, MINUTE) == pytest.approx(rate)
        jittered_s = peak_s + rng.uniform(-0.05, 0.05, len(peak_s))
        assert counted_rate(jittered_s, no_spans(), MINUTE) == pytest.approx(rate, abs=0.2)
        assert counted_rate(peak_s[peak_s < 59], no_spans(), MINUTE) == pytest.approx(rate, abs=0.7)


def test_any_breaths_read_within_one_of_their_count():
    rng = np.random.default_rng(2)
    for _ in range(2000):
        intervals_s = 0.3 + rng.lognormal(rng.uniform(-1, 4), rng.uniform(0, 1.5), 80)
        peak_s = np.cumsum(intervals_s) - rng.uniform(-50, 50)
        count = ((peak_s >= 0) & (peak_s < 60)).sum()
        assert abs(counted_rate(peak_s, no_spans(), MINUTE) - count) <= 1


@pytest.mark.parametrize("cycle_s", [18, 20, 22, 24, 27])
def test_30_to_2_reads_the_breaths_that_are_given(cycle_s):
    peak_s = (np.arange(-2, 5)[:, None] * cycle_s + [0, 2.4]).ravel()
    offsets_s = np.linspace(0, cycle_s, 200, endpoint=False)
    rates = [counted_rate(peak_s + offset_s, no_spans(), MINUTE) for offset_s in offsets_s]
    counts = [inside(peak_s + offset_s, np.array(MINUTE)).sum() for offset_s in offsets_s]
    assert rates == pytest.approx(counts, abs=1)
    assert np.mean(rates) == pytest.approx(120 / cycle_s, abs=0.1)


def test_an_irregular_rhythm_is_counted_without_bias():
    rng, errors = np.random.default_rng(3), []
    for _ in range(1000):
        peak_s = np.cumsum(0.8 + rng.lognormal(1.2, 0.8, 100)) - 100
        count = ((peak_s >= 0) & (peak_s < 60)).sum()
        errors.append(counted_rate(peak_s, no_spans(), MINUTE) - count)
    assert abs(np.mean(errors)) < 0.04


@pytest.mark.parametrize("peak_s", [[], [-9, 70], [1], [30], [20, 22.4], [20, 23, 26]])
def test_breaths_without_a_rhythm_are_plainly_counted(peak_s):
    count = sum(0 <= each < 60 for each in peak_s)
    assert counted_rate(np.array(peak_s, float), no_spans(), MINUTE) == count


def test_no_usable_time_has_no_rate():
    assert counted_rate(np.array([5.0]), np.array([[-1.0, 61]]), MINUTE) is None


def test_the_median_leaves_out_intervals_across_unusable_time():
    peak_s = np.array([0.0, 6, 30, 55])
    assert median_rate(peak_s, no_spans()) == 2.5
    assert median_rate(peak_s, np.array([[10.0, 20], [40, 50]])) == 10
