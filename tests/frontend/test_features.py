from dataclasses import replace

import numpy as np
import pytest

from vdnet.frontend.analysis import analyse
from vdnet.frontend.features import moments
from vdnet.frontend.inputs import Features, Neighbours, Polynomials, Window
from vdnet.frontend.polynomials import LAYOUT, fit_polynomials, select_uncorrelated
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Recording


@pytest.fixture
def analysis(make_signal):
    return analyse(Recording(make_signal(90, compressions=2), 125), FrontEnd())


def test_moments_worked_out_on_paper():
    # Less its minimum the rise is 0, 1, 2, 3 at 0, 1/4, 1/2, 3/4, and sums to 6.
    waveform = np.array([-1.0, 0, 1, 2, 0, -1])
    rise, fall = moments(waveform, np.array([0, 3]), np.array([3, 5]))
    assert rise == pytest.approx([14 / 24, 36 / 96, 98 / 384, 276 / 1536, 794 / 6144])
    # The fall is 3, 1, 0 at 0, 1/3, 2/3, and sums to 4.
    assert fall == pytest.approx([1 / 12, 1 / 36, 1 / 108, 1 / 324, 1 / 972])


def test_durations_and_amplitudes(analysis):
    waveform = np.interp(np.arange(200), [25, 50, 100], [0.0, 2.0, -1.0])
    settings = FrontEnd(scale_free=False)
    one = replace(analysis, settings=settings, waveform=waveform, points=np.array([[25, 50, 100]]))
    assert Features().extract(one)[0, :4] == pytest.approx([1, 2, 2, 3])


def test_polynomials_of_a_parabola():
    t = np.linspace(-1, 1, 110)
    found = dict(zip(LAYOUT, fit_polynomials((5 + 2 * t + 3 * t**2)[None])[0], strict=True))
    assert (found[2, 1], found[2, 2], found[2, None]) == pytest.approx((2, 3, 0), abs=1e-9)
    assert (found[1, 1], found[1, None]) == pytest.approx((2, 9 * np.var(t**2)))


def test_of_correlated_features_the_lower_order_and_the_higher_power_stay():
    features = np.random.default_rng(0).standard_normal((500, 18))
    column = LAYOUT.index
    features[:, column((3, 1))] = features[:, column((1, 1))]
    features[:, column((2, 0))] = -features[:, column((2, 2))]
    dropped = set(range(18)) - set(select_uncorrelated(features))
    assert dropped == {column((3, 1)), column((2, 0))}


@pytest.mark.parametrize(
    "kind", [Features(), Polynomials(), Window(channels=("waveform", "noise")), Neighbours()]
)
def test_inputs_have_their_shape_and_ignore_the_gain(make_signal, analysis, kind):
    loud = analyse(Recording(1000 * make_signal(90, compressions=2), 125), FrontEnd())
    rows = np.asarray(kind.extract(analysis))
    assert (rows.shape, rows.dtype) == ((len(analysis.points), *kind.shape), np.float32)
    np.testing.assert_allclose(np.asarray(kind.extract(loud)), rows, atol=2e-3)


def test_a_window_has_the_peak_in_its_middle_and_zeros_outside_the_recording(analysis):
    windows = np.asarray(Window(context_s=8).extract(analysis))[:, 0]
    heights = analysis.waveform[analysis.points[:, 1]] / analysis.scale
    np.testing.assert_allclose(windows[:, 40], heights, atol=0.15)
    assert not windows[0, :20].any() and windows[0, 45:].all()
