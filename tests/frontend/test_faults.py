import numpy as np
import pytest

import vdnet
from vdnet.frontend.faults import find_faults
from vdnet.recording import Recording, inside

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


def damaged(signal, start_s, end_s, value):
    signal = signal.copy()
    signal[round(start_s * 125) : round(end_s * 125)] = value
    return Recording(signal, 125)


def test_a_few_lost_samples_are_bridged(make_signal):
    faults = find_faults(damaged(make_signal(60), 30, 30.08, np.nan))
    assert (faults.bridged, len(faults.unusable_s)) == (10, 0)
    assert np.isfinite(faults.samples).all()


@pytest.mark.parametrize(
    ("cause", "end_s", "value"),
    [
        ("missing", 70, np.nan),
        ("missing", 70, np.inf),
        ("flat", 80, 0.0),
        ("flat", 65, 80.4),
        ("glitch", 60.6, 0.0),
        ("glitch", 60.2, 500.0),
    ],
)
def test_a_fault_is_cut_out_and_the_breaths_around_it_stay(make_signal, cause, end_s, value):
    signal = make_signal(150, compressions=2)
    recording = damaged(signal, 60, end_s, value)
    faults = find_faults(recording)
    assert inside(np.array([60.02]), faults.causes[cause]).all()
    np.testing.assert_allclose(faults.unusable_s, [[60, end_s]], atol=0.8)
    clean, found = vdnet.detect(signal, fs=125).peak_s, vdnet.detect(recording).peak_s
    cut_short_s = faults.unusable_s + np.array([-1, 1])
    expected = clean[~inside(clean, cut_short_s)]
    np.testing.assert_allclose(found[~inside(found, cut_short_s)], expected, atol=0.13)
    assert not inside(found, faults.unusable_s).any()


def stuck_at(level, seconds):
    return level + np.random.default_rng(1).normal(0, 0.003, seconds * 125)


@pytest.mark.parametrize("level", [78.5, 81.05, 83])
@pytest.mark.parametrize("start_s", [0, 60, 120])
def test_a_lead_that_sticks_at_either_limit_is_unusable(make_signal, level, start_s):
    signal = np.insert(make_signal(120), start_s * 125, stuck_at(level, 90))
    faults = find_faults(Recording(signal, 125))
    np.testing.assert_allclose(faults.unusable_s, [[start_s, start_s + 90]], atol=1)
    assert len(faults.causes["stuck"]) == 1


@pytest.mark.parametrize("compressions", [0, 3, -3])
@pytest.mark.parametrize("breaths", [0, 1])
def test_a_chest_at_rest_is_not_stuck_however_still(make_signal, breaths, compressions):
    signal = np.r_[make_signal(120, breaths, compressions, noise=0.003), stuck_at(80, 90)]
    assert not len(find_faults(Recording(signal, 125)).unusable_s)


@pytest.mark.parametrize("compressions", [0, 3])
@pytest.mark.parametrize("level", [-5000, 5000])
def test_breathing_is_not_stuck_beside_a_far_larger_disturbance(make_signal, level, compressions):
    pads_off = level + 500 * (make_signal(60) - 80)
    signal = np.r_[pads_off, make_signal(120, compressions=compressions), pads_off[:1000]]
    assert not len(find_faults(Recording(signal, 125)).causes["stuck"])


@pytest.mark.parametrize("level", [77, 83])
def test_a_stuck_lead_never_reads_as_apnoea_even_after_a_monitor_forgot_its_start(
    make_signal, level
):
    signal = np.r_[make_signal(90), stuck_at(level, 420), make_signal(90)]
    live = vdnet.RateMonitor(125, unit="ohm", every_s=30).push(signal)
    for readings in (live, vdnet.detect(Recording(signal, 125, unit="ohm")).rates(30)):
        assert {r.rate_per_min for r in readings if 150 <= r.time_s <= 510} == {None}
        assert readings[-1].rate_per_min == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("model", ["shipped", "shipped-unet"])
def test_finding_a_stuck_lead_moves_no_breath_beside_it(make_signal, monkeypatch, model):
    signal = np.r_[make_signal(90), stuck_at(82, 90), make_signal(60)]
    found = vdnet.detect(signal, model, fs=125)
    monkeypatch.setattr("vdnet.frontend.faults._STILL_SHARE", 0)
    unaware = vdnet.detect(signal, model, fs=125)
    assert len(found.unusable_s) and not len(unaware.unusable_s)
    assert (
        found.peak_s.tolist() == unaware.peak_s[~inside(unaware.peak_s, found.unusable_s)].tolist()
    )


def test_clipping_is_reported_and_stays_usable(make_signal):
    faults = find_faults(Recording(np.minimum(make_signal(60), 80.7), 125))
    assert 0.05 < faults.clipped_fraction < 0.2
    assert not len(faults.unusable_s)


def test_neither_one_breath_nor_the_start_of_compressions_is_a_glitch(make_signal):
    quiet = make_signal(90, breaths=0, noise=0.001)
    for event in (make_signal(6, noise=0.001), make_signal(15, breaths=0, compressions=5)):
        assert not len(find_faults(Recording(np.r_[quiet, event, quiet], 125)).unusable_s)


def test_the_glitches_of_a_real_export_are_found(real_data):
    faults = find_faults(vdnet.read(real_data / "zoll/arrest-excerpt.json.bz2"))
    assert inside(np.array([133.4, 4009.3, 4226.5]), faults.unusable_s).all()
    assert not inside(np.r_[440:925, 1905:2455].astype(float), faults.unusable_s).any()
