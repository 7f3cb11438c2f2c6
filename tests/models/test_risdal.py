import numpy as np
import pytest

from vdnet import Polynomials
from vdnet.frontend.analysis import analyse
from vdnet.frontend.polynomials import LAYOUT, fit_polynomials
from vdnet.frontend.settings import FrontEnd
from vdnet.models.risdal import RisdalMlp


def test_the_features_are_those_of_the_papers_time_axis():
    window = np.random.default_rng(0).normal(size=110).cumsum()
    origin = RisdalMlp().inputs["polynomials"].time_origin
    found = dict(zip(LAYOUT, fit_polynomials(window[None], origin)[0], strict=True))
    papers = np.polynomial.polynomial.polyfit(np.arange(110), window - window.mean(), 4)
    assert [found[4, power] / 109**power for power in range(5)] == pytest.approx(papers)


def test_the_window_length_is_a_setting_and_stored_inputs_keep_theirs(resuscitation):
    analysis = analyse(resuscitation()[0], FrontEnd())
    short, long = (
        RisdalMlp(window_s=s).inputs["polynomials"].extract(analysis) for s in (0.5, 1.5)
    )
    assert short.shape == long.shape and np.median(long[:, 2, 1] / short[:, 2, 1]) > 2
    stored = Polynomials.parse({"kind": "polynomials"}, "a detector file")
    assert (stored.window_s, stored.time_origin) == (1.1, "centre")
