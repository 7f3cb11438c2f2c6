"""Floors for the shipped detectors, most on recordings that they were not trained on."""

import measure_detector as measure
import numpy as np
import pytest
from shipped_data import HELD_BACK_BIDMC, split_bidmc

import vdnet
from vdnet.data.datasets.opening import open_dataset
from vdnet.detector.file import model_card
from vdnet.harness.cases.fingerprints import fingerprint_of, recognise
from vdnet.resources import SHIPPED_DETECTORS, detector_path


@pytest.fixture(scope="module", params=SHIPPED_DETECTORS)
def detector(request):
    return vdnet.load_detector(request.param)


def test_a_real_arrest(detector, real_data):
    scores = measure.zoll(detector)
    assert scores["all"]["breaths"] == 173
    for kind, se, f1 in (("manual", 0.98, 0.98), ("none", 0.98, 0.98), ("band", 0.9, 0.88)):
        assert scores[kind]["candidate_se"] >= se and scores[kind]["f1"] >= f1
    assert scores["all"]["f1"] >= max(0.965, scores["all"]["lowpass_f1"])


def test_apnoea_and_a_piston_on_another_device(detector, real_data):
    found = measure.lifepak(detector)
    assert found["ventilations_in_260_s_of_apnoea"] == 0
    assert found["ventilations_in_1400_quiet_s"] <= 5
    # One false or missed breath moves four successive counts by about 1.
    assert found["live_minutes_within_1_of_10"] >= 0.85 * found["live_minutes"] > 50
    assert found["live_minutes_within_2_of_10"] == found["live_minutes"]


@pytest.mark.parametrize(
    ("held_back_set", "least_f1"),
    [
        ("LIFEPAK ventilator at 50/min", 0.97),
        ("BIDMC swelling and fading", 0.82),
        ("BIDMC under icu/a145l's hands", 0.93),
    ],
)
def test_fast_uneven_and_compressed_breathing(detector, real_data, held_back_set, least_f1):
    assert measure.score(detector, measure.BREATHING_SETS[held_back_set]()) >= least_f1


def test_a_ventilated_patient_played_fast_is_no_pulse(detector, real_data):
    (case,) = (case for case in measure.played_at(50) if "bidmc24" in case.recording.name)
    assert measure.score(detector, [case]) >= 0.95


def test_it_knows_which_real_patients_it_trained_on(detector, real_data):
    trained, held_back = (list(part.cases()) for part in split_bidmc(HELD_BACK_BIDMC))
    marks = [fingerprint_of(case.recording, case.reference) for case in trained[:3] + held_back]
    assert recognise(detector.provenance, marks) == [True] * 3 + [False] * 10


@pytest.mark.parametrize("name", [measure.ZOLL, measure.LIFEPAK])
def test_gain_offset_and_sampling_rate_do_not_matter(detector, real_data, name):
    assert max(measure.changed_share(detector, measure.recording(name)).values()) < 0.01


def test_signals_without_breaths_give_few_detections_and_hardly_a_rate(detector):
    found = [measure.detect(detector, vdnet.Recording(x, 125)) for _, x in measure.breathless(60)]
    per_5_min = np.array([len(each) for each in found]) / 12
    assert per_5_min.mean() < 0.5 and per_5_min.max() < 6
    # In 15 hours, noise can once look like a short run of breaths, which the unet then counts.
    assert sum(bool(reading.rate_per_min) for each in found for reading in each.rates()) <= 1


@pytest.mark.parametrize("name", SHIPPED_DETECTORS)
def test_it_is_small_and_its_card_is_current(name):
    path = detector_path(name)
    assert path.stat().st_size < 1_000_000
    assert path.with_suffix(".txt").read_text(encoding="utf-8") == model_card(path)


@pytest.mark.parametrize("rate", [40, 46, 52])
def test_fast_breathing_is_found(detector, real_data, rate):
    case = next(open_dataset(real_data / "bidmc").cases())
    speed = rate * np.median(np.diff(case.reference.peak_s)) / 60
    found = vdnet.detect(case.recording.impedance, detector, fs=case.recording.fs * speed)
    assert len(found) == pytest.approx(len(case.reference), rel=0.04)


@pytest.mark.parametrize("rate", [3, 4, 6, 9])
def test_slow_smooth_breathing_is_found(detector, rate):
    time_s = np.arange(125 * 480) / 125
    noise = np.random.default_rng(0).normal(0, 0.01, len(time_s))
    found = vdnet.detect(noise - np.cos(2 * np.pi * rate / 60 * time_s), detector, fs=125)
    assert len(found) == pytest.approx(8 * rate, abs=1)


def test_a_movement_costs_only_the_breaths_beside_it(detector, make_signal):
    signal = make_signal(240, compressions=3)
    signal += 20 * np.clip((2.5 - np.abs(np.arange(len(signal)) / 125 - 120)) / 0.8, 0, 1)
    peak_s = vdnet.detect(signal, detector, fs=125).peak_s
    assert (np.abs(peak_s - 120) > 10).sum() == 36


def test_one_breath_a_minute_is_no_movement(detector, make_signal):
    minute = np.r_[make_signal(27, breaths=0), make_signal(6), make_signal(27, breaths=0)]
    assert len(vdnet.detect(np.tile(minute, 5), detector, fs=125)) == 5


@pytest.mark.parametrize("rate", [50, 54, 58, 62, 75, 110, 150])
@pytest.mark.parametrize(("unit", "sharpness"), [("", 0.1), ("", 3), ("ohm", 3)])
def test_a_pulse_alone_never_reads_as_breathing(detector, make_signal, rate, unit, sharpness):
    beats = np.exp(sharpness * np.cos(2 * np.pi * rate / 60 * np.arange(125 * 120) / 125))
    signal = 0.2 * beats / np.ptp(beats) + make_signal(120, breaths=0, noise=0.005)
    readings = detector.detect(vdnet.Recording(signal, 125, unit=unit)).rates()
    # A single stray detection reads as 1.
    assert sum(reading.rate_per_min or 0 for reading in readings) <= 1


def test_fast_breaths_that_are_too_large_for_a_pulse_get_their_rate(detector, make_signal):
    breaths = np.sin(np.pi * 51 / 60 * np.arange(125 * 120) / 125) ** 4
    signal = breaths + make_signal(120, breaths=0)
    readings = vdnet.RateMonitor(125, detector, unit="ohm").push(signal)
    assert [reading.rate_per_min for reading in readings] == pytest.approx([51] * 5, abs=2)
