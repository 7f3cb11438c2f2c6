"""The `paper` cohort: patients like those of Jaureguibeitia et al. 2020."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vdnet.simulate import breaths, compressions
from vdnet.simulate.compressions import TECHNIQUES
from vdnet.simulate.device import Device
from vdnet.simulate.noise import log_uniform
from vdnet.simulate.scenes import MRX_STEP_OHM, Body, Scene

_MIN_DURATION_S = 100.0
_LUCAS = replace(TECHNIQUES["piston"], rate_per_min=(99.9, 100.1), depth_jitter=(0.001, 0.005))


def paper_patient(rng: Generator) -> list[Scene]:
    """Plan a patient under a piston at 100/min, recorded by a Philips MRx."""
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
