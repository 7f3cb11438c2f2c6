"""A network that reads the whole signal goes through every job that a classifier does."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet.harness import fitting

SMALL = {"min_steps": 100, "epochs": 1, "width": 8, "batch_size": 4, "learning_rate": 0.03}
QUIET = {"jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


@pytest.fixture(scope="module")
def cases():
    one_each = {case.patient: case for case in vdnet.simulated_cases(6, cohort="paper", seed=3)}
    return [replace(case, end_s=180) for case in one_each.values()]


@pytest.fixture(scope="module")
def run(cases, tmp_path_factory):
    models = {"unet": SMALL, "lowpass": None}
    out = tmp_path_factory.mktemp("unet") / "run"
    return vdnet.benchmark(cases, models=models, folds=2, out=out, **QUIET)


def test_it_is_scored_on_the_same_breaths_as_the_others_and_live(run):
    counts = pd.read_csv(run.out / "patients.csv")
    breaths = counts.assign(breaths=counts.tp + counts.fn).groupby(["patient", "model"]).breaths
    assert (breaths.sum().unstack().nunique(axis=1) == 1).all()
    unet = run.summary["models"]["unet"]
    assert unet["f1"] > 0.8 and unet["train_s"] > 0 and unet["rate_feedback"]


def test_a_second_run_reuses_its_folds(run, cases):
    models = {"unet": SMALL, "lowpass": None}
    again = vdnet.benchmark(cases, models=models, folds=2, out=run.out, **QUIET)
    assert again.summary["reused_folds"] == 4
    pd.testing.assert_frame_equal(again.predictions, run.predictions)


def test_the_exported_file_finds_what_the_trained_network_finds(run, cases, tmp_path):
    trained = vdnet.export(run, model="unet", out=tmp_path / "unet.onnx", **QUIET)
    found = vdnet.detect(cases[0].recording, tmp_path / "unet.onnx")
    assert len(found) > 10
    np.testing.assert_allclose(found.peak_s, trained.detect(cases[0].recording).peak_s, atol=0.01)
    assert (found.start_s <= found.peak_s).all() and (found.peak_s <= found.end_s).all()


def test_only_training_patients_reach_a_fit_or_its_threshold(cases, monkeypatch):
    seen = []

    def spy(function, *arguments):
        seen.append({case.patient for case in arguments[-1]})
        return function(*arguments)

    for name in ("labelled_signals", "labelled_scores"):
        monkeypatch.setattr(fitting, name, partial(spy, getattr(fitting, name)))
    models, settings = {"unet": SMALL | {"min_steps": 2}}, {"rate_feedback": False}
    result = vdnet.benchmark(cases, models=models, folds=2, settings=settings, **QUIET)
    tested = result.predictions.groupby("fold")["patient"].agg(set)
    for fold, (train, validation, threshold) in enumerate([seen[:3], seen[3:]]):
        assert validation == threshold and not train & validation
        assert not (train | validation) & tested[fold]


def test_fine_tuning_starts_from_the_shipped_weights(cases):
    model = {"unet": {"init": "shipped-unet", "learning_rate": 1e-9, "min_steps": 2, "epochs": 0.1}}
    tuned = vdnet.train(cases[:3], model=model, **QUIET)
    before, after = (vdnet.detect(cases[4].recording, d) for d in ("shipped-unet", tuned))
    np.testing.assert_allclose(after.candidates.peak_s, before.candidates.peak_s, atol=0.01)
    assert tuned.provenance["started_from"]["model"] == "unet"


def test_a_search_chooses_the_setting_that_learns(cases):
    search = {"trials": 2, "folds": 2, "learning_rate": [1e-9, 0.03]}
    entry = {key: value for key, value in SMALL.items() if key != "learning_rate"}
    model = {"unet": entry | {"min_steps": 40, "search": search}}
    chosen = vdnet.train(cases[:4], model=model, **QUIET).provenance["search"]["chosen"]
    assert chosen == {"learning_rate": 0.03}


def test_the_shipped_one_gives_live_rates_a_review_and_a_stress_test(cases, make_signal):
    samples = np.r_[make_signal(120, compressions=3), make_signal(120, breaths=0, compressions=3)]
    readings = vdnet.RateMonitor(125, "shipped-unet", unit="ohm").push(samples)
    assert readings[0].rate_per_min == pytest.approx(10, abs=0.2)
    assert readings[-1].rate_per_min == 0
    review = vdnet.review(vdnet.Recording(samples, 125), model="shipped-unet")
    assert len(review.ventilations) == 20
    stressed = vdnet.stress(cases[:1], "shipped-unet", perturb="noise=0.1", **QUIET).to_frame()
    assert stressed.query("model != 'lowpass'")["f1"].min() > 0.8
