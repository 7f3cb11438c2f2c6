"""The time with too fast or too slow breathing does not come from the edges of what is reviewed."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vdnet
from tests.tools.review.test_summary import reviewed
from vdnet.recording import inside, merge_spans

FIGURES = ("hyperventilation_s", "wang_hyperventilation_min", "wang_hypoventilation_min")
SPANS = st.lists(st.tuples(st.floats(0, 300), st.floats(0.5, 100)), max_size=3).map(
    lambda rows: merge_spans(np.cumsum(np.reshape(rows, (-1, 2)), axis=1).clip(0, 300))
)
STARTS, ENDS = st.floats(0, 140), st.floats(160, 300)


def review_of(breaths_s, start_s=0.0, end_s=300.0, excluded_s=(), unusable_s=()):
    return replace(
        reviewed(unusable_s=unusable_s, span_s=(start_s, end_s)),
        reference=vdnet.Reference(np.array(breaths_s, float)),
        excluded_s=merge_spans(np.reshape(excluded_s, (-1, 2)).clip(start_s, end_s)),
    )


def times(*arguments, **options):
    summary = review_of(*arguments, **options).summary()
    return np.array([summary[name] or 0 for name in FIGURES])


@settings(max_examples=30, deadline=None)
@given(st.sampled_from([6, 12]), st.floats(0, 5), STARTS, ENDS, SPANS, SPANS)
def test_a_steady_rate_at_a_limit_is_never_beyond_it(rate, first_s, start_s, end_s, excluded, lost):
    breaths_s = np.arange(first_s - 10, 310, 60 / rate)
    breaths_s += np.random.default_rng(0).uniform(-0.14, 0.14, len(breaths_s))
    assert not times(breaths_s, start_s, end_s, excluded, lost).any()


@settings(max_examples=30, deadline=None)
@given(st.lists(st.floats(1.5, 12), min_size=20, max_size=80), STARTS, ENDS, SPANS, SPANS, SPANS)
def test_leaving_time_out_never_adds_any(intervals_s, start_s, end_s, some_s, more_s, lost_s):
    breaths_s = np.cumsum(intervals_s)
    breaths_s = breaths_s[~inside(breaths_s, lost_s)]
    steps = [(), (0, 300, some_s), (0, 300, np.r_[some_s, more_s])]
    steps.append((start_s, end_s, np.r_[some_s, more_s]))
    figures = [times(breaths_s, *step, unusable_s=lost_s) for step in steps]
    assert (np.diff(figures, axis=0) <= 1e-3).all()


@pytest.mark.parametrize("rate", [12.5, 13, 20])
def test_a_steady_rate_above_the_limit_counts_up_to_the_edges(rate):
    breaths_s = np.arange(0.7, 300, 60 / rate)
    assert times(breaths_s)[0] == 300
    assert times(breaths_s, 31.5, 290, [(100.2, 170)])[0] == pytest.approx(68.7 + 120)


def test_epochs_just_beyond_the_limits_are_those_of_a_plain_count():
    for rate, place, is_beyond in ((12.5, 1, lambda n: n > 2), (5.5, 2, lambda n: n == 0)):
        breaths_s = np.arange(0.7, 300, 60 / rate)
        epochs = is_beyond(np.histogram(breaths_s, np.arange(0, 301, 10))[0]).sum()
        assert 6 * times(breaths_s)[place] == pytest.approx(epochs, abs=1e-3) and epochs > 1


def test_a_limit_need_not_be_whole():
    review = review_of(np.arange(0.7, 300, 60 / 10.6))
    for limit, seconds in ((10.8, 0), (10, 300)):
        summary = replace(review, hyperventilation_above_per_min=limit).summary()
        assert summary["hyperventilation_s"] == seconds


@pytest.mark.parametrize(("left_out_per_min", "rate", "fast"), [(40, 10, 0), (1, 14, 1)])
def test_breathing_that_is_left_out_makes_no_rate_beside_it(left_out_per_min, rate, fast):
    steady_s = np.arange(2, 300, 60 / rate)
    others_s = np.arange(120.5, 180, 60 / left_out_per_min)
    breaths_s = np.sort(np.r_[steady_s[(steady_s < 120) | (steady_s > 180)], others_s])
    review = review_of(breaths_s, excluded_s=[(120, 180)])
    drawn = review.ventilation_rate_per_min
    assert np.isnan(drawn[120:180]).all()
    assert np.r_[drawn[:120], drawn[180:]] == pytest.approx(rate, abs=0.2)
    assert review.summary()["hyperventilation_fraction"] == pytest.approx(fast, abs=0.2 * fast)


@pytest.mark.parametrize(("cycle_s", "breaths", "seconds"), [(20, 2, 0), (24, 2, 0), (20, 5, 209)])
def test_breaths_in_the_pauses_of_30_2_are_counted(cycle_s, breaths, seconds):
    breaths_s = (np.arange(12, 300, cycle_s)[:, None] + 1.5 * np.arange(breaths)).ravel()
    review = review_of(breaths_s, start_s=91)
    by_hand = [((breaths_s >= t - 30) & (breaths_s < t + 30)).sum() for t in review.times_s[:-30]]
    assert review.ventilation_rate_per_min[:-30] == pytest.approx(by_hand, abs=1)
    assert review.summary()["hyperventilation_s"] == pytest.approx(seconds, abs=10)


@pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")
def test_zoll(real_data):
    whole = vdnet.review(real_data / "zoll" / "arrest-excerpt.json.bz2")
    part = replace(whole, excluded_s=np.array([[806.0, 2206]]))
    assert 0 < part.summary()["hyperventilation_s"] <= whole.summary()["hyperventilation_s"]
    # The file has a gap from 15:31 to 31:40, and its accelerometer four compressions before it.
    assert "no compressions at 13:26 to 15:29, 31:40 to 36:47" in whole.notes[-1]
    assert not inside(np.array([929.49, 929.98, 930.53, 931.03]), whole.idle_s).any()
    assert not ((whole.pauses.start_s < 931) & (whole.pauses.end_s > 929.4)).any()
