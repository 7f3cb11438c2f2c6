"""What the shipped detectors learn from, and the real recordings that are kept from them."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import hard_cases
import numpy as np
from numpy.random import Generator
from training_cases import change_speed, smooth_case, with_apnoea

from vdnet.data.datasets.opening import open_dataset
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ, coloured, log_uniform
from vdnet.data.simulate.retiming import breath_size
from vdnet.dataset import Case, Dataset, Source
from vdnet.recording import Floats, Recording, Reference, inside
from vdnet.tools.stress.overlay import with_compressions
from vdnet.tools.stress.perturbations import add_compressions, perturb

DATA = Path(os.environ.get("VDNET_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SEED = 2020
"""No benchmark in the docs uses this seed or those after it, so their patients are new."""
GROUPS = 96
"""Of simulated patients. A group weighs as much as one real patient."""
COHORT_DRAWS = {"mixed": 8, "apnoea": 7, "varied": 10}
DISTURBED_MIXED_DRAWS = 2
SMOOTH_DRAWS = 13
NOISE_DRAWS = 10
OVERLAID_COPIES = 2
DISTURBED_COPIES = 30
HARD_DRAWS = {"uneven": 7, "compressed": 5, "fast": 5, "still": 6}
"""For each group of simulated patients, how many recordings there are of each kind of hard case."""
HARD_COPIES = {"uneven": 10, "compressed": 9, "fast": 5}
"""The same for each BIDMC record."""
CLIPPED_EVERY = 17
"""One in this many of the recordings above is also cut into clips."""
NOISY_UNEVEN_DRAWS, NOISY_UNEVEN_COPIES = 7, 14
SLOWED_COPIES = 4
FAST_UNDER_CPR_DRAWS = 5
"""Without these last two, the hard cases would crowd out slow breathing, and fast under CPR."""
STOPPING_DRAWS, HISS_DRAWS = 12, 9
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
HELD_BACK_BIDMC = (3, 5, 10, 15, 24, 25, 35, 40, 45, 53)
"""The records of the 10 of 46 patients whom no shipped detector trains on."""


Change = Callable[[Generator, Case], Case]
Key = tuple[int, int]
"""A draw's seed, and the number of a patient in it."""


def icu_files(*, training: bool) -> list[Path]:
    """The bedside records that lend their artefacts to training, or those that are kept from it.

    Neighbouring records can be one person, so they are split by hundreds. Three people have
    compressions: a145l, with its twin v143l, is kept for checks, and the other two train.
    Record a608s is empty.
    """

    def trains(name: str) -> bool:
        return name[1] in "14578" and name not in ("a145l", "v143l")

    paths = sorted((DATA / "icu").glob("*.hea"))
    return [path for path in paths if trains(path.stem) == training and path.stem != "a608s"]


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


def _load_changed(source: Source, change: Change, key: Key) -> list[Case]:
    rng = np.random.default_rng(key)
    return [change(rng, case) for case in source.load()]


def _changed(dataset: Dataset, seed: int, change: Change) -> list[Source]:
    return [
        Source(source.patients, partial(_load_changed, source, change, (seed, number)))
        for number, source in enumerate(dataset.sources)
    ]


def _smooth(library: ArtefactLibrary, patient: str, key: Key) -> list[Case]:
    rng = np.random.default_rng(key)
    return [_disturb(library, 0.5, rng, smooth_case(rng, patient, breathing=rng.random() < 0.55))]


def _noise_alone(library: ArtefactLibrary, patient: str, key: Key) -> list[Case]:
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


def _harden(
    kind: str, library: ArtefactLibrary, leads: list[Floats], rng: Generator, case: Case
) -> Case:
    """Make a hard case of a labelled recording, at its own rate or at another."""
    is_real = case.reference.inspiration_s is None
    if kind == "fast":
        return change_speed(rng, case, rng.uniform(42, 60))
    if is_real and rng.random() < 0.5:
        case = change_speed(rng, case, log_uniform(rng, 6, 32))
    if kind == "compressed":
        if not is_real or rng.random() < 0.3:
            case = perturb(rng, case, {"noise": log_uniform(rng, 0.005, 0.15)})
        if rng.random() < 0.25:
            case = with_apnoea(rng, case, rng.uniform(60, 200))
        return hard_cases.under_large_compressions(rng, case, library)
    case = hard_cases.uneven_breathing(rng, case, leads)
    if rng.random() < 0.15:
        case = add_compressions(rng, case, library, size=log_uniform(rng, 1, 8))
    return case


def _simulate_hard(
    kind: str, library: ArtefactLibrary, leads: list[Floats], patient: str, key: Key
) -> list[Case]:
    rng = np.random.default_rng(key)
    if kind == "fast":
        return [hard_cases.fast_ventilator(rng, patient, leads)]
    if kind != "still":
        return [_harden(kind, library, leads, rng, hard_cases.clean_breathing(rng, patient))]
    case = hard_cases.still_patient(rng, patient, leads)
    if rng.random() < 0.3:
        case = hard_cases.under_large_compressions(rng, case, library)
    return [case]


def _clips(source: Source, key: Key) -> list[Case]:
    """Cut a recording into clips of 4 to 60 s. A live signal starts, and always ends, like them."""
    rng, clips = np.random.default_rng(key), []
    case = source.load()[0]
    whole, first = case.recording, 0
    while (last := first + round(log_uniform(rng, 4, 60) * whole.fs)) <= len(whole.impedance):
        samples, start_s = whole.impedance[first:last], whole.start_s + first / whole.fs
        if np.isfinite(samples).all():
            clip = replace(whole, impedance=samples, start_s=start_s, capnogram=None)
            within = inside(case.reference.peak_s, np.array([clip.start_s, clip.end_s]))
            clips.append(Case(case.patient, clip, case.reference.select(within)))
        first = last
    return clips


def _noisy_uneven(leads: list[Floats], rng: Generator, case: Case) -> Case:
    if case.reference.inspiration_s is None and rng.random() < 0.4:
        case = change_speed(rng, case, log_uniform(rng, 10, 32))
    return hard_cases.uneven_breathing(rng, case, leads, least_noise=0.45)


def _slowed(rng: Generator, case: Case) -> Case:
    return change_speed(rng, case, log_uniform(rng, 3, 7))


def _simulate_noisy_uneven(leads: list[Floats], patient: str, key: Key) -> list[Case]:
    rng = np.random.default_rng(key)
    return [_noisy_uneven(leads, rng, hard_cases.clean_breathing(rng, patient))]


def _fast_under_cpr(leads: list[Floats], patient: str, key: Key) -> list[Case]:
    rng = np.random.default_rng(key)
    case = hard_cases.fast_ventilator(rng, patient, leads)
    return [add_compressions(rng, case, size=log_uniform(rng, 1, 10))]


def _breathing_stops(rng: Generator, case: Case) -> Case:
    """Keep a minute or two of a recording's breaths, and append an apnoea with light touches."""
    end_s, recording = rng.uniform(60, 150), case.recording
    recording = replace(recording, impedance=recording.impedance[: round(end_s * recording.fs)])
    case = Case(case.patient, recording, case.reference.select(case.reference.peak_s < end_s))
    case = with_apnoea(rng, case, rng.uniform(100, 300))
    if rng.random() < 0.4:
        case = hard_cases.with_interference(
            rng, case, log_uniform(rng, 0.05, 0.6) * breath_size(case)
        )
    return case


def _simulate_stopping(patient: str, key: Key) -> list[Case]:
    rng = np.random.default_rng(key)
    return [_breathing_stops(rng, hard_cases.clean_breathing(rng, patient))]


def _hiss(patient: str, key: Key) -> list[Case]:
    """Four minutes of nearly white noise with no breath, often under a far larger rhythm."""
    rng = np.random.default_rng(key)
    noise = coloured(rng, round(240 * FS_HZ), 0.02, 25, slope=max(0, rng.uniform(-0.7, 0.9)))
    recording = Recording(log_uniform(rng, 0.01, 1) * noise, FS_HZ, name=patient, unit="ohm")
    case, rhythm = Case(patient, recording, Reference(np.empty(0))), rng.random()
    if rhythm < 0.3:
        case = hard_cases.with_interference(rng, case, log_uniform(rng, 0.3, 10))
    elif rhythm < 0.7:
        case = add_compressions(rng, case, size=log_uniform(rng, 1, 20))
    return [case]


def training_data(*, more_apnoea: bool = False) -> Dataset:
    """The shipped detectors' training set. Each recording is made when it is loaded.

    With `more_apnoea`, it is the larger set of the later rounds of training.
    """
    bidmc, _ = split_bidmc(HELD_BACK_BIDMC)
    library = ArtefactLibrary.read(icu_files(training=True))
    seeds = iter(range(SEED, SEED + 1000))

    sources: list[Source] = []
    for cohort, draws in COHORT_DRAWS.items():
        for _ in range(draws):  # Every draw has the same names, which makes the groups.
            sources += simulated_cohort(cohort, GROUPS, next(seeds)).sources
    groups = sorted({source.patients[0] for source in sources})

    def for_each_group(simulate: Callable[[str, Key], list[Case]], draws: int) -> None:
        for seed in islice(seeds, draws):
            for number, group in enumerate(groups):
                sources.append(Source((group,), partial(simulate, group, (seed, number))))

    def for_each_record(change: Change, copies: int) -> None:
        for seed in islice(seeds, copies):
            sources.extend(_changed(bidmc, seed, change))

    for _ in range(DISTURBED_MIXED_DRAWS):
        mixed = simulated_cohort("mixed", GROUPS, next(seeds))
        sources += _changed(mixed, next(seeds), partial(_disturb, library, 1.0))
    for_each_group(partial(_smooth, library), SMOOTH_DRAWS)
    sources += bidmc.sources
    for _ in range(OVERLAID_COPIES):
        sources += with_compressions(bidmc, next(seeds)).sources
    for_each_record(partial(_retime_and_disturb, library), DISTURBED_COPIES)
    for_each_group(partial(_noise_alone, library), NOISE_DRAWS)
    leads = hard_cases.quiet_leads(icu_files(training=True))
    for kind, draws in HARD_DRAWS.items():
        for_each_group(partial(_simulate_hard, kind, library, leads), draws)
    for kind, copies in HARD_COPIES.items():
        for_each_record(partial(_harden, kind, library, leads), copies)
    seed = next(seeds)
    for number, source in enumerate(sources[::CLIPPED_EVERY]):
        sources.append(Source(source.patients, partial(_clips, source, (seed, number))))
    for_each_record(partial(_noisy_uneven, leads), NOISY_UNEVEN_COPIES)
    for_each_group(partial(_simulate_noisy_uneven, leads), NOISY_UNEVEN_DRAWS)
    for_each_record(_slowed, SLOWED_COPIES)
    for_each_group(partial(_fast_under_cpr, leads), FAST_UNDER_CPR_DRAWS)
    copies = DISTURBED_COPIES + OVERLAID_COPIES + NOISY_UNEVEN_COPIES + SLOWED_COPIES
    copies += sum(HARD_COPIES.values())
    description = (
        f"{GROUPS} groups of simulated patients, each with "
        f"{COHORT_DRAWS['mixed'] + DISTURBED_MIXED_DRAWS} of the 'mixed' cohort, "
        f"{COHORT_DRAWS['varied']} of 'varied', {NOISE_DRAWS} of noise alone, "
        f"{COHORT_DRAWS['apnoea'] + HARD_DRAWS['still']} in apnoea, "
        f"{SMOOTH_DRAWS} with smooth breaths or drift alone, "
        f"{HARD_DRAWS['uneven'] + NOISY_UNEVEN_DRAWS} with uneven "
        f"breaths, {HARD_DRAWS['fast'] + FAST_UNDER_CPR_DRAWS} on a fast ventilator and "
        f"{HARD_DRAWS['compressed']} under "
        f"large compressions; and {len(bidmc.patients)} real BIDMC patients (intensive care, no "
        "CPR), once as recorded and "
        f"{copies} times at other speeds "
        f"or with simulated disturbances, some of which replay {library}, or real leads' noise"
        ". Some recordings are also cut into short clips"
    )
    if more_apnoea:
        for_each_group(_simulate_stopping, STOPPING_DRAWS)
        for_each_record(_breathing_stops, STOPPING_DRAWS)
        for_each_group(_hiss, HISS_DRAWS)
        for_each_record(partial(_noisy_uneven, leads), NOISY_UNEVEN_COPIES // 2)
        description += (
            f". A second round adds, for each group and record, {STOPPING_DRAWS} recordings in "
            "which breathing stops, and more noise with and without breaths"
        )
    credit = (
        f"{bidmc.credit} Movements, compressions and leads' noise: the training set of the "
        "PhysioNet/Computing in Cardiology Challenge 2015 (Clifford et al.), Open Data Commons "
        "Attribution licence."
    )
    return Dataset(description, tuple(sources), simulated=True, credit=credit)
