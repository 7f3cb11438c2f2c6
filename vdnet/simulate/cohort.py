"""Simulated cohorts as datasets. A patient depends on the seed and its own number alone."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, sosfiltfilt

from vdnet.dataset import ORIGIN_COLUMN, Case, Dataset, Source
from vdnet.errors import VdnetError
from vdnet.recording import Recording, Reference, inside
from vdnet.settings import unknown
from vdnet.simulate import scenes
from vdnet.simulate.capnogram import simulate_capnogram
from vdnet.simulate.compressions import TECHNIQUES
from vdnet.simulate.device import resample
from vdnet.simulate.noise import FS_HZ

CO2_DECIMATION = 5
_MARK_ERROR_S = 0.08
"""How far a reference taken from a capnogram sits from the true onsets."""


def simulated_cohort(name: str, patients: int, seed: int, *, co2: bool = False) -> Dataset:
    """`patients` patients of the cohort `name`; the impedance is the same with or without CO2."""
    if name not in scenes.COHORTS:
        raise VdnetError(unknown("cohort", name, list(scenes.COHORTS)))
    names = [f"sim{number:04d}" for number in range(1, patients + 1)]
    sources = tuple(
        Source((patient,), partial(_patient, name, patient, (seed, number), co2))
        for number, patient in enumerate(names)
    )
    return Dataset(f"simulated '{name}' cohort", sources, simulated=True)


def _patient(cohort: str, patient: str, key: tuple[int, int], co2: bool) -> list[Case]:
    rng, co2_rng = np.random.default_rng(key).spawn(2)
    cases = []
    for number, scene in enumerate(scenes.COHORTS[cohort](rng), start=1):
        impedance, compressions_s = scenes.draw(rng, scene)
        onsets_s = np.array([(b.onset_s, b.expiration_s) for b in scene.breaths]).reshape(-1, 2)
        onsets_s = onsets_s[np.argsort(onsets_s[:, 0])]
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
        marks_s = np.round(onsets_s + rng.normal(0, _MARK_ERROR_S, (len(onsets_s), 1)), 3)
        recording = Recording(
            impedance, scene.device.fs, name=f"{patient}-{number}", unit="ohm", capnogram=capnogram
        )
        groups = {ORIGIN_COLUMN: f"simulated '{cohort}' cohort", **scene.groups}
        reference = Reference(marks_s[:, 1], marks_s[:, 0])
        cases.append(
            Case(patient, recording, reference, groups=groups, compressions_s=compressions_s)
        )
    return cases


def with_compressions(dataset: Dataset, seed: int) -> Dataset:
    """The same patients and references, with simulated compressions and motion added."""
    origin = f"simulated compressions added to {dataset.description}"
    sources = tuple(
        Source(source.patients, partial(_overlay, source, origin, (seed, number)))
        for number, source in enumerate(dataset.sources)
    )
    return Dataset(origin, sources, simulated=True, credit=dataset.credit)


def _overlay(source: Source, origin: str, key: tuple[int, int]) -> list[Case]:
    rng = np.random.default_rng(key)
    return [_overlay_case(rng, case, origin) for case in source.load()]


def _overlay_case(rng: Generator, case: Case, origin: str) -> Case:
    recording = case.recording
    known = recording.impedance[np.isfinite(recording.impedance)]
    if len(known) < 10 * recording.fs:
        raise VdnetError(f"{recording.name} has under 10 s of signal to add compressions to.")
    band = butter(2, [0.05, 1.0], "bandpass", fs=recording.fs, output="sos")
    breath = float(np.ptp(np.percentile(sosfiltfilt(band, known), [3, 97])))
    technique = str(rng.choice(list(TECHNIQUES)))
    bout = scenes.any_bout(rng, technique, 0, recording.duration_s, by_30=rng.random() < 0.35)
    still = np.zeros(int((recording.duration_s + 1) * FS_HZ))
    added, compressions_s = scenes.disturbances(rng, scenes.any_body(rng, breath), [bout], still)
    impedance = recording.impedance + resample(added, recording.fs)[: len(recording.impedance)]
    # Time without a reference is blanked, so that it stays unscored without the capnogram.
    times_s = recording.start_s + np.arange(len(impedance)) / recording.fs
    impedance[inside(times_s, case.reference.unscored_s)] = np.nan
    return replace(
        case,
        recording=replace(recording, impedance=impedance, capnogram=None),
        groups={**case.groups, ORIGIN_COLUMN: origin, "technique": technique},
        compressions_s=compressions_s + recording.start_s,
    )
