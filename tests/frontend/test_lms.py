import numpy as np
import pytest

from vdnet.frontend.lms import cancel_harmonics

FS, STEP, HARMONICS = 50, 0.15, 3
OMEGA = 2 * np.pi * (100 / 60) / FS


def cancel(signal):
    count = len(signal)
    return cancel_harmonics(signal, np.full(count, OMEGA), np.ones(count), STEP, HARMONICS)


def closed_form(hz):
    z, cosines = np.exp(2j * np.pi * hz / FS), np.cos(OMEGA * np.arange(1, HARMONICS + 1))[:, None]
    return 1 / (1 + 2 * STEP * ((z * cosines - 1) / (z**2 - 2 * z * cosines + 1)).sum(axis=0))


def test_the_impulse_response_is_the_closed_form_filter():
    impulse = np.r_[1.0, np.zeros(2**14 - 1)]
    hz = np.fft.rfftfreq(len(impulse), 1 / FS)
    np.testing.assert_allclose(np.fft.rfft(cancel(impulse)), closed_form(hz), atol=1e-8)


@pytest.mark.parametrize(
    ("hz", "gain"), [(0.01, 1.82), (0.3, 1.5), (1.0, 0.56), (100 / 60, 0), (5.0, 0)]
)
def test_gain(hz, gain):
    wave = np.sin(2 * np.pi * hz * np.arange(300 * FS) / FS)
    assert np.abs(cancel(wave)[100 * FS :]).max() == pytest.approx(gain, abs=0.04)


def test_it_follows_a_changing_rate():
    omega = 2 * np.pi * np.linspace(1.3, 2.3, 3000) / FS
    left = cancel_harmonics(np.sin(np.cumsum(omega)), omega, np.ones(3000), 0.05, HARMONICS)
    assert np.abs(left[500:]).max() < 0.02
