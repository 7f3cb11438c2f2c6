"""The kinds of recording that only the shipped detectors train on."""

import hard_cases
import numpy as np
import pytest
from training_cases import _smooth_volume, change_speed, smooth_case, with_apnoea

from vdnet.data.simulate.retiming import low_pass
from vdnet.dataset import Case
from vdnet.recording import Recording, Reference, inside
from vdnet.tools.stress.perturbations import perturb

FS = 125


@pytest.fixture
def case():
    """Breaths of 1 at 20/min, marked 0.2 s late."""
    time_s = np.arange(240 * FS) / FS
    recording = Recording(np.sin(np.pi * time_s / 3) ** 2, FS)
    return Case("a", recording, Reference(np.arange(1.7, 240, 3)))


@pytest.mark.parametrize("seed", range(12))
def test_every_smooth_wave_is_marked_at_its_top(seed):
    volume, reference = _smooth_volume(np.random.default_rng(seed), 5, 15000)
    tops = np.flatnonzero((volume[1:-1] > volume[:-2]) & (volume[1:-1] >= volume[2:])) + 1
    tops = tops[volume[tops] > 0.05]
    assert tops / 50 == pytest.approx(reference.peak_s, abs=0.03)


def test_drift_has_no_marks():
    assert len(smooth_case(np.random.default_rng(0), "a").reference) > 10
    assert not len(smooth_case(np.random.default_rng(0), "a", breathing=False).reference)


@pytest.mark.parametrize("rate", [3, 7, 14, 50])
def test_a_recording_is_played_at_the_rate_asked_for(case, rate):
    played = change_speed(np.random.default_rng(0), case, rate)
    recording, peak_s = played.recording, played.reference.peak_s
    assert 60 / np.median(np.diff(peak_s)) == pytest.approx(rate, rel=0.01)
    assert len(peak_s) == pytest.approx(recording.duration_s * rate / 60, abs=1)
    if rate < 20:  # The late marks have moved to the tops.
        assert recording.impedance[np.round(peak_s[1:-1] * recording.fs).astype(int)].min() > 0.99


def test_compressions_keep_a_share_of_their_mean(case):
    def shift(mean):
        severities = {"compression-size": 30, "compression-mean": mean}
        pressed = perturb(np.random.default_rng(0), case, severities)
        return (pressed.recording.impedance - case.recording.impedance).mean()

    assert abs(shift(1)) > 5
    assert [shift(0), shift(0.5)] == pytest.approx([0, shift(1) / 2], abs=0.05)


def test_an_apnoea_follows_the_breaths_and_is_quiet(case):
    longer = with_apnoea(np.random.default_rng(0), case, 120)
    assert longer.recording.duration_s == pytest.approx(360, abs=0.1)
    assert np.array_equal(longer.recording.impedance[: 240 * FS], case.recording.impedance)
    swings = np.ptp(low_pass(longer.recording, 0.7)[240 * FS :].reshape(-1, 4 * FS), axis=1)
    assert 0 < np.median(swings) < 0.3


@pytest.mark.parametrize("seed", range(8))
def test_uneven_breaths_are_marked_where_they_are_clear_and_nowhere_else(case, seed, monkeypatch):
    monkeypatch.setattr(hard_cases, "lead_noise", lambda rng, leads, count, whole: np.zeros(count))
    uneven = hard_cases.uneven_breathing(np.random.default_rng(seed), case, [])
    rises = np.ptp(uneven.recording.impedance.reshape(-1, 3 * FS)[:, FS // 2 : -FS // 2], axis=1)
    marked = np.isin(case.reference.peak_s, uneven.reference.peak_s)
    scored = ~inside(case.reference.peak_s, uneven.reference.unscored_s)
    assert rises[marked & scored].min() > 0.12
    assert rises[~marked].max(initial=0) < 0.05
    assert rises.max() > 1.2 * rises.min()


@pytest.mark.parametrize("seed", range(4))
def test_a_fast_ventilator_is_marked_at_its_tops(seed):
    rng = np.random.default_rng(seed)
    fast = hard_cases.fast_ventilator(rng, "a", [rng.normal(size=2000)])
    signal, peak_s = fast.recording.impedance, fast.reference.peak_s
    assert 35 < 60 / np.median(np.diff(peak_s)) < 63
    assert np.median(signal[np.round(peak_s * 50).astype(int)]) > np.percentile(signal, 75)
