"""The summary, from events that are given and not detected."""

from dataclasses import replace

import numpy as np
import pytest

from vdnet import Recording, Reference, Ventilations
from vdnet.detector.compressions.pauses import find_pauses
from vdnet.detector.detection import Detection
from vdnet.detector.rates import Findings, RateReading
from vdnet.recording import inside, no_spans, subtract_spans
from vdnet.tools.pause_training.scores import Tally, rate_scores
from vdnet.tools.review.headlines import headlines
from vdnet.tools.review.one_case import notes_on
from vdnet.tools.review.page import render_page
from vdnet.tools.review.result import Review

STILL = Recording(np.zeros(3000), 10)


def series(*spans_s):
    return np.concatenate([np.empty(0), *(np.arange(a, b + 0.1, 0.5) for a, b in spans_s)])


def reviewed(compressions_s=(), breaths_s=(), unusable_s=(), doubtful_s=(), span_s=(0.0, 300.0)):
    peak_s = np.sort(np.r_[breaths_s, doubtful_s])
    accepted = np.isin(peak_s, breaths_s)
    probability = np.where(accepted, 1.0, 0.4)
    candidates = Ventilations(peak_s - 1, peak_s, peak_s + 1, np.ones(len(peak_s)), probability)
    bumps = 1e-3 + np.exp(-((np.arange(3000)[:, None] / 10 - peak_s) ** 2)).sum(axis=1)
    waveform = Recording(bumps, 10, unit="ohm")
    findings = Findings(candidates, accepted, np.array(unusable_s, float).reshape(-1, 2), waveform)
    detection = Detection._from_findings(STILL, findings)
    return Review(*span_s, np.array(compressions_s, float), detection, "forest", 12.0)


def test_kinds_of_pause():
    times_s = series((0, 5), (6.5, 10), (12.5, 20), (23, 30), (45, 50), (65.5, 70))
    pauses = find_pauses(times_s, no_spans())
    assert pauses.start_s.tolist() == [10, 20, 30, 50]
    assert pauses.kind == ["short", "ventilation", "ventilation", "long"]


def test_unusable_time_is_no_pause_and_cuts_one():
    unusable_s = np.array([[10.3, 19.0], [35.0, 37.0]])
    pauses = find_pauses(series((0, 10), (20, 30), (60, 70)), unusable_s)
    assert np.c_[pauses.start_s, pauses.end_s].tolist() == [[30, 35], [37, 60]]
    assert (pauses.kind, pauses.whole.any()) == (["cut", "long"], False)


def test_spans_that_begin_or_end_in_a_hole():
    spans_s = np.array([[0.0, 2], [2, 3], [3, 10]])
    assert subtract_spans(spans_s, np.array([[1.0, 4], [9, 10]])).tolist() == [[0, 1], [4, 9]]


def test_compression_figures_leave_out_unusable_time():
    times_s = series((20, 100), (110, 150), (200, 280), (285, 290))
    summary = reviewed(times_s, [50, 105], [(150.2, 199.8)]).summary()
    assert summary["compression_rate_per_min"] == 120
    assert summary["compression_fraction"] == pytest.approx(205 / 250, abs=1e-4)
    assert summary["compression_fraction_first_to_last"] == pytest.approx(205 / 220, abs=1e-4)
    assert (summary["longest_pause_s"], summary["longest_pause_start_s"]) == (10, 100)
    assert summary["pauses_with_breath_fraction"] == 0.5


def test_hyperventilation_and_apnoea():
    summary = reviewed(breaths_s=np.r_[np.arange(1.5, 120, 3), np.arange(220, 300, 6)]).summary()
    assert summary["hyperventilation_s"] == pytest.approx(113, abs=3)
    assert summary["longest_without_breath_s"] == 101.5
    assert summary["ventilation_rate_per_min"] == pytest.approx(54 / 5, abs=1 / 5)


def test_two_quick_breaths_in_each_pause_are_not_hyperventilation():
    review = reviewed(breaths_s=np.r_[np.arange(10, 300, 20), np.arange(12, 300, 20)])
    assert review.summary()["hyperventilation_s"] == 0
    assert np.median(review.ventilation_rate_per_min) == pytest.approx(6, abs=0.3)


def test_unusable_time_is_no_apnoea_and_lowers_no_rate():
    review = reviewed([], np.r_[np.arange(3, 90, 6), np.arange(213, 300, 6)], [(90, 210)])
    summary = review.summary()
    assert (summary["longest_without_breath_s"], summary["ventilation_rate_per_min"]) == (6, 10)
    assert np.isnan(review.ventilation_rate_per_min[90:210]).all()
    assert np.nanmin(review.ventilation_rate_per_min) > 9


def test_cannot_tell_never_reads_as_no_breaths():
    breaths_s = np.r_[np.arange(3, 90, 6), np.arange(213, 300, 6)]
    review = reviewed(series((0, 140), (150, 299)), breaths_s, doubtful_s=np.arange(90, 210, 3))
    summary = review.summary()
    assert summary["cannot_tell_s"] == pytest.approx(
        124, abs=0.01
    )  # From one's end to one's start.
    assert summary["longest_without_breath_s"] == 6
    assert summary["longest_without_breath_at_most_s"] == 126
    assert summary["pauses_with_breath_fraction"] is None
    assert np.isnan(review.ventilation_rate_per_min[90:210]).all()


@pytest.mark.parametrize(
    "events", [{"unusable_s": [(0, 300)]}, {"doubtful_s": np.arange(1, 300, 3)}]
)
def test_a_recording_that_tells_nothing(events):
    values = {line.label: line.value for line in headlines(reviewed(**events).summary())}
    for label in ("Ventilation rate", "Time hyperventilated", "Longest without a breath"):
        assert values[label] == "cannot tell"


def test_a_clean_recording_without_breaths_is_one_apnoea():
    summary = reviewed(span_s=(100.0, 250.0)).summary()
    assert (summary["longest_without_breath_s"], summary["ventilation_rate_per_min"]) == (150, 0)


def test_a_split_pause_is_found_once_and_an_invented_one_counts_against():
    tally = Tally()
    found_s = series((0, 10), (14, 16), (20, 30), (35, 50))
    tally.add_events(found_s, series((0, 10), (20, 40), (44, 50)), no_spans())
    assert tally.pauses.tolist() == [1, 2, 1, 3]


def test_the_error_in_each_episodes_rate():
    tally, true_s = Tally(), series((0, 30), (40, 60))  # 120 a minute.
    for found_s in (true_s[3:], np.arange(0, 60, 0.6), np.empty(0)):
        tally.add_events(found_s, true_s, no_spans())
    expected = {"true": 3, "missed": 1, "mean_error_per_min": 10, "error_sd_per_min": 200**0.5}
    assert rate_scores([tally]) == pytest.approx(expected)


def test_a_minute_without_a_rate_is_neither_apnoea_nor_hypoventilation(monkeypatch):
    review = reviewed(breaths_s=np.r_[np.arange(3, 120, 6), np.arange(183, 300, 6)])
    monkeypatch.setattr(
        Findings,
        "read_minute",
        lambda _, end_s, __: RateReading(end_s, None if end_s == 180 else 10, 1),
    )
    summary = review.summary()
    assert (summary["cannot_tell_s"], summary["longest_without_breath_s"]) == (60, 6)
    assert (summary["wang_unknown_epochs"], summary["wang_hypoventilation_min"]) == (6, 0)
    given = replace(review, reference=Reference(review.detection.peak_s)).summary()
    assert (given["longest_without_breath_s"], given["wang_hypoventilation_min"]) == (66, 1)


@pytest.mark.filterwarnings("ignore:.*samples a second")
def test_excluded_time_is_no_pause_and_no_apnoea():
    breaths_s = np.r_[np.arange(3, 100, 6), np.arange(203, 300, 6)]
    whole = reviewed(series((0, 99.5), (200, 299.5)), breaths_s)
    assert whole.summary()["longest_pause_s"] == 100.5
    assert "--exclude 1:40-3:20" in notes_on(whole, no_spans())[-1]
    part = replace(whole, excluded_s=np.array([[100.0, 200]]))
    summary = part.summary()
    assert (summary["pauses"], summary["compression_fraction"], summary["usable_s"]) == (0, 1, 200)
    assert (summary["longest_without_breath_at_most_s"], summary["wang_epochs"]) == (6, 20)
    assert not any("circulation" in note for note in notes_on(part, no_spans()))


@pytest.mark.filterwarnings("ignore:.*samples a second")
def test_missing_signal_is_no_return_of_circulation_and_no_time_before_cpr():
    split = reviewed(series((0, 20), (280, 299)), unusable_s=[(60, 240)])
    assert not any("circulation" in note for note in notes_on(split, no_spans()))
    seen = reviewed(series((0, 20), (280, 299)), unusable_s=[(100, 240)])
    assert "at 0:20 to 1:40. That may be" in notes_on(seen, no_spans())[-1]
    late_s = series((200, 299))
    assert "include 3 min 20 s with no compressions" in render_page(reviewed(late_s))
    assert "These figures include" not in render_page(reviewed(late_s, unusable_s=[(5, 195)]))


def test_short_gaps_in_unbroken_compressions_lower_no_fraction():
    gaps_s = np.arange(5, 295, 5)[:, None] + np.array([0.3, 1.2])
    times_s = series((0, 299.5))
    summary = reviewed(times_s[~inside(times_s, gaps_s)], unusable_s=gaps_s).summary()
    assert summary["compression_fraction"] == summary["compression_fraction_first_to_last"] == 1


def test_no_compressions_are_claimed_only_if_all_time_was_seen():
    assert headlines(reviewed().summary())[0].value == "no compressions"
    assert headlines(reviewed(unusable_s=[(10, 300)]).summary())[0].value == "none seen"


def test_a_rhythm_that_may_be_compressions_is_not_called_no_cpr():
    review = replace(reviewed(), uncertain_s=np.array([[20.0, 280]]))
    assert review.summary()["compression_fraction"] is None
    assert headlines(review.summary())[0].value == "cannot tell"


def test_a_review_shows_itself_in_a_notebook():
    review = replace(reviewed(series((0, 299)), np.arange(3, 300, 6)), notes=("a <b> c",))
    assert (
        repr(review)
        == "<Review of 'recording', 0:00 to 5:00: 599 compressions, 0 pauses, 50 breaths>"
    )
    assert "<td>120/min</td>" in review._repr_html_()
    assert "<b>" not in review._repr_html_()
