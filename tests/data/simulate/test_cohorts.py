import numpy as np
import pytest

from vdnet.data.datasets.opening import open_dataset
from vdnet.data.simulate.cohorts import (
    mixed_patient,
    paper_patient,
    simulated_cohort,
    varied_patient,
)


def test_the_paper_cohort_has_the_published_statistics():
    patients = [paper_patient(np.random.default_rng(n)) for n in range(423)]
    minutes = np.array([sum(scene.duration_s for scene in p) / 60 for p in patients])
    breaths = np.array([sum(len(scene.breaths) for scene in p) for p in patients])
    quartiles = [25, 50, 75]
    assert np.percentile(minutes, quartiles) == pytest.approx([8, 13, 19], rel=0.15)
    assert np.percentile(breaths, quartiles) == pytest.approx([43, 72, 108], rel=0.2)
    assert np.percentile(breaths / minutes, quartiles) == pytest.approx([4.5, 6, 8], rel=0.12)
    assert sum(map(len, patients)) == pytest.approx(761, rel=0.1)


def test_the_mixed_cohort_has_everything():
    scenes = [scene for n in range(200) for scene in mixed_patient(np.random.default_rng(n))]
    rates = [60 / np.diff(series).mean() for s in scenes for b in s.bouts for series in b.series]
    intervals_s = np.concatenate([np.diff([b.onset_s for b in s.breaths]) for s in scenes])
    assert {scene.groups["technique"] for scene in scenes} == {"manual", "piston", "band"}
    assert min(rates) < 70 and max(rates) > 140
    assert intervals_s.min() < 1.8 and intervals_s.max() > 120
    assert any(not scene.breaths and not scene.bouts for scene in scenes)


def test_a_patient_depends_on_the_seed_and_not_on_the_cohort_size_or_co2():
    def first(patients, seed, co2=False):
        return next(simulated_cohort("mixed", patients, seed, co2=co2).cases()).recording.impedance

    assert np.array_equal(first(1, 0), first(5, 0, co2=True))
    assert not np.array_equal(first(1, 0)[:100], first(1, 1)[:100])


def test_the_folder_reads_back_as_what_was_simulated(cli, tmp_path):
    assert cli("simulate", "--patients", 2, "--seed", 4, "--out", tmp_path / "d").status == 0
    dataset = open_dataset(tmp_path / "d")
    assert dataset.simulated and len(dataset.patients) == 2
    for read, made in zip(dataset.cases(), simulated_cohort("mixed", 2, 4).cases(), strict=True):
        samples = read.recording.impedance
        np.testing.assert_allclose(samples, made.recording.impedance[: len(samples)], atol=5e-4)
        np.testing.assert_allclose(read.reference.peak_s, made.reference.peak_s)
        assert read.recording.capnogram.unit == "mmHg"
    again = cli("simulate", "--patients", 2, "--out", tmp_path / "d")
    assert again.status == 2 and "--overwrite" in again.err


def test_onto_keeps_patients_and_references(cli, real_data, tmp_path):
    real = open_dataset(real_data / "bidmc")
    assert cli("simulate", "--onto", real_data / "bidmc", "--out", tmp_path / "d").status == 0
    noisy = open_dataset(tmp_path / "d")
    assert noisy.simulated and noisy.patients == real.patients and noisy.credit == real.credit
    before, after = next(real.cases()), next(noisy.cases())
    np.testing.assert_allclose(after.reference.peak_s, before.reference.peak_s, atol=1e-3)
    assert after.recording.impedance.std() > 1.1 * before.recording.impedance.std()


def test_the_varied_cohort_has_what_the_guidelines_lack():
    scenes = [scene for n in range(100) for scene in varied_patient(np.random.default_rng(n))]
    onsets_s = [[b.onset_s for b in s.breaths] for s in scenes if len(s.breaths) > 2]
    rates = [60 / np.median(np.diff(each)) for each in onsets_s]
    assert min(rates) < 2 and max(rates) > 55
    assert {"spontaneous", "gasps"} < {scene.groups["ventilation"] for scene in scenes}
    assert any(scene.body.shocks for scene in scenes)
    assert any(scene.body.pulse and not scene.breaths for scene in scenes)
    for case in simulated_cohort("varied", 4, 0, co2=True).cases():
        assert np.isfinite(case.recording.impedance).all()
