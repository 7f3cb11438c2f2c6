from dataclasses import replace

import numpy as np
import pytest

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.detector.compressions import features, windows
from vdnet.detector.compressions.detectors import DETECTORS, compression_detector
from vdnet.detector.compressions.pauses import find_pauses
from vdnet.frontend.faults import find_faults
from vdnet.recording import no_spans
from vdnet.tools.pause_training.scores import Tally


@pytest.fixture(scope="module")
def detect():
    forest = compression_detector("forest")
    return lambda recording: forest(find_faults(recording)).times_s


@pytest.mark.parametrize(("rate", "swing"), [(70, 2), (110, 2), (110, -2), (180, 2), (110, 0.7)])
def test_each_compression_is_found_at_full_depth(detect, resuscitation, rate, swing):
    recording, true_s = resuscitation(rate, swing, pulse=0.08)
    np.testing.assert_allclose(detect(recording), true_s, atol=0.08)


def test_a_double_crest_is_one_compression(detect, resuscitation):
    recording, true_s = resuscitation(rate=100)
    notch = np.exp(-np.square((np.arange(15000)[:, None] / 100 - true_s) / 0.05)).sum(axis=1)
    notched = replace(recording, impedance=recording.impedance - 1.2 * notch)
    np.testing.assert_allclose(detect(notched), true_s, atol=0.08)


def test_a_strong_pulse_is_not_compressions(detect, resuscitation):
    assert len(detect(resuscitation(swing=0, pulse=0.4)[0])) == 0


@pytest.mark.parametrize("name", DETECTORS)
def test_gain_and_offset_change_nothing(name, resuscitation):
    recording, true_s = resuscitation()
    detector = compression_detector(name)
    found_s = detector(find_faults(recording)).times_s
    assert len(found_s) == pytest.approx(len(true_s), rel=0.03)
    for gain, offset in ((1e-6, 0), (3e4, -1e7)):
        other = replace(recording, impedance=gain * recording.impedance + offset)
        np.testing.assert_allclose(detector(find_faults(other)).times_s, found_s, atol=0.005)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("samples", [np.zeros(2000), np.full(2000, np.nan), np.arange(310.0)])
def test_signals_without_a_rhythm(name, samples):
    assert len(compression_detector(name)(find_faults(vdnet.Recording(samples, 100))).times_s) == 0


def test_features_of_a_tone_and_of_noise():
    tone = np.sin(2 * np.pi * 2 * np.arange(250) / 50).reshape(5, 50)
    noise = np.random.default_rng(0).normal(size=(5, 50))
    of_tone, of_noise = (
        dict(zip(features.PAPER_FEATURES, table[-1], strict=True))
        for table in (features.paper_features(x, x, np.ones(5)) for x in (tone, noise))
    )
    assert len(of_tone) == 18
    assert of_tone["peak_frequency"] == pytest.approx(2, abs=0.2)
    assert of_tone["power_1_to_3_hz"] > 0.9 > 0.4 > of_noise["power_1_to_3_hz"]
    assert (of_tone["skewness"], of_tone["kurtosis"]) == pytest.approx((0, 1.5), abs=1e-6)
    assert of_tone["slope"] == pytest.approx(8, abs=0.3)
    assert of_tone["relative_amplitude"] == pytest.approx(0, abs=1e-6)
    assert of_tone["permutation_entropy"] < 0.6 < 0.9 < of_noise["permutation_entropy"]
    assert of_tone["conditional_entropy"] < of_noise["conditional_entropy"]


def test_features_do_not_depend_on_the_chunks(resuscitation, monkeypatch):
    faults = find_faults(resuscitation()[0])
    whole = windows.cut_windows(faults).features
    monkeypatch.setattr(windows, "_CHUNK", 17)
    np.testing.assert_allclose(windows.cut_windows(faults).features, whole, rtol=1e-4, atol=1e-6)


def test_pauses_of_held_out_simulated_patients(detect):
    tally = Tally()
    for case in simulated_cohort("mixed", 15, 2024).cases():
        tally.add_events(detect(case.recording), case.compressions_s, no_spans())
    found, true, right, reported = tally.pauses
    assert min(found / true, right / reported) >= 0.95
    assert np.median(np.abs(tally.errors_s)) <= 0.1


def test_zoll(detect, real_data):
    found_s = detect(vdnet.read(real_data / "zoll" / "arrest-excerpt.json.bz2"))
    manual, idle, later_idle, band = np.histogram(
        found_s, [440, 805, 810, 925, 1905, 2200, 2208, 2455]
    )[0][::2]
    assert (manual, band) == pytest.approx((639, 299), rel=0.02)  # The accelerometer's counts.
    assert idle + later_idle < 6


def test_lifepak(detect, real_data):
    recording = vdnet.read(real_data / "lifepak" / "LP15_Continuous_Waveform.xml.gz")
    found_s = detect(recording)
    assert found_s[0] > 7245
    found_s = found_s[(found_s > 7290) & (found_s < 8260)]
    assert 60 / np.median(np.diff(found_s)) == pytest.approx(101.8, abs=1)
    start_s = find_pauses(found_s, find_faults(recording).unusable_s).start_s
    assert all(np.abs(start_s - near_s).min() < 2 for near_s in (7430, 7757, 8155))
    assert np.abs(start_s - 7550).min() > 20
