"""The simulated patients that the shipped pause detector learns from.

They are the simulator's mixed cohort, with more of what makes compressions hard to tell without a
scale: recordings that hold only a pulse or interference, short excerpts, swings that are small,
very fast or slow, or change in size and shape, and devices that are quiet or slow.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.special import expit

from vdnet.data.simulate import scenes
from vdnet.data.simulate.artefacts import interference
from vdnet.data.simulate.cohorts import lazy_cohort, mixed_patient
from vdnet.data.simulate.noise import drift, log_uniform
from vdnet.dataset import Case, Dataset
from vdnet.frontend.filters import resample
from vdnet.recording import Floats, Recording, Reference

_EQUALISER_HZ = (0.7, 1.5, 3.0, 5.0, 8.0, 14.0)
_SLOW_RATES_HZ = (25.0, 40.0, 60.0)


def pause_cohort(patients: int, seed: int) -> Dataset:
    """Make the cohort. Each patient is simulated only when loaded."""
    description = "simulated 'mixed' cohort, varied for pause detection"
    return lazy_cohort(description, patients, partial(_patient, seed))


def _vary(rng: Generator, scene: scenes.Scene) -> scenes.Scene:
    """At random, make the compressions small, the recording quiet, or the only rhythm a pulse."""
    body, device, bouts = scene.body, scene.device, scene.bouts
    small = rng.random() < 0.12
    if small:
        size = log_uniform(rng, 0.2, 0.6)
        body = replace(body, compression=size, pulse=min(body.pulse, size / 5))
    if small or rng.random() < 0.35:
        quiet = log_uniform(rng, 0.05, 0.4)
        device = replace(device, noise_ohm=quiet * device.noise_ohm)
        body = replace(body, rumble=quiet * body.rumble, wander=quiet * body.wander)
    if scene.breaths and not small and rng.random() < 0.2:
        body, bouts = replace(body, pulse=log_uniform(rng, 0.05, 0.6)), []
    return replace(scene, body=body, device=device, bouts=bouts)


def _distort(rng: Generator, impedance: Floats, fs: float) -> Floats:
    """Change the weight of the harmonics, and let the gain drift and step. Times stay."""
    size = fft.next_fast_len(len(impedance) + round(10 * fs), real=True)
    spectrum = fft.rfft(np.pad(impedance, (0, size - len(impedance)), mode="reflect"))
    harmonics = rng.normal(0.1, 0.5, 4)
    if rng.random() < 0.2:  # Nearly a sine.
        harmonics -= np.array([1, 2, 2, 0])
    gain = np.exp(np.interp(fft.rfftfreq(size, 1 / fs), _EQUALISER_HZ, np.r_[0, 0, harmonics]))
    shaped = fft.irfft(spectrum * gain, size)[: len(impedance)]
    time_s = np.arange(len(shaped)) / fs
    swell = rng.uniform(0, 0.4) * drift(rng, time_s, log_uniform(rng, 25, 150))
    if rng.random() < 0.4:  # New pads, or a machine in place of hands.
        swell += rng.uniform(-2.2, 2.2) * expit((time_s - rng.uniform(0, time_s[-1])) / 2)
    return (shaped - np.median(shaped)) * np.exp(swell)


def _record(rng: Generator, scene: scenes.Scene) -> tuple[Floats, float, Floats]:
    """Render a scene, perhaps distorted. Return the impedance, its rate and the compressions."""
    body, fs = scene.body, scene.device.fs
    impedance, compressions_s = scenes.render(rng, scene)
    impedance -= impedance.mean()
    if rng.random() < (0.2 if scene.breaths or scene.bouts else 0.7):
        size = body.breath_ohm * min(log_uniform(rng, 0.08, 0.5), body.compression / 4)
        impedance += size * interference(rng, np.arange(len(impedance)) / fs)
    if rng.random() < 0.6:
        impedance = _distort(rng, impedance, fs)
    if rng.random() < 0.2:
        slower = float(rng.choice(_SLOW_RATES_HZ))
        impedance, fs = resample(impedance, fs, slower), slower
    if len(compressions_s) > 1 and rng.random() < 0.15:
        rate_per_min = 60 / float(np.median(np.diff(compressions_s)))
        new_rates_per_min = (52, 80) if rate_per_min < 100 else (145, 190)
        speed = max(rng.uniform(*new_rates_per_min) / rate_per_min, 0.6)
        fs, compressions_s = fs * speed, compressions_s / speed
    return impedance, fs, compressions_s


def _patient(seed: int, name: str, number: int) -> list[Case]:
    """Simulate a patient's recordings, each whole and as two short excerpts."""
    rng = np.random.default_rng((seed, number, 1))
    planned = [_vary(rng, scene) for scene in mixed_patient(rng)]
    if rng.random() < 0.25:  # Nothing is done, and little moves.
        body = planned[0].body
        body = replace(body, pulse=0.0, rumble=body.rumble / 4, wander=body.wander / 4)
        planned.append(replace(planned[0], duration_s=150.0, body=body, breaths=[], bouts=[]))
    cases = []
    for scene in planned:
        impedance, fs, compressions_s = _record(rng, scene)
        spans = [(0, len(impedance))]
        for _ in range(2):
            count = min(round(log_uniform(rng, 15, 90) * fs), len(impedance) // 2)
            first = int(rng.integers(len(impedance) - count))
            spans.append((first, first + count))
        for first, last in spans:
            recording = Recording(impedance[first:last], fs, start_s=first / fs, name=name)
            no_breaths = Reference(np.empty(0))
            cases.append(Case(name, recording, no_breaths, compressions_s=compressions_s))
    return cases
