import numpy as np
import pytest
from scipy.ndimage import grey_opening, uniform_filter1d
from scipy.signal import butter, sosfiltfilt

from vdnet.frontend.analysis import analyse
from vdnet.frontend.filters import moving_extremes, moving_mean, resample, zero_phase
from vdnet.frontend.lms import track_compressions
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.config import load_config
from vdnet.harness.scoring.metrics import count
from vdnet.recording import Recording, Reference

PAPER = load_config("paper", models=["lowpass"]).frontend


@pytest.mark.parametrize("fs", [10, 61.038, 125, 200, 1000])
def test_resampling_keeps_time_for_an_hour(fs):
    def wave(rate):
        return np.sin(2 * np.pi * 0.5 * np.arange(int(3600 * rate)) / rate)

    resampled = resample(80 + wave(fs), fs, 50)
    np.testing.assert_allclose(resampled[50:-50], wave(50)[50 : len(resampled) - 50], atol=3e-3)


@pytest.mark.parametrize("hz", [1.0, 2.5, 3.5])
def test_zero_phase_is_a_squared_fourth_order_butterworth(hz):
    wave = np.sin(2 * np.pi * hz * np.arange(3000) / 50)
    gain = 1 / (1 + (np.tan(np.pi * hz / 50) / np.tan(np.pi * 2.5 / 50)) ** 8)
    filtered = zero_phase(wave, "lowpass", 2.5, 50)
    np.testing.assert_allclose(filtered[500:-500], gain * wave[500:-500], atol=1e-6)


@pytest.mark.parametrize("rate", [60, 80, 102, 125, 150])
def test_the_compression_rate_is_tracked(make_signal, rate):
    found, presence = track_compressions(make_signal(60, compressions=2, rate=rate, fs=25), 25)
    assert np.abs(found[3:-3] - rate).max() <= 2
    assert presence[3:-3].min() > 0.9


def test_noise_is_not_compressions(make_signal):
    assert track_compressions(make_signal(120, breaths=0, fs=25), 25)[1].mean() < 0.15


@pytest.mark.parametrize(("settings", "rate"), [(PAPER, 100), (FrontEnd(), 80), (FrontEnd(), 130)])
def test_every_breath_under_compressions_is_a_candidate(make_signal, settings, rate):
    recording = Recording(make_signal(120, compressions=4, rate=rate), 125, start_s=1000)
    peak_s = analyse(recording, settings).candidates().peak_s
    assert count(peak_s, Reference(1003 + 6 * np.arange(20.0)))[2] == 0


@pytest.mark.parametrize("direction", [1, -1])
def test_the_step_at_a_pause_is_removed(make_signal, direction):
    t = np.arange(125 * 150) / 125
    pushes = (make_signal(150, breaths=0, compressions=4, rate=80, noise=0) - 80) * (t % 27 < 22.5)
    recording = Recording(direction * pushes + make_signal(150, breaths=0), 125)

    def left(remove):
        return analyse(recording, FrontEnd(remove_steps=remove)).waveform[250:-250].std()

    assert left(True) < 0.3 * left(False)


def test_the_scale_does_not_sink_to_the_noise_of_an_apnoea(make_signal):
    signal = np.r_[make_signal(300), make_signal(200, breaths=0), make_signal(300)]
    analysis = analyse(Recording(signal, 125), FrontEnd())
    size, peak_s = analysis.amplitude / analysis.scale, analysis.candidates().peak_s
    assert size[(peak_s > 340) & (peak_s < 460)].max() < 0.1 * size.max()


@pytest.mark.parametrize(("kind", "order"), [("lowpass", 3), ("highpass", 3), ("highpass", 4)])
def test_zero_phase_agrees_with_scipy_away_from_the_ends(kind, order):
    noise = np.random.default_rng(0).standard_normal(4000)
    expected = sosfiltfilt(butter(order, 0.9, kind, fs=50, output="sos"), noise)
    found = zero_phase(noise, kind, 0.9, 50, order)
    np.testing.assert_allclose(found[1000:-1000], expected[1000:-1000], atol=1e-9)


@pytest.mark.parametrize("count", [1, 5, 20_000])
def test_moving_filters_agree_with_scipy_at_any_length(count):
    noise = np.random.default_rng(0).standard_normal(count)
    opened = moving_extremes(noise, 21, np.minimum, np.maximum)
    np.testing.assert_array_equal(opened, grey_opening(noise, 21))
    np.testing.assert_allclose(moving_mean(noise, 21, 1), uniform_filter1d(noise, 21), atol=1e-12)


@pytest.mark.parametrize("rate", [40, 46, 52, 60])
def test_every_fast_breath_is_a_candidate(rate):
    t = np.arange(125 * 60) / 125
    signal = np.sin(np.pi * rate / 60 * t) ** 4 + 0.3 * np.sin(t / 3)
    assert len(analyse(Recording(signal, 125), FrontEnd()).points) == pytest.approx(rate, abs=1)


def test_a_movement_does_not_shrink_the_breaths_around_it(make_signal):
    signal = make_signal(240)
    moved = signal + 20 * np.clip((2.5 - np.abs(np.arange(len(signal)) / 125 - 120)) / 0.8, 0, 1)

    def growth(**settings):
        before, after = (analyse(Recording(x, 125), FrontEnd(**settings)) for x in (signal, moved))
        return after.local_rms[105] / before.local_rms[105]

    assert growth() < 2.2 and growth(robust_scale=False) > 8


def test_strokes_that_alternate_leave_little_in_the_waveform(make_signal):
    t = np.arange(125 * 120) / 125
    uneven = make_signal(120, compressions=10, rate=116) + 1.5 * np.sin(2 * np.pi * 58 / 60 * t)

    def error(**settings):
        clean, found = (
            analyse(Recording(signal, 125), FrontEnd(**settings)).waveform[250:-250]
            for signal in (make_signal(120), uneven)
        )
        return (found - clean).std() / clean.std()

    assert error() < 0.4 and error(adaptive_band=False) > 1
