import numpy as np
import pytest

from vdnet.frontend.candidates import find_candidates
from vdnet.frontend.filters import zero_phase
from vdnet.harness.config import load_config

PAPER = load_config("paper", models=["lowpass"]).frontend


def shape(*corners):
    """Straight lines between (second, value) corners, at 50 Hz."""
    seconds, values = zip(*corners, strict=True)
    return np.interp(np.arange(round(seconds[-1] * 50) + 1) / 50, seconds, values)


def points_s(*corners, settings=PAPER):
    return (find_candidates(shape(*corners), settings) / 50).tolist()


def test_a_triangle_starts_and_ends_at_its_feet():
    assert points_s((0, 0), (2, 0), (3, 1), (5, 0), (8, 0)) == [[2, 3, 5]]


def test_a_slow_recovery_before_the_rise_is_not_the_start():
    # The drift is 0.002 a second. From k samples before the corner at 4 s, the 0.2 s slope holds
    # (10 - k) samples of the rise, and projects to (10 - k)(50 + k)/500 >= 0.4 for k <= 6.
    # The half-time rise, (50 - k)/100 >= 0.4, allows k <= 10. The lowest such point wins.
    assert points_s((0, -0.008), (4, 0), (5, 1), (7, 0), (9, 0)) == [[3.88, 5, 7]]


def test_a_start_that_is_too_steep_moves_up():
    # 0.7 in the first 0.1 s and 0.3 in the next 2 s. k samples before the corner, the projection
    # is (0.14k + 0.003(10 - k))(100 + k)/10 against an amplitude of 0.3 + 0.14k: 3.8 at k = 1.
    assert points_s((0, 0), (2, 0), (2.1, 0.7), (4.1, 1), (6, 0), (8, 0))[0][0] == 2.1


def test_a_late_rise_fails_the_half_time_constraint():
    # From 1 s the projection is 0.5 * 2 = 1, but at half time only 0.1 of the rise is done.
    start_s = points_s((0, 0), (1, 0), (1.2, 0.1), (2, 0.1), (3, 1), (5, 0), (7, 0))[0][0]
    assert start_s == 2


def test_a_spike_is_too_short_unless_misshapen_peaks_are_kept():
    spike = (0, -0.01), (3, 0), (3.1, 1), (3.2, 0), (6, -0.01)
    assert points_s(*spike) == []
    kept = PAPER.model_copy(update={"keep_misshapen": True})
    assert points_s(*spike, settings=kept) == [[0, 3.1, 6]]


def test_the_search_stops_short_of_five_and_a_half_seconds():
    assert points_s((0, 0), (8, 1), (16, 0)) == [pytest.approx([2.52, 8, 13.48])]


def test_of_two_close_peaks_the_higher_stays():
    found = points_s((0, 0), (1, 0), (2, 0.8), (2.5, 0.4), (3.2, 1), (5, 0), (6, 0))
    assert [peak for _, peak, _ in found] == [3.2]


def test_stacked_breaths_share_their_valley_and_both_stay():
    first, second = points_s((0, 0), (1, 0), (2, 1), (2.8, 0.6), (3.8, 1.3), (6, 0), (7, 0))
    assert (first[1], second[1]) == (2, 3.8)
    assert first[2] == pytest.approx(2.8) and second[0] == pytest.approx(2.82)


def test_every_published_candidate_meets_equations_8_and_9():
    waveform = zero_phase(np.random.default_rng(0).standard_normal(90_000), "lowpass", 1.5, 50)

    def phases_s(strict):
        settings = PAPER.model_copy(update={"strict_phases": strict})
        return np.diff(find_candidates(waveform, settings)) / 50

    assert phases_s(True).min() > 0.45 and phases_s(True).max() < 5.5 and len(phases_s(True)) > 50
    assert phases_s(False).min() <= 0.45  # As detector files of format 1 have it.
    for start, peak, end in find_candidates(waveform, PAPER):
        assert waveform[peak] == waveform[start : end + 1].max()
