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
