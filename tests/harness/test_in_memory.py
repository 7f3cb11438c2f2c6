"""Lists of cases as data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vdnet
from vdnet import Recording, Reference, VdnetError, VdnetWarning
from vdnet.data.datasets.in_memory import dataset_from_cases

QUICK = {"folds": 2, "jobs": 1, "progress": False, "settings": {"rate_feedback": False}}
FOREST = {"forest": {"trees": 5}}
FLAT = Recording(np.zeros(2500), 25)


@pytest.fixture(scope="module")
def cases():
    one_each = {case.patient: case for case in vdnet.simulated_cases(3, cohort="paper", seed=3)}
    return [replace(case, end_s=90) for case in one_each.values()]


def test_simulated_cases_are_the_configs_cohort():
    cohort = {"cohort": {"name": "paper", "patients": 2}, "rate_feedback": False}
    how = QUICK | {"models": ["lowpass"], "seed": 3, "settings": cohort}
    listed = vdnet.benchmark(vdnet.simulated_cases(2, cohort="paper", seed=3), **how)
    assert listed.summary["simulated"]
    pd.testing.assert_frame_equal(listed.predictions, vdnet.benchmark(**how).predictions)


def test_a_result_exports_in_its_process_and_elsewhere_with_its_cases(cases, tmp_path, monkeypatch):
    monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)
    result = vdnet.benchmark(cases, models=FOREST, **QUICK)
    f1 = round(result.summary["models"]["forest"]["f1"], 4)
    run = vdnet.benchmark(iter(cases), models=FOREST, out=tmp_path / "run", **QUICK).out
    for given in (result, run):
        card = vdnet.export(given).provenance["cross_validation"]
        assert card["f1"] == f1 and "unverified" not in card
    monkeypatch.setattr("vdnet.harness.export._latest", [])  # As in another process.
    monkeypatch.setattr("vdnet.harness.export._runs", {})
    with pytest.raises(VdnetError, match="data=cases"):
        vdnet.export(run)
    with pytest.raises(VdnetError, match="data has changed"):
        vdnet.export(run, data=cases[1:])
    assert vdnet.export(run, data=cases).provenance["cross_validation"]["f1"] == f1


def test_every_job_takes_cases(cases):
    detector = vdnet.train(cases[:2], model=FOREST, jobs=1)
    assert vdnet.evaluate(cases[2:], detector, jobs=1).to_frame()["f1"].item() > 0.5
    assert vdnet.stress(cases[2:], detector, perturb="noise=0.1").summary["data"]["patients"] == 1
    few = QUICK | {"settings": {"models.forest.trees": 2}}
    assert len(vdnet.select_features(cases, **few).scores) == 14
    tested = vdnet.benchmark(cases[:2], test=cases[2:], models=["lowpass"], **QUICK)
    assert tested.summary["external"]["patients"] == 1


def test_a_hand_built_reference_is_put_in_order():
    reference = Reference(
        [9, 3, 3], pd.Series([8, 2, 2]), [(50, 60), (40, 55)], expired_ml=[1, 2, 2]
    )
    with pytest.warns(VdnetWarning, match="listed twice"):
        (case,) = dataset_from_cases([vdnet.Case(7, FLAT, reference, groups={"site": 1})]).cases()
    assert (case.patient, case.groups) == ("7", {"site": "1"})
    columns = {name: values.tolist() for name, values in case.reference.columns().items()}
    assert columns == {"inspiration_s": [2, 8], "peak_s": [3, 9], "expired_ml": [2, 1]}
    assert case.reference.unscored_s.tolist() == [[40, 60]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patient": None}, "name or a whole number"),
        ({"recording": np.zeros(9)}, r"vdnet\.Recording\(impedance, fs\)"),
        ({"reference": [3, 9]}, r"vdnet\.Reference\(peak_s\)"),
        ({"reference": Reference([3, np.nan])}, "missing or infinite"),
        ({"reference": Reference([750, 2000])}, "not in samples"),
        ({"reference": Reference([3, 9], [2])}, "1 values for 2 breaths"),
        ({"reference": Reference([2, 8], [3, 9])}, "inspiration before its peak"),
        ({"reference": Reference([3], None, [9, 5])}, "pairs"),
        ({"start_s": 200}, "nothing to score"),
        ({"end_s": "60"}, "seconds or None"),
    ],
)
def test_a_bad_case_is_explained(changes, message):
    with pytest.raises(VdnetError, match=f"Case 0 .*{message}"):
        dataset_from_cases([replace(vdnet.Case("a", FLAT, Reference([3])), **changes)])


def test_bad_lists_are_explained():
    case = vdnet.Case("a", FLAT, Reference([3]))
    bad = ([], "empty"), (case, "list of"), (["a.csv"], "of type str"), ([case] * 2, "same time")
    for data, message in bad:
        with pytest.raises(VdnetError, match=message):
            vdnet.train(data, model="forest")
    with pytest.raises(VdnetError, match="how to read files"):
        vdnet.train([case], model="forest", invert=True)
