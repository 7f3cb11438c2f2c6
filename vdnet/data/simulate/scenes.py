"""A scene is the plan of one simulated recording. Cohorts plan scenes, and `render` draws them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from vdnet.data.simulate import artefacts, breaths, compressions
from vdnet.data.simulate.breaths import Breath
from vdnet.data.simulate.compressions import TECHNIQUES, Bout
from vdnet.data.simulate.device import MRX_STEP_OHM, Device
from vdnet.data.simulate.noise import FS_HZ, log_uniform
from vdnet.recording import Floats

DOWNWARD_SHARE = 0.2
"""The share of recordings whose compressions lower the impedance."""


@dataclass(frozen=True)
class Body:
    """The size of each part of a patient's signal, relative to a typical breath.

    Args:
        breath_ohm: The size of a typical breath, in ohms.
        compression: The swing of a compression.
        wander: The slow drift of the baseline.
        rumble: The noise in the band of breaths.
        motion: The height of a movement artefact.
        motion_per_min: The mean number of movements a minute.
        pulse: The swing of the pulse.
        interference: The size of aliased tones at the rates of compressions.
        sharp_pulse_per_min: If not 0, the pulse has this rate and a sharp upstroke.
        shocks: The number of defibrillations.
    """

    breath_ohm: float
    compression: float
    wander: float
    rumble: float
    motion: float
    motion_per_min: float
    pulse: float = 0.0
    interference: float = 0.0
    sharp_pulse_per_min: float = 0.0
    shocks: int = 0


@dataclass(frozen=True)
class Scene:
    """The plan of one recording. `groups` become the subgroup columns of its case."""

    duration_s: float
    body: Body
    device: Device
    groups: dict[str, str]
    breaths: list[Breath] = field(default_factory=list)
    bouts: list[Bout] = field(default_factory=list)


def disturbances(
    rng: Generator, body: Body, bouts: list[Bout], volume: Floats
) -> tuple[Floats, Floats]:
    """Return compressions and movements in ohms, and the times of the compressions."""
    signal = artefacts.motion(rng, len(volume), body.motion_per_min, body.motion)
    direction = -1 if rng.random() < DOWNWARD_SHARE else 1
    compressions_s: list[Floats] = [np.empty(0)]
    for bout in bouts:
        swing, times_s = compressions.render(rng, bout, volume)
        signal += direction * body.compression * rng.lognormal(0, 0.25) * swing
        compressions_s.append(times_s)
    return body.breath_ohm * signal, np.concatenate(compressions_s)


def render(rng: Generator, scene: Scene, volume: Floats | None = None) -> tuple[Floats, Floats]:
    """Return a scene's impedance as its device stores it, and the times of its compressions.

    A lung `volume`, if given, takes the place of the scene's breaths.
    """
    body, n_samples = scene.body, round(scene.duration_s * FS_HZ)
    if volume is None:
        volume = breaths.render(rng, scene.breaths, n_samples)
    signal = volume + artefacts.background(rng, n_samples, body.wander, body.rumble)
    if body.sharp_pulse_per_min:
        signal += body.pulse * artefacts.beats(rng, n_samples, body.sharp_pulse_per_min)
    elif body.pulse:
        signal += body.pulse * artefacts.pulse(rng, n_samples)
    for _ in range(body.shocks):
        signal += artefacts.shock(rng, n_samples)
    if body.interference:
        signal += body.interference * artefacts.interference(rng, np.arange(n_samples) / FS_HZ)
    added_ohm, compressions_s = disturbances(rng, body, scene.bouts, volume)
    return scene.device.record(rng, body.breath_ohm * signal + added_ohm), compressions_s


def random_body(rng: Generator, breath_ohm: float) -> Body:
    """Draw the other sizes of a patient whose breaths have `breath_ohm`."""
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
    """Plan compressions by one of `TECHNIQUES`. One rescuer in six may be far off the rate."""
    rate = rng.uniform(62, 155) if technique == "manual" and rng.random() < 1 / 6 else None
    series_s = None if thirty_to_two else log_uniform(rng, 25, 200)
    return compressions.plan(
        rng, TECHNIQUES[technique], start_s, end_s, mean_series_s=series_s, rate_per_min=rate
    )


def random_device(rng: Generator, breath_ohm: float) -> Device:
    """Draw a recorder whose noise and resolution suit breaths of `breath_ohm`."""
    return Device(
        fs=float(rng.choice([100, 125, 200, 250])),
        step_ohm=min(log_uniform(rng, MRX_STEP_OHM, 0.01), max(breath_ohm / 60, MRX_STEP_OHM)),
        noise_ohm=breath_ohm * log_uniform(rng, 0.008, 0.15),
        hum_ohm=breath_ohm * log_uniform(rng, 0.01, 0.15) if rng.random() < 0.3 else 0.0,
        highpass_hz=log_uniform(rng, 0.03, 0.35) if rng.random() < 0.35 else 0.0,
        limit_ohm=min(24.0, breath_ohm * rng.uniform(3, 8)) if rng.random() < 0.05 else 24.0,
    )
