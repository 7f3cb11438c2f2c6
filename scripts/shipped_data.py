"""What the shipped detectors learn from, and the real recordings that are kept from them."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from training_cases import change_speed, smooth_case, with_apnoea

from vdnet.data.datasets.opening import open_dataset
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ, coloured, log_uniform
from vdnet.dataset import Case, Dataset, Source
from vdnet.recording import Recording, Reference
from vdnet.tools.stress.overlay import with_compressions
from vdnet.tools.stress.perturbations import add_compressions, perturb

DATA = Path(os.environ.get("VDNET_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SEED = 2020
"""No benchmark in the docs uses this seed or those after it, so their patients are new."""
GROUPS = 120
"""Of simulated patients. A group weighs as much as one real patient."""
COHORT_DRAWS = {"mixed": 8, "apnoea": 7, "varied": 10}
DISTURBED_MIXED_DRAWS = 2
SMOOTH_DRAWS = 13
NOISE_DRAWS = 10
OVERLAID_COPIES = 2
DISTURBED_COPIES = 30
SEVERITIES = {
    "breathing-rate": (0.3, 1.5, 62),
    "compression-rate": (0.12, 55, 180),
    "compression-unevenness": (0.3, 0.05, 0.6),
    "movement": (0.5, 2, 40),
    "noise": (0.25, 0.02, 1.5),
    "pulse": (0.15, 0.1, 2),
    "gain-steps": (0.1, 1.5, 8),
    "lost-samples": (0.08, 0.01, 0.2),
}
"""For each kind: the share of disturbed recordings that get it, and the range of its severity."""
HALF_OF_BIDMC = (1, 2, 4, 6, 11, 12, 14, 16, 18, 20, 25, 27, *range(30, 37, 2), *range(40, 53, 2))
"""One record each of 23 of the 46 patients, who are left out for figures on unseen patients."""

Change = Callable[[Generator, Case], Case]


def icu_files(*, training: bool) -> list[Path]:
    """The bedside records that lend their artefacts to training, or those that are kept from it.

    Neighbouring records can be one person, so they are split by hundreds. Three people have
    compressions: a145l, with its twin v143l, is kept for checks, and the other two train.
    """

    def trains(name: str) -> bool:
        return name[1] in "13578" and name not in ("a145l", "v143l")

    return [path for path in sorted((DATA / "icu").glob("*.hea")) if trains(path.stem) == training]


def split_bidmc(records: Collection[int]) -> tuple[Dataset, Dataset]:
    """BIDMC without the patients of the numbered records, and those patients."""
    bidmc = open_dataset(DATA / "bidmc")
    named = {bidmc.sources[number - 1].patients for number in records}
    others = tuple(source for source in bidmc.sources if source.patients not in named)
    theirs = tuple(source for source in bidmc.sources if source.patients in named)
    return replace(bidmc, sources=others), replace(bidmc, sources=theirs)


def _severities(rng: Generator) -> dict[str, float]:
    drawn = {
        kind: log_uniform(rng, low, high)
        for kind, (share, low, high) in SEVERITIES.items()
        if rng.random() < share
    }
    if rng.random() < 0.35:
        return {kind: value for kind, value in drawn.items() if not kind.startswith("compression")}
    # The smaller their mean, the larger compressions can be before they hide every breath.
    mean = rng.choice([0.0, log_uniform(rng, 0.02, 1), 1.0], p=[0.35, 0.25, 0.4])
    size = rng.uniform(1, 40) if rng.random() > mean else log_uniform(rng, 1, 40)
    return drawn | {"compression-mean": mean, "compression-size": size}


def _disturb(library: ArtefactLibrary, share: float, rng: Generator, case: Case) -> Case:
    """Draw disturbances for a `share` of recordings; give some of the others light noise."""
    drawn = _severities(rng)
    if rng.random() > share:
        drawn = {"noise": log_uniform(rng, 0.003, 0.2)} if rng.random() < 0.5 else {}
    if case.compressions_s is not None and len(case.compressions_s):
        drawn = {k: v for k, v in drawn.items() if not k.startswith(("compression", "breath"))}
    elif len(case.reference) and rng.random() < 0.35:
        # In a longer one, no breath is near enough to show that the touches are small. They would
        # look like rare breaths, and teach a model to reject those.
        case = with_apnoea(rng, case, rng.uniform(60, 300))
        drawn.pop("breathing-rate", None)
    if case.reference.inspiration_s is not None:
        drawn.pop("breathing-rate", None)  # These were simulated, or slowed, at their rate.
    return perturb(rng, case, drawn, library if rng.random() < 0.5 else None)


def _retime_and_disturb(library: ArtefactLibrary, rng: Generator, case: Case) -> Case:
    """Play a real recording slower, faster or as it is. A small child's pulse is fast as well."""
    tempo = rng.random()
    if tempo < 0.4:
        return _disturb(library, 0.4, rng, change_speed(rng, case, log_uniform(rng, 3, 14)))
    if tempo < 0.65:
        return _disturb(library, 0.4, rng, change_speed(rng, case, rng.uniform(36, 64)))
    return _disturb(library, 1.0, rng, case)


def _changed(source: Source, change: Change, key: tuple[int, int]) -> list[Case]:
    rng = np.random.default_rng(key)
    return [change(rng, case) for case in source.load()]


def _smooth(patient: str, library: ArtefactLibrary, key: tuple[int, int]) -> list[Case]:
    rng = np.random.default_rng(key)
    return [_disturb(library, 0.5, rng, smooth_case(rng, patient, breathing=rng.random() < 0.55))]


def _noise_alone(patient: str, library: ArtefactLibrary, key: tuple[int, int]) -> list[Case]:
    """Five minutes of noise of any colour and with no breath, often under compressions."""
    rng = np.random.default_rng(key)
    low_hz, high_hz = log_uniform(rng, 0.005, 0.1), log_uniform(rng, 1, 25)
    noise = coloured(rng, round(300 * FS_HZ), low_hz, high_hz, slope=max(0, rng.uniform(-0.5, 2)))
    recording = Recording(log_uniform(rng, 0.01, 1) * noise, FS_HZ, name=patient, unit="ohm")
    case = Case(patient, recording, Reference(np.empty(0)))
    if rng.random() < 0.6:
        donors = library if rng.random() < 0.5 else None
        case = add_compressions(rng, case, donors, size=log_uniform(rng, 1, 40))
    return [case]


def training_data(without: Collection[int] = ()) -> Dataset:
    """The shipped detectors' training set. Each recording is made when it is loaded.

    Args:
        without: Numbers of BIDMC records, such as `HALF_OF_BIDMC`. Their patients are left out.
    """
    (bidmc, _), library = split_bidmc(without), ArtefactLibrary.read(icu_files(training=True))
    seeds = iter(range(SEED, SEED + 1000))

    def changed(dataset: Dataset, change: Change) -> list[Source]:
        seed = next(seeds)
        return [
            Source(source.patients, partial(_changed, source, change, (seed, number)))
            for number, source in enumerate(dataset.sources)
        ]

    sources: list[Source] = []
    for cohort, draws in COHORT_DRAWS.items():
        for _ in range(draws):  # Every draw has the same names, which makes the groups.
            sources += simulated_cohort(cohort, GROUPS, next(seeds)).sources
    groups = sorted({source.patients[0] for source in sources})
    for _ in range(DISTURBED_MIXED_DRAWS):
        mixed = simulated_cohort("mixed", GROUPS, next(seeds))
        sources += changed(mixed, partial(_disturb, library, 1.0))
    for _ in range(SMOOTH_DRAWS):
        seed = next(seeds)
        for number, group in enumerate(groups):
            sources.append(Source((group,), partial(_smooth, group, library, (seed, number))))
    sources += bidmc.sources
    for _ in range(OVERLAID_COPIES):
        sources += with_compressions(bidmc, next(seeds)).sources
    for _ in range(DISTURBED_COPIES):
        sources += changed(bidmc, partial(_retime_and_disturb, library))
    for _ in range(NOISE_DRAWS):
        seed = next(seeds)
        for number, group in enumerate(groups):
            sources.append(Source((group,), partial(_noise_alone, group, library, (seed, number))))
    description = (
        f"{GROUPS} groups of simulated patients, each with "
        f"{COHORT_DRAWS['mixed'] + DISTURBED_MIXED_DRAWS} of the 'mixed' cohort, "
        f"{COHORT_DRAWS['varied']} of 'varied', {NOISE_DRAWS} of noise alone, "
        f"{COHORT_DRAWS['apnoea']} in apnoea and "
        f"{SMOOTH_DRAWS} with smooth breaths or drift alone; and {len(bidmc.patients)} real BIDMC "
        "patients (intensive care, no CPR), once as recorded and "
        f"{DISTURBED_COPIES + OVERLAID_COPIES} times at other speeds or with simulated "
        f"disturbances, some of which replay {library}"
    )
    credit = (
        f"{bidmc.credit} Movements and compressions: the training set of the PhysioNet/Computing "
        "in Cardiology Challenge 2015 (Clifford et al.), Open Data Commons Attribution licence."
    )
    return Dataset(description, tuple(sources), simulated=True, credit=credit)
