"""The warning of an upside-down recording."""

import measure_detector as measure
import numpy as np
import pytest

from vdnet.data.datasets.opening import open_dataset
from vdnet.frontend.polarity import looks_inverted, sample_windows
from vdnet.recording import Recording


@pytest.mark.parametrize("compressions", [0, 2, -2])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-4, 0), (1000, -5e4)])
def test_only_the_breaths_show_the_direction(make_signal, compressions, gain, offset):
    signal = gain * make_signal(120, compressions=compressions) + offset
    assert looks_inverted(Recording(-signal, 125))
    assert not looks_inverted(Recording(signal, 125))


def test_noise_and_compressions_alone_get_no_warning():
    for name, signal in measure.breathless(8):
        assert not any(looks_inverted(Recording(sign * signal, 125)) for sign in (1, -1)), name


@pytest.mark.parametrize("samples", [np.zeros(9000), np.full(9000, np.nan), np.arange(5.0)])
def test_a_flat_empty_or_short_recording_gets_no_warning(samples):
    assert not looks_inverted(Recording(samples, 125))


@pytest.mark.parametrize("step", [25, 10, 2])
def test_low_sampling_rates_are_judged_too(make_signal, step):
    assert looks_inverted(Recording(-make_signal(120)[::step], 125 / step))


def test_lost_samples_and_gaps_are_passed_over(make_signal):
    signal = -make_signal(300)
    signal[::7] = signal[5000:15000] = np.nan
    assert looks_inverted(Recording(signal, 125))


def test_a_long_recording_is_only_sampled(make_signal):
    assert len(sample_windows(Recording(np.tile(make_signal(60), 60), 125))) == 16


@pytest.mark.parametrize("name", [measure.ZOLL, measure.LIFEPAK])
def test_real_cpr_is_upright(real_data, name):
    assert not looks_inverted(measure.recording(name))


def test_bidmc_which_it_was_trained_on(real_data):
    signals = [case.recording.impedance for case in open_dataset(real_data / "bidmc").cases()]
    assert sum(looks_inverted(Recording(-signal, 125)) for signal in signals) >= 45
    assert sum(looks_inverted(Recording(signal, 125)) for signal in signals) <= 1
