"""Simulated cohorts as datasets. A patient depends only on the seed and the patient's number."""

from functools import partial
from numbers import Integral

import numpy as np

from vdnet.dataset import ORIGIN_COLUMN, Case, Dataset, Source
from vdnet.errors import VdnetError
from vdnet.recording import Recording, Reference
from vdnet.settings import unknown_name_message
from vdnet.simulate import scenes
from vdnet.simulate.capnogram import simulate_capnogram
from vdnet.simulate.mixed import apnoea_patient, mixed_patient
from vdnet.simulate.paper import paper_patient
from vdnet.simulate.varied import varied_patient

COHORTS = {
    "paper": paper_patient,
    "mixed": mixed_patient,
    "varied": varied_patient,
    "apnoea": apnoea_patient,
}
CO2_DECIMATION = 5
_MARK_ERROR_S = 0.08
"""How far a reference taken from a capnogram sits from the true onsets."""


def simulated_cohort(name: str, patients: int, seed: int, *, co2: bool = False) -> Dataset:
    """Return a dataset whose patients are simulated as they are loaded.

    Args:
        name: One of `COHORTS`.
        patients: How many patients.
        seed: The same seed gives the same patients.
        co2: Whether to add a capnogram. The impedance is the same either way.
    """
    if name not in COHORTS:
        raise VdnetError(unknown_name_message("cohort", name, list(COHORTS)))
    names = [f"sim{number:04d}" for number in range(1, patients + 1)]
    sources = tuple(
        Source((patient,), partial(_simulate_patient, name, patient, (seed, number), co2))
        for number, patient in enumerate(names)
    )
    return Dataset(f"simulated '{name}' cohort", sources, simulated=True)


def simulated_cases(patients: int, *, cohort: str = "mixed", seed: int = 0) -> list[Case]:
    """Simulate patients in memory, as data for `benchmark`, `evaluate`, `train` or `stress`.

    Args:
        patients: How many patients. One can have several recordings, and so several cases.
        cohort: "mixed", "paper", "varied" or "apnoea".
        seed: The same seed gives the same patients.
    """
    for name, value, least in (("patients", patients, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise VdnetError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return list(simulated_cohort(cohort, patients, seed).cases())


def _simulate_patient(
    cohort: str, patient: str, seed_key: tuple[int, int], co2: bool
) -> list[Case]:
    rng, co2_rng = np.random.default_rng(seed_key).spawn(2)
    cases = []
    for number, scene in enumerate(COHORTS[cohort](rng), start=1):
        impedance, compressions_s = scenes.render(rng, scene)
        onsets_s = np.array([(b.onset_s, b.expiration_s) for b in scene.breaths]).reshape(-1, 2)
        onsets_s = onsets_s[np.argsort(onsets_s[:, 0])]  # Inspiration, then expiration.
        capnogram = None
        if co2:
            capnogram = simulate_capnogram(
                onsets_s[:, 0],
                onsets_s[:, 1],
                compressions_s,
                scene.duration_s,
                co2_rng,
                fs=scene.device.fs / CO2_DECIMATION,
                delay_s=co2_rng.normal(3.3, 0.3),
                oscillation=co2_rng.choice([0.0, co2_rng.uniform(0.1, 0.8)]),
            )
        marked_s = np.round(onsets_s + rng.normal(0, _MARK_ERROR_S, (len(onsets_s), 1)), 3)
        recording = Recording(
            impedance, scene.device.fs, name=f"{patient}-{number}", unit="ohm", capnogram=capnogram
        )
        groups = {ORIGIN_COLUMN: f"simulated '{cohort}' cohort", **scene.groups}
        reference = Reference(marked_s[:, 1], marked_s[:, 0])
        cases.append(
            Case(patient, recording, reference, groups=groups, compressions_s=compressions_s)
        )
    return cases
