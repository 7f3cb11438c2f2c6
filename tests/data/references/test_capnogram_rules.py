from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vdnet import Capnogram, VdnetError, VdnetWarning, annotate, read
from vdnet.data.simulate.capnogram import simulate_capnogram
from vdnet.recording import inside

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def agreeing(found_s, true_s, tolerance_s=0.5):
    """Both lists are over twice the tolerance apart, so no breath can be claimed twice."""
    return int((np.abs(found_s[:, None] - true_s) <= tolerance_s).any(axis=0).sum())


def simulated_f1(rule, change=lambda capnogram: capnogram, **faults):
    """20 simulated patients of 5 min, at 5 to 25 breaths and 80 to 125 compressions a minute."""
    hits = events = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        periods_s = np.maximum(60 / rng.uniform(5, 25) * rng.lognormal(0, 0.2, 200), 1.8)
        onset_s = 5 + np.cumsum(periods_s)
        onset_s = onset_s[onset_s < 290]
        longest_s = 0.45 * np.diff(onset_s, append=400)
        peak_s = onset_s + np.minimum(rng.uniform(0.7, 1.6, len(onset_s)), longest_s)
        compressions_s = np.arange(0, 300, 60 / rng.uniform(80, 125))
        capnogram = simulate_capnogram(onset_s, peak_s, compressions_s, 300, rng, **faults)
        found = annotate(change(capnogram), delay_s=3.3, rule=rule)
        hits += agreeing(found.inspiration_s, onset_s)
        events += len(found) + len(onset_s)
    print(f"simulated {faults}: {rule} F1 {2 * hits / events:.4f}")
    return 2 * hits / events


def steps(*levels, unit="mmHg"):
    """A capnogram at 100 Hz from pairs of mmHg and seconds."""
    return Capnogram(
        np.concatenate([np.full(round(s * 100), v) for v, s in levels]), 100, unit=unit
    )


BREATHS = [(30, 4), (0, 1)] * 3 + [(30, 4)]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([(30, 2), (2.9, 1), (30, 2)], [(2, 3)]),
        ([(30, 2), (3.1, 1), (30, 2), (0, 1), (30, 1)], [(5, 6)]),
        ([(30, 2), (0, 0.10), (30, 2), (0, 0.12), (30, 1)], [(4.1, 4.22)]),
        ([(30, 2), (0, 1), (30, 0.79), (0, 1), (30, 0.81), (0, 1), (30, 1)], [(2, 3), (5.6, 6.6)]),
        # A double inhalation: the expiration counts from before the dip that was passed over.
        ([(0, 1), (30, 0.5), (0, 0.1), (30, 0.5), (0, 1), (30, 1), (0, 1)], [(2.1, 3.1)]),
    ],
)
def test_the_papers_rule_at_each_of_its_thresholds(levels, expected):
    found = annotate(steps(*levels, (levels[-1][0], 2)), delay_s=0, rule="paper")
    assert_allclose(np.c_[found.inspiration_s, found.peak_s], expected)


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_clean(rule):
    assert simulated_f1(rule) >= 0.995


def test_a_raised_baseline():
    assert simulated_f1("adaptive", baseline_mmhg=8) >= 0.99
    with pytest.warns(VdnetWarning, match="shows no breath"):
        assert simulated_f1("paper", baseline_mmhg=8) == 0


def test_oscillations_that_defeat_the_papers_rule():
    assert 0.82 < simulated_f1("paper", oscillation=0.8) < 0.88
    assert simulated_f1("adaptive", oscillation=0.8) >= 0.996


@pytest.mark.parametrize(("gain", "offset"), [(1 / 760, 0), (55, -2000)])
def test_an_uncalibrated_channel(gain, offset):
    def uncalibrated(capnogram):
        return replace(capnogram, co2=capnogram.co2 * gain + offset, unit="")

    assert simulated_f1("adaptive", uncalibrated, oscillation=0.5) >= 0.99


def test_no_breath_is_invented_in_an_apnoea_under_compressions():
    onset_s = np.r_[5:60:5, 300:340:5].astype(float)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        capnogram = simulate_capnogram(
            onset_s, onset_s + 1, np.arange(0, 350, 0.6), 350, rng, oscillation=0.5
        )
        peak_s = annotate(capnogram, delay_s=3.3).peak_s
        assert not ((peak_s > 60) & (peak_s < 299)).any()


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
@pytest.mark.parametrize("level", [np.nan, 0, -400, 17], ids=["lost", "off", "wild", "frozen"])
def test_stretches_without_usable_co2_are_not_scored(rule, level):
    found = annotate(steps(*BREATHS, (level, 40), *BREATHS), delay_s=0, rule=rule)
    assert_allclose(found.peak_s, [5, 10, 15, 64, 69, 74], atol=0.1)
    assert inside(np.arange(19.0, 60), found.unscored_s).all()
    assert not inside(np.r_[2.0:17, 61:76], found.unscored_s).any()


def test_a_few_lost_samples_cost_no_breath():
    found = annotate(steps((30, 4), (0, 0.5), (np.nan, 0.1), (0, 0.4), (30, 4)), delay_s=0)
    assert_allclose(found.peak_s, [5], atol=0.1)


@pytest.mark.parametrize("unit", ["mmHg", ""])
@pytest.mark.parametrize(
    "co2", [[], [np.nan] * 99, [5.0] * 900, np.random.default_rng(0).normal(9, 0.5, 9000)]
)
def test_a_capnogram_without_breaths_scores_nothing(co2, unit):
    with pytest.warns(VdnetWarning, match="shows no breath"):
        found = annotate(Capnogram(co2, 40, unit=unit))
    assert len(found) == 0
    assert np.diff(found.unscored_s).sum() == len(co2) / 40


@pytest.mark.parametrize("wrong", [{"rule": "best"}, {"delay_s": "soon"}, {"delay_s": np.nan}])
def test_wrong_arguments(wrong):
    with pytest.raises(VdnetError):
        annotate(steps(*BREATHS), **wrong)


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_a_real_arrest(real_data, rule):
    def table(name):
        return np.loadtxt(real_data / "zoll" / name, delimiter=",", skiprows=1, usecols=(0, 1))

    spans_s, true_s = table("spans.csv"), table("reference.csv")
    found = annotate(read(real_data / "zoll" / "arrest-excerpt.json.bz2"), rule=rule)
    found = found.select(inside(found.peak_s, spans_s))
    f1 = 2 * agreeing(found.inspiration_s, true_s[:, 0]) / (len(found) + len(true_s))
    print(f"ZOLL excerpt: {rule} F1 {f1:.4f}")
    assert f1 >= 0.985
    assert not inside(found.peak_s, np.array([[454.0, 479.0]])).any()  # An apnoea.


def breathing(plateaus, floors):
    """Breaths of 5 s, whose inspirations end at 5, 10, 15... s."""
    pairs = zip(*np.broadcast_arrays(plateaus, floors), strict=True)
    return [level for high, low in pairs for level in ((high, 4), (low, 1))]


@pytest.mark.parametrize("unit", ["mmHg", ""])
@pytest.mark.parametrize(
    ("plateaus", "floors"),
    [
        (np.geomspace(45, 5, 30), 0),
        (np.repeat([45, 6, 45], 10), 0),
        (40, np.linspace(0, 28, 30)),
        (40, np.repeat([0, 15, 0], [12, 6, 12])),
        (40, np.r_[[10] * 14, 0, [10] * 15]),
        (40, np.random.default_rng(0).uniform(2, 12, 30)),
    ],
    ids=["fading", "cut", "rebreathing", "rebreathing for 30 s", "one zeroing", "uneven"],
)
def test_breaths_that_shrink(plateaus, floors, unit):
    levels = breathing(plateaus, floors)
    found = annotate(steps(*levels, levels[-2], unit=unit), delay_s=0)
    assert_allclose(found.peak_s, 5 * np.arange(1, 31), atol=0.25)


@pytest.mark.parametrize("baseline", [0, 9])
@pytest.mark.parametrize("partial", [[16], [12, 20, 15], [20, 9, 17, 10, 21, 12, 19]])
def test_partial_dips_do_not_hide_an_apnoea(partial, baseline):
    floors = np.r_[[0] * 6, partial, [0] * 6]
    found = annotate(steps(*breathing(baseline + 35, baseline + floors), (44, 4)), delay_s=0)
    assert_allclose(found.peak_s, 5 + 5 * np.flatnonzero(floors == 0), atol=0.2)


@pytest.mark.parametrize("heart_per_min", [45, 55, 70, 100])
@pytest.mark.parametrize(("period_s", "ripple"), [(6, 6), (10, 4), (10, 8), (15, 6)])
def test_heartbeats_on_a_slow_downstroke(heart_per_min, period_s, ripple):
    time_s = np.arange(0, 12 * period_s + 2, 0.02)
    sunk = np.clip((time_s % period_s - 2) / (period_s - 3), 0, None)
    beats = ripple * np.sin(2 * np.pi * heart_per_min / 60 * time_s) * (sunk > 0)
    co2 = np.where(sunk < 1, np.maximum(38 - 34 * sunk + beats, 0), 0)
    found = annotate(Capnogram(co2, 50, unit="mmHg"), delay_s=0)
    assert_allclose(found.peak_s, period_s * np.arange(1, 13), atol=0.3)
