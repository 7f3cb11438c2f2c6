"""Floors for the shipped detector, on recordings that it was not trained on."""

import measure_detector as measure
import pytest

import vdnet
from vdnet.detector.card import model_card
from vdnet.resources import shipped


@pytest.fixture(scope="module")
def detector():
    return vdnet.load_detector()


def test_a_real_arrest(detector, real_data):
    scores = measure.zoll(detector)
    assert scores["all"]["breaths"] == 173
    for kind, se, f1 in (("manual", 0.98, 0.98), ("none", 0.98, 0.98), ("band", 0.9, 0.88)):
        assert scores[kind]["candidate_se"] >= se and scores[kind]["f1"] >= f1
    assert scores["all"]["f1"] >= max(0.965, scores["all"]["lowpass_f1"])


def test_apnoea_and_a_piston_on_another_device(detector, real_data):
    found = measure.lifepak(detector)
    assert found["ventilations_in_260_s_of_apnoea"] == 0
    assert found["live_minutes_within_1_of_10"] >= 0.9 * found["live_minutes"] > 50


@pytest.mark.parametrize("name", [measure.ZOLL, measure.LIFEPAK])
def test_gain_offset_and_sampling_rate_do_not_matter(detector, real_data, name):
    assert max(measure.changed_share(detector, measure.recording(name)).values()) < 0.01


def test_it_stays_silent_without_breaths(detector):
    assert max(measure.false_per_5_min(detector).values()) < 1


def test_it_is_small_and_its_card_is_current():
    path = shipped("checkpoints") / "ventilations.onnx"
    assert path.stat().st_size < 1_000_000
    assert path.with_suffix(".txt").read_text(encoding="utf-8") == model_card(path)
