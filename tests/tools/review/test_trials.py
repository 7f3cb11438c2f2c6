"""The trials' figures for constructed cases, against values worked out on paper."""

from dataclasses import replace

import numpy as np
import pytest

import vdnet
from vdnet.recording import no_spans
from vdnet.tools.review.trials import measure_inflations, wang_figures

FS = 100
# The (ohms, seconds) of the breaths in each of eight pauses.
GOOD, SHALLOW, BRIEF = (0.6, 1.6), (0.4, 1.6), (1.0, 0.7)
PAUSES = [[GOOD, GOOD], [GOOD], [SHALLOW, SHALLOW], [], [BRIEF], [SHALLOW, GOOD], [SHALLOW], []]
AIRWAY_S = 180.0
# Then a minute at 10 a minute, one at 20, one at 3, and one at 12.
LATER_S = AIRWAY_S + np.r_[3:60:6, 61.5:120:3, 125:180:20, 182.5:240:5]


def bump(time_s, peak_s, seconds):
    return np.cos(np.pi * np.clip((time_s - peak_s) / seconds, -0.5, 0.5)) ** 2


@pytest.fixture(scope="module")
def case():
    """Nine series of 30 at 120 a minute, one every 20 s from 1 s; no pause after the airway."""
    time_s = np.arange(420 * FS) / FS
    pushes_s = np.r_[(1 + 20 * np.arange(9)[:, None] + np.arange(30) / 2).ravel(), 192:420:0.5]
    breaths = [
        (17.1 + 20 * number + 2.2 * place, *breath)
        for number, pause in enumerate(PAUSES)
        for place, breath in enumerate(pause)
    ] + [(peak_s, 1.0, 2.0) for peak_s in LATER_S]
    ohm = 90 + np.random.default_rng(0).normal(0, 0.01, len(time_s))
    ohm += 2 * bump(
        time_s, pushes_s[np.searchsorted(pushes_s, time_s - 0.25).clip(max=len(pushes_s) - 1)], 0.5
    )
    ohm += sum(size * bump(time_s, peak_s, seconds) for peak_s, size, seconds in breaths)
    return vdnet.Recording(ohm, FS, unit="ohm"), vdnet.Reference(np.array(breaths)[:, 0])


def figures(recording, reference, prefix, **options):
    summary = vdnet.review(recording, reference=reference, **options).summary()
    return {k.removeprefix(prefix): v for k, v in summary.items() if k.startswith(prefix)}


def test_idris(case):
    assert figures(*case, "idris_", airway_s=AIRWAY_S) == {
        "30_2_s": pytest.approx(9 * 14.5 + 8 * 5.5, abs=0.1),
        "eligible": True,
        "threshold_ohm": 0.5,
        "pauses": 8,
        "judged_pauses": 8,
        "ventilated_pauses": 3,
        "ventilations": 4,
        "ventilated_fraction": 3 / 8,
        "half_ventilated": False,
    }


def test_ohms_are_not_asked_of_a_signal_that_has_none(case):
    counts = replace(case[0], impedance=case[0].impedance / 100, unit="")
    found = figures(counts, case[1], "idris_", airway_s=AIRWAY_S)
    assert (found["threshold_ohm"], found["ventilated_pauses"], found["ventilations"]) == (
        None,
        5,
        8,
    )
    assert found["half_ventilated"] is True


def test_no_outcome_from_too_little_30_2_or_from_pauses_that_could_turn_it(case):
    short = figures(*case, "idris_", end_s=100)
    assert (short["pauses"], short["eligible"], short["half_ventilated"]) == (4, False, None)
    unsure = replace(case[1], unscored_s=np.array([[76.0, 80]]))
    found = figures(case[0], unsure, "idris_", airway_s=AIRWAY_S)
    assert (found["judged_pauses"], found["half_ventilated"]) == (7, None)


def test_wang(case):
    """At 20 a minute each epoch holds 3 or 4 breaths; at 3 a minute every other one holds none."""
    assert figures(*case, "wang_", airway_s=AIRWAY_S) == {
        "epochs": 24,
        "unknown_epochs": 0,
        "eligible": True,
        "rate_per_min": (10 + 20 + 3 + 12) / 4,
        "hypoventilation_min": 0.5,
        "hypoventilation_fraction": 3 / 24,
        "hyperventilation_min": 1,
        "hyperventilation_fraction": 6 / 24,
    }


def test_no_epoch_no_figure():
    found = wang_figures(np.empty(0), 0, (0, 25), np.array([[9.0, 11]]), no_spans())
    assert (found["wang_unknown_epochs"], found["wang_hypoventilation_min"]) == (2, None)


@pytest.mark.parametrize("fs", [10, 61.038, 250])
@pytest.mark.parametrize("seconds", [1.3, 2.5])
def test_a_breath_is_measured_in_the_impedance_itself(fs, seconds):
    ohm = 70 + 0.52 * bump(np.arange(0, 8, 1 / fs), 4, seconds)
    (height,), (length_s,) = measure_inflations(vdnet.Recording(ohm, fs), (1, 7), np.array([4.3]))
    assert (height, length_s) == (pytest.approx(0.52, abs=0.015), pytest.approx(seconds, rel=0.16))
