"""One patient of each cohort: the course of the resuscitation and the size of everything in it."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from vdnet.recording import Floats
from vdnet.simulate import artefacts, breaths, compressions
from vdnet.simulate.breaths import Breath
from vdnet.simulate.compressions import TECHNIQUES, Bout
from vdnet.simulate.device import Device
from vdnet.simulate.noise import FS_HZ, log_uniform

MIN_INTERVAL_S = 100.0
MRX_STEP_OHM = 0.00074
DOWNWARD_SHARE = 0.2
"""Of recordings whose compressions lower the impedance."""
_LUCAS = replace(TECHNIQUES["piston"], rate_per_min=(99.9, 100.1), depth_jitter=(0.001, 0.005))


@dataclass(frozen=True)
class Body:
    """The patient's signal sizes. All but the first are relative to a typical breath."""

    breath_ohm: float
    compression: float
    wander: float
    rumble: float
    motion: float
    motion_per_min: float
    pulse: float = 0.0
    interference: float = 0.0
    sharp_pulse_per_min: float = 0.0
    """If given, the pulse has this rate and a sharp upstroke."""
    shocks: int = 0


@dataclass(frozen=True)
class Scene:
    """One recording, planned but not yet drawn."""

    duration_s: float
    body: Body
    device: Device
    groups: dict[str, str]
    breaths: list[Breath] = field(default_factory=list)
    bouts: list[Bout] = field(default_factory=list)


def disturbances(
    rng: Generator, body: Body, bouts: list[Bout], volume: Floats
) -> tuple[Floats, Floats]:
    """Compressions and motion in ohms, and the times of the compressions."""
    signal = artefacts.motion(rng, len(volume), body.motion_per_min, body.motion)
    direction = -1 if rng.random() < DOWNWARD_SHARE else 1
    marks: list[Floats] = [np.empty(0)]
    for bout in bouts:
        swing, times_s = compressions.render(rng, bout, volume)
        signal += direction * body.compression * rng.lognormal(0, 0.25) * swing
        marks.append(times_s)
    return body.breath_ohm * signal, np.concatenate(marks)


def render(rng: Generator, scene: Scene, volume: Floats | None = None) -> tuple[Floats, Floats]:
    """A scene's impedance as its device stores it, and the times of its compressions.

    A lung `volume`, if given, takes the place of the scene's breaths.
    """
    body, count = scene.body, round(scene.duration_s * FS_HZ)
    if volume is None:
        volume = breaths.render(rng, scene.breaths, count)
    signal = volume + artefacts.background(rng, count, body.wander, body.rumble)
    if body.sharp_pulse_per_min:
        signal += body.pulse * artefacts.beats(rng, count, body.sharp_pulse_per_min)
    elif body.pulse:
        signal += body.pulse * artefacts.pulse(rng, count)
    for _ in range(body.shocks):
        signal += artefacts.shock(rng, count)
    if body.interference:
        signal += body.interference * artefacts.interference(rng, np.arange(count) / FS_HZ)
    added_ohm, compressions_s = disturbances(rng, body, scene.bouts, volume)
    return scene.device.record(rng, body.breath_ohm * signal + added_ohm), compressions_s


def paper_patient(rng: Generator) -> list[Scene]:
    """A piston at 100/min and a Philips MRx, with the statistics of Jaureguibeitia et al. 2020."""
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
    style = {"bag": breaths.bag, "ventilator": breaths.ventilator}[ventilation](rng)
    count = min(1 + rng.poisson(minutes / 17), int(60 * minutes / MIN_INTERVAL_S))
    spare_s = (60 * minutes - count * MIN_INTERVAL_S) * rng.dirichlet(np.ones(count))
    scenes = []
    for duration_s in np.round(MIN_INTERVAL_S + spare_s):
        bout = compressions.plan(rng, _LUCAS, 0, duration_s, mean_series_s=400)
        given = breaths.steady(rng, style, 0, duration_s - 1, rate_per_min)
        groups = {"technique": "piston", "ventilation": ventilation}
        scenes.append(Scene(duration_s, body, device, groups, given, [bout]))
    return scenes


def random_body(rng: Generator, breath_ohm: float) -> Body:
    return Body(
        breath_ohm,
        compression=float(np.clip(rng.lognormal(np.log(2.6), 0.65), 0.5, 12)),
        wander=log_uniform(rng, 0.05, 1.0),
        rumble=rng.lognormal(np.log(0.035), 0.7),
        motion=rng.lognormal(np.log(0.5), 0.5),
        motion_per_min=rng.lognormal(np.log(0.6), 0.8),
        pulse=log_uniform(rng, 0.04, 0.6) if rng.random() < 0.55 else 0.0,
        interference=log_uniform(rng, 0.05, 0.4) if rng.random() < 0.12 else 0.0,
    )


def random_bout(
    rng: Generator, technique: str, start_s: float, end_s: float, thirty_to_two: bool
) -> Bout:
    """Compressions over a stretch. One rescuer in six is far from the guideline rate."""
    rate = rng.uniform(62, 155) if technique == "manual" and rng.random() < 1 / 6 else None
    series_s = None if thirty_to_two else log_uniform(rng, 25, 200)
    return compressions.plan(
        rng, TECHNIQUES[technique], start_s, end_s, mean_series_s=series_s, rate_per_min=rate
    )


def random_device(rng: Generator, breath_ohm: float) -> Device:
    return Device(
        fs=float(rng.choice([100, 125, 200, 250])),
        step_ohm=min(log_uniform(rng, MRX_STEP_OHM, 0.01), max(breath_ohm / 60, MRX_STEP_OHM)),
        noise_ohm=breath_ohm * log_uniform(rng, 0.008, 0.15),
        hum_ohm=breath_ohm * log_uniform(rng, 0.01, 0.15) if rng.random() < 0.3 else 0.0,
        highpass_hz=log_uniform(rng, 0.03, 0.35) if rng.random() < 0.35 else 0.0,
        limit_ohm=min(24.0, breath_ohm * rng.uniform(3, 8)) if rng.random() < 0.05 else 24.0,
    )


def _add_phase(rng: Generator, scene: Scene, start_s: float, end_s: float, airway: bool) -> None:
    """Add a stretch with one way of compressing and one of ventilating; `airway` forbids apnoea."""
    usual = scene.groups["technique"]
    technique = str(rng.choice([usual, "manual", "none"], p=[0.7, 0.1, 0.2]))
    thirty_to_two = technique != "none" and rng.random() < (0.6 if technique == "band" else 0.3)
    if technique != "none":
        lead_s = rng.uniform(1.5, 8) if start_s else 0.0
        scene.bouts.append(random_bout(rng, technique, start_s + lead_s, end_s, thirty_to_two))
    if not airway and rng.random() < 0.15:
        return
    machine = scene.groups["ventilation"] == "ventilator" and rng.random() < 0.8
    style = breaths.ventilator(rng) if machine else breaths.bag(rng)
    if thirty_to_two and not machine and not airway and rng.random() < 0.8:
        scene.breaths.extend(breaths.in_pauses(rng, style, scene.bouts[-1].pauses_s))
    else:
        rate_per_min = float(np.clip(rng.lognormal(np.log(11.5), 0.55), 3, 35))
        scene.breaths.extend(breaths.steady(rng, style, start_s, end_s - 1, rate_per_min))


def _unventilated(rng: Generator, other: Scene) -> Scene:
    """With no breath to set the scale, any kind of noise can be the largest thing there is."""
    body = replace(
        other.body,
        wander=log_uniform(rng, 0.01, 1.0),
        rumble=log_uniform(rng, 0.01, 0.6),
        motion_per_min=other.body.motion_per_min * (rng.random() < 0.5),
        pulse=other.body.pulse * (rng.random() < 0.5),
    )
    device = replace(other.device, noise_ohm=body.breath_ohm * log_uniform(rng, 0.002, 0.3))
    scene = Scene(float(rng.integers(100, 240)), body, device, other.groups)
    if rng.random() < 0.6:
        thirty_to_two = rng.random() < 0.5
        scene.bouts.append(
            random_bout(rng, other.groups["technique"], 0, scene.duration_s, thirty_to_two)
        )
    return scene


def mixed_patient(rng: Generator) -> list[Scene]:
    """Any technique, rhythm and device. Some patients have a second recording with no breath."""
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
        _add_phase(rng, scenes[0], start_s, end_s, airway=bool(index == ventilated))
    if rng.random() < 0.5:
        scenes.append(_unventilated(rng, scenes[0]))
    return scenes


def _steady_compressions(rng: Generator, body: Body, device: Device) -> Scene:
    """No breath, but noise in the band of breaths under even compressions, unbroken or 30:2."""
    rumble = body.compression * log_uniform(rng, 0.003, 0.2)
    body = replace(body, rumble=rumble, wander=rumble * log_uniform(rng, 0.1, 3))
    body = replace(body, pulse=0.0, interference=0.0, motion_per_min=0.1)
    device = replace(device, noise_ohm=body.breath_ohm * rumble * log_uniform(rng, 0.05, 1))
    technique = replace(TECHNIQUES[rng.choice(list(TECHNIQUES))], depth_jitter=(0.001, 0.04))
    series_s = None if rng.random() < 0.5 else log_uniform(rng, 30, 900)
    bout = compressions.plan(rng, technique, 0, 160, mean_series_s=series_s)
    return Scene(160.0, body, device, {}, bouts=[bout])


def _touched(rng: Generator, body: Body, device: Device) -> Scene:
    """A still patient who is touched now and then, after ventilation has stopped."""
    body = replace(
        body,
        rumble=log_uniform(rng, 0.003, 0.03),
        wander=log_uniform(rng, 0.01, 0.2),
        motion=log_uniform(rng, 0.06, 0.25),
        motion_per_min=rng.uniform(2, 6),
    )
    style = (breaths.bag, breaths.ventilator)[rng.integers(2)](rng)
    return Scene(
        220.0, body, device, {}, breaths.steady(rng, style, 0, 80, log_uniform(rng, 8, 30))
    )


def apnoea_patient(rng: Generator) -> list[Scene]:
    """The two apnoeas of `mixed` that look most like breathing, and are rare there."""
    body = random_body(rng, rng.lognormal(np.log(0.6), 0.6))
    device = random_device(rng, body.breath_ohm)
    kinds = [_steady_compressions, _touched] if rng.random() < 0.45 else [_steady_compressions]
    return [kind(rng, body, device) for kind in kinds]
