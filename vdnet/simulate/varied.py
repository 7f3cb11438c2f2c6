"""The `varied` cohort: patients and rescuers who do not follow the guidelines for adults."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from vdnet.simulate import breaths, compressions
from vdnet.simulate.breaths import Breath
from vdnet.simulate.compressions import TECHNIQUES
from vdnet.simulate.device import Device
from vdnet.simulate.noise import keep_or_zero, log_uniform
from vdnet.simulate.scenes import Body, Scene, random_body, random_bout, random_device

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
        slow_end_s = start_s + pace * (end_s - start_s)
        slow = breaths.plan_at_rate(rng, style, start_s, slow_end_s, unhurried_per_min)
        return breaths.speed_up(slow, start_s, pace)
    if kind == "gasps":
        pace = rng.uniform(1, 1.6)
        slow_end_s, rate_per_min = start_s + pace * (end_s - start_s), log_uniform(rng, 2, 7)
        slow = breaths.plan_at_rate(
            rng, breaths.gasping_style(rng), start_s, slow_end_s, rate_per_min
        )
        return breaths.speed_up(slow, start_s, pace)
    if kind == "spontaneous":
        return breaths.plan_at_rate(
            rng, breaths.spontaneous_style(rng), start_s, end_s, log_uniform(rng, 8, 32)
        )
    given = breaths.plan_at_rate(
        rng, breaths.bag_style(rng), start_s, end_s, log_uniform(rng, 4, 30)
    )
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
    scene = Scene(
        200.0, body, replace(device, noise_ohm=body.breath_ohm * noise_size), groups, given
    )
    if groups["technique"] != "none":
        scene.bouts.append(random_bout(rng, groups["technique"], 0, 200, rng.random() < 0.2))
    return scene


def varied_patient(rng: Generator) -> list[Scene]:
    """Plan a patient with fast, unaided or agonal breaths, shocks, and large movements."""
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
