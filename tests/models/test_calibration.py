import numpy as np
import pytest
from scipy.special import expit

from vdnet.models.calibration import Platt, choose_threshold
from vdnet.models.protocol import Examples


def test_calibration_recovers_a_known_distortion():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, 20_000)
    labels = rng.random(len(logits)) < expit(0.5 * logits - 1)
    platt = Platt.fit(expit(logits), Examples.by_patient({}, labels, np.arange(len(labels)) % 50))
    assert (platt.slope, platt.offset) == pytest.approx((0.5, -1), abs=0.05)


def test_the_threshold_leaves_one_half_only_for_a_reason():
    labels = np.arange(400) % 3 == 0
    validation = Examples.by_patient({}, labels, np.arange(400) % 10)
    assert choose_threshold(np.where(labels, 0.95, 0.05), validation) == 0.5
    assert choose_threshold(np.where(labels, 0.32, 0.05), validation) == 0.3


@pytest.mark.parametrize("patients", [1, 10])
def test_one_validation_patient_moves_no_decision(patients):
    labels, patient = np.arange(400) % 3 == 0, np.arange(400) % patients
    scores = np.where(labels, np.where(patient == 0, 0.32, 0.95), 0.05)
    validation = Examples.by_patient({}, labels, patient)
    assert choose_threshold(scores, validation) == pytest.approx(0.5, abs=1e-3)
    assert (Platt.fit(scores, validation).offset == 0) == (patients == 1)
