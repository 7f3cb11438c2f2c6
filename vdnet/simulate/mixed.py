"""The `mixed` cohort of adult resuscitations, and the `apnoea` cohort of its hardest cases."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vdnet.simulate import breaths, compressions
from vdnet.simulate.compressions import TECHNIQUES
from vdnet.simulate.device import Device
from vdnet.simulate.noise import keep_or_zero, log_uniform
from vdnet.simulate.scenes import Body, Scene, random_body, random_bout, random_device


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
        thirty_to_two = rng.random() < 0.5
        scene.bouts.append(
            random_bout(rng, other.groups["technique"], 0, scene.duration_s, thirty_to_two)
        )
    return scene


def mixed_patient(rng: Generator) -> list[Scene]:
    """Plan a patient of any technique and device. Half have a second recording with no breath."""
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
    kinds = (
        [_steady_compressions, _touched_patient] if rng.random() < 0.45 else [_steady_compressions]
    )
    return [kind(rng, body, device) for kind in kinds]
