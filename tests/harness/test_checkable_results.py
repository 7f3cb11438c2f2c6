"""What a user needs to check a score: the events, the true rates, and the labelled candidates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet.harness.folds import make_folds

QUIET = {"jobs": 1, "progress": False}
MODELS = {
    "forest": {"trees": 10},
    "unet": {"min_steps": 30, "epochs": 1, "width": 4, "batch_size": 4, "learning_rate": 0.03},
    "lowpass": None,
    "fixed": {"detector": "shipped-unet"},
}
pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


@pytest.fixture(scope="module")
def cases():
    one_each = {case.patient: case for case in vdnet.simulated_cases(6, seed=4)}
    return [replace(case, end_s=150) for case in one_each.values()]


@pytest.fixture(scope="module")
def run(cases, tmp_path_factory):
    out, settings = tmp_path_factory.mktemp("events") / "run", {"rate_feedback": False}
    return vdnet.benchmark(cases, models=MODELS, folds=2, out=out, settings=settings, **QUIET)


def thirty_to_two(fs=50):
    """Two breaths, 2.5 s apart, in every 20 s: six a minute."""
    peak_s = np.sort(np.r_[np.arange(8, 300, 20), np.arange(10.5, 300, 20)])
    time_s = np.arange(300 * fs) / fs
    signal = np.exp(-(((time_s[:, None] - peak_s) / 0.6) ** 2)).sum(axis=1)
    signal += np.random.default_rng(0).normal(0, 0.005, len(signal))
    return vdnet.Case("a", vdnet.Recording(signal, fs, unit="ohm"), vdnet.Reference(peak_s))


def test_the_events_give_every_count_of_every_kind_of_model(run):
    events = pd.read_csv(run.out / "tables" / "events.csv")
    assert list(events) == ["model", "repeat", "patient", "recording", "time_s", "outcome"]
    patients = pd.read_csv(run.out / "patients.csv", index_col=["model", "repeat", "patient"])
    counted = events.value_counts([*patients.index.names, "outcome"]).unstack(fill_value=0)
    counted = counted.reindex(index=patients.index, columns=patients.columns, fill_value=0)
    assert (counted == patients).all(axis=None) and patients.sum().all()
    assert set(events["model"]) == set(MODELS)


def test_an_event_is_at_the_time_of_its_detection_or_of_the_missed_breath(run, cases):
    events = pd.read_csv(run.out / "tables" / "events.csv").query("model == 'forest'")
    accepted = run.predictions.query("model == 'forest' and accepted")
    np.testing.assert_allclose(events.query("outcome != 'fn'")["time_s"], accepted["peak_s"])
    true_s = {case.patient: case.reference.peak_s for case in cases}
    missed = events.query("outcome == 'fn'")
    assert len(missed)
    for row in missed.itertuples():
        assert np.isclose(true_s[row.patient], row.time_s).any()


def test_the_trade_between_se_and_ppv_passes_through_a_rule_and_ends_at_all_candidates(run):
    trade = pd.read_csv(run.out / "tables" / "tradeoff.csv", index_col=["model", "threshold"])
    np.testing.assert_allclose(
        trade.loc["lowpass"] - run.to_frame().loc["lowpass", :"ppv"], 0, atol=1e-9
    )
    assert trade.se["forest", 0] == pytest.approx(run.summary["candidates"]["se"])
    assert trade.se["forest"].is_monotonic_decreasing


def test_the_true_rate_is_a_count_and_only_the_paper_scores_the_median():
    cases = [thirty_to_two(), replace(thirty_to_two(fs=40), patient="b", end_s=200)]

    def tables(rate):
        settings = {"rate": rate}
        return vdnet.benchmark(
            cases, models=["lowpass"], folds=2, settings=settings, **QUIET
        )._tables

    counted, median = tables("count"), tables("median")
    assert set(counted.rates["reference_per_min"]) == {6}
    assert counted.rates["rate_per_min"].between(5, 7).all()
    assert counted.episodes["reference_per_min"].tolist() == [6, 6]
    assert median.rates["reference_per_min"].max() == pytest.approx(24)
    assert median.rates["rate_per_min"].max() == pytest.approx(24, abs=1)


def test_the_scored_rates_are_those_of_a_monitor():
    case = thirty_to_two()
    readings = vdnet.RateMonitor(50, unit="ohm").push(case.recording.impedance)
    scored = vdnet.evaluate([case], **QUIET)._tables.rates
    assert scored["time_s"].tolist() == [reading.time_s for reading in readings]
    np.testing.assert_allclose(scored["rate_per_min"], [each.rate_per_min for each in readings])


@pytest.mark.parametrize("model", ["shipped", "shipped-unet"])
def test_a_live_evaluation_scores_the_breaths_of_a_monitor(model, tmp_path):
    whole = thirty_to_two()
    recording = replace(whole.recording, impedance=whole.recording.impedance[: round(68.3 * 50)])
    case = vdnet.Case("a", recording, vdnet.Reference(whole.reference.peak_s[:7]), start_s=20)
    reported = vdnet.BreathMonitor(50, model, unit="ohm").push(recording.impedance)
    reported = [breath for breath in reported if breath.peak_s > 20]
    result = vdnet.evaluate([case], model, live=True, out=tmp_path / "live", **QUIET)
    events = pd.read_csv(result.out / "tables" / "events.csv")
    assert events["outcome"].tolist() == ["tp"] * 4 + ["fn"]  # The last is too late to report.
    np.testing.assert_allclose(events["time_s"][:4], [each.peak_s for each in reported])
    delay_s = [each.reported_s - each.peak_s for each in reported]
    np.testing.assert_allclose(events["delay_s"], [*delay_s, np.nan], atol=1e-3)


def test_breaths_that_nobody_labelled_are_told_from_those_in_unusable_signal():
    case = thirty_to_two()
    samples = case.recording.impedance.copy()
    samples[: 20 * 50] = np.nan
    reference = replace(case.reference, unscored_s=np.array([[100.0, 140.0]]))
    case = vdnet.Case("a", replace(case.recording, impedance=samples), reference)
    data = vdnet.evaluate([case], **QUIET).summary["data"]
    assert (data["unscored_ventilations"], data["unlabelled_ventilations"]) == (6, 4)


def test_the_loaded_examples_are_the_candidates_that_a_benchmark_scores(run, cases):
    inputs = {"features": vdnet.Features(), "window": vdnet.Window()}
    loaded = vdnet.load_examples(cases, inputs, **QUIET)
    scored = run.predictions.query("model == 'forest'").sort_values(["interval", "peak_s"])
    assert loaded.candidates["peak_s"].tolist() == scored["peak_s"].tolist()
    assert loaded.candidates["patient"].tolist() == scored["patient"].tolist()
    assert loaded.labels.tolist() == scored["label"].tolist()
    assert [len(rows) for rows in loaded.inputs.values()] == [len(scored)] * 2
    np.testing.assert_allclose(np.bincount(loaded.patients, loaded.weights), len(scored) / 6)
    with pytest.raises(vdnet.VdnetError, match="inputs takes a dictionary"):
        vdnet.load_examples(cases, [vdnet.Features()])


@pytest.mark.parametrize(
    "breaths", [[80] * 15 + [0] * 10, [5000] + [10] * 24, [*range(60, 75), *[1] * 10]]
)
@pytest.mark.parametrize("seed", range(5))
def test_folds_differ_by_at_most_two_patients(breaths, seed):
    folds = make_folds(dict(enumerate(breaths)), 5, seed)
    assert np.ptp([len(fold) for fold in folds]) <= 2
    assert np.ptp([sum(breaths[patient] == 0 for patient in fold) for fold in folds]) == 0
