"""Simulated cohorts as datasets. A patient depends only on the seed and the patient's number."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral

import numpy as np
from numpy.random import Generator

from vdnet.data.simulate import breaths, compressions
from vdnet.data.simulate.breaths import Breath
from vdnet.data.simulate.capnogram import simulate_capnogram
from vdnet.data.simulate.compressions import TECHNIQUES
from vdnet.data.simulate.device import MRX_STEP_OHM, Device
from vdnet.data.simulate.noise import keep_or_zero, log_uniform
from vdnet.data.simulate.scenes import Body, Scene, random_body, random_bout, random_device, render
from vdnet.dataset import ORIGIN_COLUMN, Case, Dataset, Source
from vdnet.errors import VdnetError
from vdnet.recording import Recording, Reference
from vdnet.settings import unknown_name_message

_MIN_DURATION_S = 100.0
_LUCAS = replace(TECHNIQUES["piston"], rate_per_min=(99.9, 100.1), depth_jitter=(0.001, 0.005))


def paper_patient(rng: Generator) -> list[Scene]:
    """Plan a patient as in Jaureguibeitia et al. 2020: a piston at 100/min, and a Philips MRx."""
    minutes = float(np.clip(rng.lognormal(np.log(12.8), 0.62), 2.0, 28.0))
    rate_per_min = float(np.clip(rng.lognormal(np.log(6.1), 0.4) * (minutes / 13) ** -0.2, 3, 35))
    breath_ohm = rng.lognormal(np.log(0.8), 0.45)
    body = Body(
        breath_ohm,
        compression=rng.lognormal(np.log(1.8), 0.5) / breath_ohm,
        wander=log_uniform(rng, 0.04, 0.2) / breath_ohm,
        rumble=rng.lognormal(np.log(0.002), 0.6) / breath_ohm,
        motion=rng.lognormal(np.log(0.35), 0.4) / breath_ohm,
        motion_per_min=rng.lognormal(np.log(0.8), 0.8),
    )
    device = Device(fs=200.0, step_ohm=MRX_STEP_OHM, noise_ohm=log_uniform(rng, 0.001, 0.005))
    ventilation = str(rng.choice(["bag", "ventilator"], p=[0.88, 0.12]))
    style = breaths.bag_style(rng) if ventilation == "bag" else breaths.ventilator_style(rng)
    count = min(1 + rng.poisson(minutes / 17), int(60 * minutes / _MIN_DURATION_S))
    spare_s = (60 * minutes - count * _MIN_DURATION_S) * rng.dirichlet(np.ones(count))
    scenes = []
    for duration_s in np.round(_MIN_DURATION_S + spare_s):
        bout = compressions.plan(rng, _LUCAS, 0, duration_s, mean_series_s=400)
        given = breaths.plan_at_rate(rng, style, 0, duration_s - 1, rate_per_min)
        groups = {"technique": "piston", "ventilation": ventilation}
        scenes.append(Scene(duration_s, body, device, groups, given, [bout]))
    return scenes


def _add_phase(
    rng: Generator, scene: Scene, start_s: float, end_s: float, always_ventilated: bool
) -> None:
    """Add to a scene a stretch with one way of compressing and one way of ventilating."""
    usual = scene.groups["technique"]
    technique = str(rng.choice([usual, "manual", "none"], p=[0.7, 0.1, 0.2]))
    thirty_to_two = technique != "none" and rng.random() < (0.6 if technique == "band" else 0.3)
    if technique != "none":
        lead_s = rng.uniform(1.5, 8) if start_s else 0.0
        scene.bouts.append(random_bout(rng, technique, start_s + lead_s, end_s, thirty_to_two))
    if not always_ventilated and rng.random() < 0.15:
        return
    by_ventilator = scene.groups["ventilation"] == "ventilator" and rng.random() < 0.8
    style = breaths.ventilator_style(rng) if by_ventilator else breaths.bag_style(rng)
    if thirty_to_two and not by_ventilator and not always_ventilated and rng.random() < 0.8:
        scene.breaths.extend(breaths.plan_in_pauses(rng, style, scene.bouts[-1].pauses_s))
    else:
        rate_per_min = float(np.clip(rng.lognormal(np.log(11.5), 0.55), 3, 35))
        scene.breaths.extend(breaths.plan_at_rate(rng, style, start_s, end_s - 1, rate_per_min))


def _unventilated(rng: Generator, other: Scene) -> Scene:
    """Plan a recording of the same patient with no breath, in which any noise may dominate."""
    body = replace(
        other.body,
        wander=log_uniform(rng, 0.01, 1.0),
        rumble=log_uniform(rng, 0.01, 0.6),
        motion_per_min=keep_or_zero(rng, other.body.motion_per_min, 0.5),
        pulse=keep_or_zero(rng, other.body.pulse, 0.5),
    )
    device = replace(other.device, noise_ohm=body.breath_ohm * log_uniform(rng, 0.002, 0.3))
    scene = Scene(float(rng.integers(100, 240)), body, device, other.groups)
    if rng.random() < 0.6:
        technique, thirty_to_two = other.groups["technique"], rng.random() < 0.5
        scene.bouts.append(random_bout(rng, technique, 0, scene.duration_s, thirty_to_two))
    return scene


def mixed_patient(rng: Generator) -> list[Scene]:
    """Plan an adult of any technique and device. Half have a second recording with no breath."""
    body = random_body(rng, rng.lognormal(np.log(0.6), 0.6))
    device = random_device(rng, body.breath_ohm)
    groups = {
        "technique": str(rng.choice(["manual", "piston", "band"], p=[0.5, 0.25, 0.25])),
        "ventilation": str(rng.choice(["bag", "ventilator"], p=[0.65, 0.35])),
    }
    ends_s = np.round(np.cumsum(rng.uniform(70, 200, rng.integers(3, 5))))
    scenes = [Scene(ends_s[-1], body, device, groups)]
    ventilated = rng.integers(len(ends_s))
    for index, (start_s, end_s) in enumerate(zip(np.r_[0, ends_s[:-1]], ends_s, strict=True)):
        _add_phase(rng, scenes[0], start_s, end_s, always_ventilated=bool(index == ventilated))
    if rng.random() < 0.5:
        scenes.append(_unventilated(rng, scenes[0]))
    return scenes


def _steady_compressions(rng: Generator, body: Body, device: Device) -> Scene:
    """Plan even compressions and noise in the band of breaths, with no breath."""
    rumble = body.compression * log_uniform(rng, 0.003, 0.2)
    body = replace(body, rumble=rumble, wander=rumble * log_uniform(rng, 0.1, 3))
    body = replace(body, pulse=0.0, interference=0.0, motion_per_min=0.1)
    device = replace(device, noise_ohm=body.breath_ohm * rumble * log_uniform(rng, 0.05, 1))
    technique = replace(TECHNIQUES[rng.choice(list(TECHNIQUES))], depth_jitter=(0.001, 0.04))
    series_s = None if rng.random() < 0.5 else log_uniform(rng, 30, 900)
    bout = compressions.plan(rng, technique, 0, 160, mean_series_s=series_s)
    return Scene(160.0, body, device, {}, bouts=[bout])


def _touched_patient(rng: Generator, body: Body, device: Device) -> Scene:
    """Plan a still patient who is touched now and then, after ventilation has stopped."""
    body = replace(
        body,
        rumble=log_uniform(rng, 0.003, 0.03),
        wander=log_uniform(rng, 0.01, 0.2),
        motion=log_uniform(rng, 0.06, 0.25),
        motion_per_min=rng.uniform(2, 6),
    )
    styles = (breaths.bag_style, breaths.ventilator_style)
    style = styles[rng.integers(len(styles))](rng)
    given = breaths.plan_at_rate(rng, style, 0, 80, log_uniform(rng, 8, 30))
    return Scene(220.0, body, device, {}, given)


def apnoea_patient(rng: Generator) -> list[Scene]:
    """Plan the two kinds of apnoea that look most like breathing, and are rare in `mixed`."""
    body = random_body(rng, rng.lognormal(np.log(0.6), 0.6))
    device = random_device(rng, body.breath_ohm)
    is_touched = rng.random() < 0.45
    steady = _steady_compressions(rng, body, device)
    return [steady, _touched_patient(rng, body, device)] if is_touched else [steady]


_VENTILATION_SHARES = {"fast": 0.4, "spontaneous": 0.2, "gasps": 0.18, "bag": 0.22}
_HELD_SHARE = 0.1
"""The share of slow breaths from a bag that the rescuer holds before letting go."""
_FAST_PER_MIN = (28, 62)
_UNEVEN_HANDS = replace(TECHNIQUES["manual"], timing_jitter=0.05, depth_jitter=(0.06, 0.2))


def _plan_breaths(rng: Generator, kind: str, start_s: float, end_s: float) -> list[Breath]:
    """Plan a stretch of breaths of a `kind` in `_VENTILATION_SHARES`."""
    if kind == "fast":
        styles = (breaths.bag_style, breaths.ventilator_style, breaths.spontaneous_style)
        style = styles[rng.integers(len(styles))](rng)
        style = replace(style, interval_spread=min(style.interval_spread, 0.2))
        unhurried_per_min = rng.uniform(16, 28)
        pace = rng.uniform(*_FAST_PER_MIN) / unhurried_per_min
        return breaths.plan_hurried(rng, style, start_s, end_s, unhurried_per_min, pace)
    if kind == "gasps":
        pace, rate_per_min = rng.uniform(1, 1.6), log_uniform(rng, 2, 7)
        style = breaths.gasping_style(rng)
        return breaths.plan_hurried(rng, style, start_s, end_s, rate_per_min, pace)
    if kind == "spontaneous":
        style = breaths.spontaneous_style(rng)
        return breaths.plan_at_rate(rng, style, start_s, end_s, log_uniform(rng, 8, 32))
    style = breaths.bag_style(rng)
    given = breaths.plan_at_rate(rng, style, start_s, end_s, log_uniform(rng, 4, 30))
    for index, (breath, following) in enumerate(pairwise(given.copy())):
        if following.onset_s - breath.expiration_s > 4 and rng.random() < _HELD_SHARE:
            given[index] = replace(breath, hold_s=rng.uniform(0.3, 2))
    return given


def _pulse_alone(rng: Generator, body: Body, device: Device, groups: dict[str, str]) -> Scene:
    """Plan a patient with a pulse and no breathing, so that the pulse dominates the signal."""
    pulse = log_uniform(rng, 0.1, 0.6)
    body = replace(
        body,
        pulse=pulse,
        sharp_pulse_per_min=keep_or_zero(rng, log_uniform(rng, 47, 150), 0.6),
        wander=pulse * log_uniform(rng, 0.02, 1),
        rumble=pulse * log_uniform(rng, 0.005, 0.2),
        motion_per_min=keep_or_zero(rng, body.motion_per_min, 0.3),
        shocks=0,
    )
    device = replace(device, noise_ohm=body.breath_ohm * pulse * log_uniform(rng, 0.005, 0.2))
    return Scene(100.0, body, device, groups)


def _compressions_alone(
    rng: Generator, body: Body, device: Device, groups: dict[str, str]
) -> Scene:
    """Plan 30:2 with no breath and little noise, so that the edges of pauses stand out."""
    noise_size = body.compression * log_uniform(rng, 1e-4, 0.03)
    body = Body(
        body.breath_ohm,
        body.compression,
        wander=noise_size * log_uniform(rng, 0.1, 5),
        rumble=noise_size,
        motion=0,
        motion_per_min=0,
    )
    device = replace(device, noise_ohm=body.breath_ohm * noise_size, hum_ohm=0.0)
    technique = replace(TECHNIQUES[rng.choice(list(TECHNIQUES))], depth_jitter=(0.0005, 0.03))
    bout = compressions.plan(rng, technique, 0, 130, mean_series_s=None)
    return Scene(130.0, body, device, groups, bouts=[bout])


def _hurried_pauses(rng: Generator, body: Body, device: Device, groups: dict[str, str]) -> Scene:
    """Plan 30:2 with breaths that overlap the edges of the pauses, and perhaps more between."""
    technique = str(rng.choice(list(TECHNIQUES)))
    bout = random_bout(rng, technique, 0, 200, thirty_to_two=True)
    style = replace(breaths.bag_style(rng), inflation_s=rng.uniform(0.6, 1.2), size_spread=0.3)
    shifted_s = bout.pauses_s + rng.uniform(-0.8, 0.5, (len(bout.pauses_s), 1))
    given = [b for b in breaths.plan_in_pauses(rng, style, shifted_s) if b.expiration_s < 199]
    if rng.random() < 0.6:
        onsets_s = np.array([breath.onset_s for breath in given])
        between = breaths.plan_at_rate(rng, breaths.bag_style(rng), 0, 199, rng.uniform(6, 16))
        given += [b for b in between if np.abs(onsets_s - b.onset_s).min(initial=9) > 2.5]
    body = replace(body, compression=log_uniform(rng, 1.5, 10), motion=0.5, shocks=0)
    given.sort(key=lambda breath: breath.onset_s)
    return Scene(200.0, body, device, groups | {"technique": technique}, given, [bout])


def _rare_breaths(rng: Generator, body: Body, device: Device, groups: dict[str, str]) -> Scene:
    """Plan one to four breaths a minute in a quiet signal, where they resemble movements."""
    noise_size = log_uniform(rng, 0.003, 0.06)
    body = replace(
        body, wander=noise_size * log_uniform(rng, 0.3, 5), rumble=noise_size, motion=0.5, shocks=0
    )
    body = replace(body, motion_per_min=0.2, pulse=keep_or_zero(rng, body.pulse, 0.3))
    styles = (breaths.bag_style, breaths.ventilator_style, breaths.gasping_style)
    style = styles[rng.choice(len(styles), p=[0.6, 0.2, 0.2])](rng)
    given = breaths.plan_at_rate(rng, style, 0, 199, rng.uniform(1, 4))
    device = replace(device, noise_ohm=body.breath_ohm * noise_size)
    scene = Scene(200.0, body, device, groups, given)
    if groups["technique"] != "none":
        scene.bouts.append(random_bout(rng, groups["technique"], 0, 200, rng.random() < 0.2))
    return scene


def varied_patient(rng: Generator) -> list[Scene]:
    """Plan a case outside the guidelines: fast, unaided or agonal breaths, shocks, movements."""
    body = replace(
        random_body(rng, rng.lognormal(np.log(0.5), 0.6)),
        compression=log_uniform(rng, 1, 15),
        motion=log_uniform(rng, 0.4, 8),
        sharp_pulse_per_min=keep_or_zero(rng, rng.uniform(50, 160), 0.5),
        shocks=int(rng.poisson(0.6)),
    )
    device = random_device(rng, body.breath_ohm)
    technique = str(rng.choice(["manual", "piston", "none"], p=[0.5, 0.15, 0.35]))
    ventilation = str(rng.choice(list(_VENTILATION_SHARES), p=list(_VENTILATION_SHARES.values())))
    groups = {"technique": technique, "ventilation": ventilation}
    ends_s = np.round(np.cumsum(rng.uniform(50, 120, 3)))
    scene = Scene(ends_s[-1], body, device, groups)
    for start_s, end_s in zip(np.r_[0, ends_s[:-1]], ends_s, strict=True):
        is_first = start_s == 0
        if is_first or rng.random() < 0.85:
            kind = ventilation if is_first or rng.random() < 0.75 else "bag"
            scene.breaths.extend(_plan_breaths(rng, kind, start_s, end_s - 1))
        if technique == "manual" and rng.random() < 0.5:
            series_s = log_uniform(rng, 25, 200)
            plan = compressions.plan(rng, _UNEVEN_HANDS, start_s, end_s, mean_series_s=series_s)
            scene.bouts.append(plan)
        elif technique != "none" and rng.random() < 0.8:
            scene.bouts.append(random_bout(rng, technique, start_s, end_s, rng.random() < 0.2))
    shares = {_pulse_alone: 0.4, _compressions_alone: 0.3, _rare_breaths: 0.6, _hurried_pauses: 0.7}
    extra_scenes = [kind for kind, share in shares.items() if rng.random() < share]
    return [scene, *(kind(rng, body, device, groups) for kind in extra_scenes)]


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
    return lazy_cohort(f"simulated '{name}' cohort", patients, partial(_patient, name, seed, co2))


def lazy_cohort(description: str, patients: int, make: Callable[[str, int], list[Case]]) -> Dataset:
    """Return a dataset that calls `make` with a patient's name and number as it loads each."""
    names = [f"sim{number:04d}" for number in range(1, patients + 1)]
    sources = (Source((name,), partial(make, name, number)) for number, name in enumerate(names))
    return Dataset(description, tuple(sources), simulated=True)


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


def _patient(cohort: str, seed: int, co2: bool, patient: str, index: int) -> list[Case]:
    rng, co2_rng = np.random.default_rng((seed, index)).spawn(2)
    cases = []
    for number, scene in enumerate(COHORTS[cohort](rng), start=1):
        impedance, compressions_s = render(rng, scene)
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
