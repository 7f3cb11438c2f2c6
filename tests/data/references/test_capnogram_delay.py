from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vdnet import Recording, VdnetWarning, annotate
from vdnet.data.simulate.capnogram import simulate_capnogram
from vdnet.recording import inside

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

IRREGULAR_S = 6 + np.cumsum(np.random.default_rng(0).uniform(3, 8, 40))


def recording(onset_s, delay_s, size=1.0):
    rng = np.random.default_rng(1)
    time_s = np.arange(0, 260, 0.02)
    age_s = time_s[:, None] - onset_s
    rise = np.sin(np.pi / 2 * np.clip(age_s / 1.2, 0, 1)) ** 2
    breaths = (rise * np.exp(-np.maximum(age_s - 1.2, 0) / 0.6)).sum(axis=1)
    impedance = size * breaths + 2 * np.sin(2 * np.pi * 1.7 * time_s) + rng.normal(0, 0.1, 13_000)
    capnogram = simulate_capnogram(onset_s, onset_s + 1.2, [], 260, rng, delay_s=delay_s)
    return Recording(impedance, 50, capnogram=capnogram)


@pytest.mark.parametrize("delay_s", [0, 1.7, 3.3, 7])
def test_the_delay_is_found_despite_a_gap_and_a_glitch(delay_s):
    case = recording(IRREGULAR_S, delay_s)
    case.impedance[3000:4000] = np.nan
    case.impedance[7000:7010] = 500
    assert_allclose(annotate(case).inspiration_s, IRREGULAR_S, atol=0.2)


def test_regular_breathing_is_ambiguous_by_a_breath():
    onset_s = np.arange(1, 250, 3.0)
    with pytest.warns(VdnetWarning, match=r"ambiguous by a whole breath: 3\.\d+ s is used.* 6\.\d"):
        annotate(recording(onset_s, 3.3))


def test_an_impedance_without_breaths_gives_no_delay():
    with pytest.warns(VdnetWarning, match="delay is unknown"):
        found = annotate(recording(IRREGULAR_S, 3.3, size=0))
    assert_allclose(found.inspiration_s, IRREGULAR_S + 3.3, atol=0.1)


def test_impedance_that_the_capnogram_does_not_cover_is_not_scored():
    case = recording(IRREGULAR_S, 3.3)
    short = replace(case.capnogram, co2=case.capnogram.co2[2000:8000], start_s=50)
    unscored_s = annotate(replace(case, capnogram=short), delay_s=3.3).unscored_s
    assert inside(np.array([0, 46, 50, 195, 197, 259]), unscored_s).tolist() == [1, 1, 0, 0, 1, 1]
