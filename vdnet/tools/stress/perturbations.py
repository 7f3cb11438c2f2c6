"""Ways to make a labelled recording harder while its reference stays right.

To add one, copy `noise` and give it a row in `PERTURBATIONS`. `vdnet stress`, `vdnet simulate
--onto` and their help then have it.

- It takes a random generator, a case, a severity and any real artefacts, and returns a new case.
- The first line of its docstring is the caption of its curves in the report.
- Its sizes are multiples of the size of the case's breaths, so the signal's unit does not matter.
- Its random draws do not depend on the severity, so one seed gives one disturbance at every size.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal.windows import tukey

from vdnet.data.simulate import artefacts, compressions
from vdnet.data.simulate.compressions import TECHNIQUES, Bout
from vdnet.data.simulate.device import resample
from vdnet.data.simulate.library import Artefact, ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ, add_at, coloured, log_uniform
from vdnet.data.simulate.retiming import breath_size, change_breathing_rate, low_pass
from vdnet.dataset import Case
from vdnet.errors import VdnetError
from vdnet.recording import Floats, Recording
from vdnet.settings import unknown_name_message

Library = ArtefactLibrary | None
"""Real artefacts to disturb with. With None, all are simulated."""
Severities = Mapping[str, Sequence[float]]
USUAL_COMPRESSION_SIZE = 5.0
"""In breaths: the size of the compressions while their rate or unevenness is varied."""
MOVEMENT_EVERY_S = 60.0
GAIN_STEP_EVERY_S = (40.0, 140.0)
GAP_S = (0.02, 10.0)
_MEAN_BELOW_HZ = (0.5, 1.0)
"""The range of the cutoff that separates the compressions' mean from their swing."""


def _sample_count(case: Case) -> int:
    """The number of samples on the simulator's grid that covers the recording."""
    return int((case.recording.duration_s + 1) * FS_HZ)


def _with_impedance(case: Case, impedance: Floats) -> Case:
    return replace(case, recording=replace(case.recording, impedance=impedance))


def _add_signal(case: Case, signal: Floats) -> Case:
    """Add a signal that is on the simulator's grid, and in multiples of a breath."""
    impedance = case.recording.impedance
    added = resample(signal, case.recording.fs)[: len(impedance)]
    return _with_impedance(case, impedance + breath_size(case) * added)


def _replay(rng: Generator, piece: Artefact, bout: Bout, count: int) -> tuple[Floats, Floats]:
    """Play recorded compressions at the times of a bout. Return the signal and its crests."""
    signal, crests_s = np.zeros(count), [np.empty(0)]
    cycles = (len(piece.edges) - 1) // 2 * 2  # An even number keeps strokes alternating.
    for edges_s in bout.series:
        index = np.arange(int(np.ceil(edges_s[0] * FS_HZ)), int(edges_s[-1] * FS_HZ))
        position = np.interp(index / FS_HZ, edges_s, np.arange(len(edges_s))) + rng.integers(cycles)
        source = np.interp(position % cycles, np.arange(len(piece.edges)), piece.edges)
        signal[index] = np.interp(source, np.arange(len(piece.samples)), piece.samples)
        crests_s.append(edges_s[:-1] + np.diff(edges_s) / 2)
    return gaussian_filter1d(signal, 0.6), np.concatenate(crests_s)


def _uneven_depth(rng: Generator, bout: Bout, count: int, unevenness: float) -> Floats:
    """Give a gain for each sample, which makes strokes in turn deeper and shallower."""
    edges_s = np.concatenate([np.empty(0), *bout.series])
    strokes = len(edges_s) + 1
    alternating = (-1.0) ** np.arange(strokes) * rng.normal(1, 0.25, strokes)
    stroke_of_sample = edges_s.searchsorted(np.arange(count) / FS_HZ)
    return np.maximum(1 + unevenness * alternating, 0)[stroke_of_sample]


def add_compressions(
    rng: Generator,
    case: Case,
    library: Library = None,
    *,
    size: float = USUAL_COMPRESSION_SIZE,
    rate_per_min: float | None = None,
    unevenness: float = 0.0,
    mean: float = 1.0,
) -> Case:
    """Add chest compressions with pauses, in 30:2 or in longer series.

    Args:
        rng: The source of every random choice.
        case: The labelled recording.
        library: Recorded compressions to use in place of simulated ones.
        size: Their swing, as a multiple of a breath.
        rate_per_min: Their rate. Default: one that is usual for the technique drawn.
        unevenness: The share by which strokes are in turn deeper and shallower, give or take a
            quarter of it.
        mean: Compressions shift the average impedance. This share of the shift is kept.
    """
    count = _sample_count(case)
    pieces = library.compressions if library else ()
    timing_rng, shape_rng, depth_rng = rng.spawn(3)
    technique = TECHNIQUES["manual" if pieces else str(rng.choice(list(TECHNIQUES)))]
    series_s = None if rng.random() < 0.35 else log_uniform(rng, 25, 200)
    end_s = case.recording.duration_s
    bout = compressions.plan(
        timing_rng, technique, 0, end_s, mean_series_s=series_s, rate_per_min=rate_per_min
    )
    if pieces:
        lengths = np.array([len(piece.samples) for piece in pieces])
        piece = pieces[shape_rng.choice(len(pieces), p=lengths / lengths.sum())]
        signal, crests_s = _replay(shape_rng, piece, bout, count)
    else:
        signal, crests_s = compressions.render(shape_rng, bout, np.zeros(count))
    depth = _uneven_depth(depth_rng, bout, count, unevenness)
    direction = -1 if rng.random() < 0.2 else 1
    signal = direction * size * gaussian_filter1d(depth, 1.0) * signal
    if mean != 1:
        cutoff_hz = shape_rng.uniform(*_MEAN_BELOW_HZ)
        signal -= (1 - mean) * low_pass(Recording(signal, FS_HZ), cutoff_hz)
    known_s = np.empty(0) if case.compressions_s is None else case.compressions_s
    return replace(
        _add_signal(case, signal),
        compressions_s=np.sort(np.r_[known_s, crests_s + case.recording.start_s]),
    )


def compression_size(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """Compressions with pauses. They shift the average impedance, so it jumps when they stop."""
    return add_compressions(rng, case, library, size=severity)


def compression_rate(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """Compressions of five times a breath, slower and faster than the guidelines ask."""
    return add_compressions(rng, case, library, rate_per_min=severity)


def compression_unevenness(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """Compressions of five times a breath, whose strokes are in turn deeper and shallower."""
    return add_compressions(rng, case, library, unevenness=severity)


def _simulate_movement(rng: Generator) -> Floats:
    """Seconds of leaning, shaking or both, which may leave the baseline elsewhere for a while."""
    count = round(log_uniform(rng, 1.0, 10.0) * FS_HZ)
    shaking = log_uniform(rng, 0.02, 1.5) * coloured(rng, count, 0.1, log_uniform(rng, 0.6, 5), 1.0)
    shape = tukey(count, rng.uniform(0.2, 1.0)) * (1 + shaking)
    if rng.random() < 0.3:
        settling = np.exp(-np.linspace(0, 6, round(log_uniform(rng, 10, 60) * FS_HZ)))
        shift = rng.uniform(-1, 1) * np.r_[np.linspace(0, 1, count), settling]
        shape = np.pad(shape, (0, len(settling))) + shift
    return shape / np.ptp(shape)


def movement(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """One movement in every minute, up or down. The breaths under it still count."""
    signal = np.zeros(_sample_count(case))
    pieces = library.movements if library else ()
    for start_s in np.arange(0, case.recording.duration_s, MOVEMENT_EVERY_S):
        shape = pieces[rng.integers(len(pieces))].samples if pieces else _simulate_movement(rng)
        at_s = start_s + rng.uniform(0, MOVEMENT_EVERY_S - 10)
        add_at(signal, at_s, rng.choice([-1, 1]) * shape)
    return _add_signal(case, severity * signal)


def noise(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """Noise from white to pink, which reaches down into the band of breaths."""
    high_hz, slope = log_uniform(rng, 3.0, 20.0), rng.uniform(0, 1)
    return _add_signal(case, severity * coloured(rng, _sample_count(case), 0.05, high_hz, slope))


def pulse(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """The ripple of a beating heart, regular or not."""
    return _add_signal(case, severity * artefacts.pulse(rng, _sample_count(case)))


def breathing_rate(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """The same breaths at another median rate. The pulse and compressions keep theirs."""
    return change_breathing_rate(case, severity)


def gain_steps(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """The swing around the baseline falls by a factor and comes back, every minute or two."""
    recording = case.recording
    count = int(recording.duration_s / GAIN_STEP_EVERY_S[0]) + 1
    steps_s = rng.uniform(*GAIN_STEP_EVERY_S, count).cumsum() - GAIN_STEP_EVERY_S[0] / 2
    passed = steps_s.searchsorted(np.arange(len(recording.impedance)) / recording.fs)
    gain = np.where((passed + rng.integers(2)) % 2, 1 / severity, 1.0)
    baseline = low_pass(recording, 0.02, order=2)
    return _with_impedance(case, baseline + gain * (recording.impedance - baseline))


def lost_samples(rng: Generator, case: Case, severity: float, library: Library) -> Case:
    """A share of the samples is lost, in gaps of up to 10 s. Breathing goes on meanwhile."""
    impedance = case.recording.impedance.copy()
    lost = np.zeros(len(impedance), bool)
    wanted = round(severity * len(lost))
    while wanted > 0:
        length = min(wanted, max(1, round(log_uniform(rng, *GAP_S) * case.recording.fs)))
        gap = lost[rng.integers(len(lost)) :][:length]
        wanted -= int((~gap).sum())
        gap[:] = True
    impedance[lost] = np.nan
    return _with_impedance(case, impedance)


@dataclass(frozen=True)
class Perturbation:
    """One kind of disturbance.

    Attributes:
        apply: The function that disturbs a case.
        unit: What a severity measures, for axes and messages.
        severities: Those that a stress test tries by default.
        limits: The lowest and the highest severity that a user may ask for.
        acts_on: Its turn when `perturb` combines several kinds. The breathing changes first, then
            what is added to the signal, and last what the recorder does to the sum.
    """

    apply: Callable[[Generator, Case, float, Library], Case]
    unit: str
    severities: tuple[float, ...]
    limits: tuple[float, float] = (0, 1000)
    acts_on: Literal["breathing", "signal", "recorder"] = "signal"

    @property
    def caption(self) -> str:
        """The first line of its docstring, which reports show."""
        return (self.apply.__doc__ or "").partition("\n")[0]


_BREATHS = "times a breath"
PERTURBATIONS = {
    "compression-size": Perturbation(compression_size, _BREATHS, (1, 3, 10, 20, 30)),
    "compression-rate": Perturbation(
        compression_rate, "compressions a minute", (60, 80, 100, 120, 150, 180), (30, 300)
    ),
    "compression-unevenness": Perturbation(
        compression_unevenness, "share of the depth", (0.1, 0.2, 0.4, 0.6, 0.8), (0, 1)
    ),
    "movement": Perturbation(movement, _BREATHS, (1, 3, 10, 20, 40)),
    "noise": Perturbation(noise, "RMS, times a breath", (0.1, 0.2, 0.5, 1, 2)),
    "pulse": Perturbation(pulse, _BREATHS, (0.3, 1, 3, 10, 30)),
    "breathing-rate": Perturbation(
        breathing_rate,
        "breaths a minute",
        (4, 6, 10, 30, 40, 46, 52, 60),
        (1, 120),
        acts_on="breathing",
    ),
    "gain-steps": Perturbation(gain_steps, "factor", (2, 4, 10, 30), (1, 1000), acts_on="recorder"),
    "lost-samples": Perturbation(
        lost_samples, "share lost", (0.02, 0.1, 0.25, 0.5), (0, 0.95), acts_on="recorder"
    ),
}
_COMPRESSION_KEYWORDS = {
    "compression-size": "size",
    "compression-rate": "rate_per_min",
    "compression-unevenness": "unevenness",
    "compression-mean": "mean",
}
"""The keyword of `add_compressions` that each kind sets. Only training varies the mean."""


def _parse_kind(text: str) -> tuple[str, Sequence[float]]:
    kind, given, numbers = (part.strip() for part in text.partition("="))
    if kind not in PERTURBATIONS:
        raise VdnetError(unknown_name_message("perturbation", kind, list(PERTURBATIONS)))
    known = PERTURBATIONS[kind]
    try:
        severities = [float(each) for each in numbers.split(",")] if given else known.severities
    except ValueError:
        severities = [np.nan]
    low, high = known.limits
    if not all(low <= severity <= high for severity in severities):
        raise VdnetError(
            f"'{text}': severities of {kind} are numbers from {low:g} to {high:g} ({known.unit}). "
            f"Write, for example, {kind}={known.severities[0]:g},{known.severities[-1]:g}."
        )
    return kind, severities


def parse_severities(texts: str | Sequence[str]) -> dict[str, tuple[float, ...]]:
    """Parse texts of the form `KIND` or `KIND=A,B,...` into each kind's sorted severities."""
    if isinstance(texts, Mapping):
        raise VdnetError('Give perturbations as a list of texts, such as ["movement=5,20"].')
    parsed: dict[str, tuple[float, ...]] = {}
    for kind, severities in map(_parse_kind, [texts] if isinstance(texts, str) else texts):
        parsed[kind] = tuple(sorted({*parsed.get(kind, ()), *map(float, severities)}))
    return parsed


def perturb(
    rng: Generator, case: Case, severities: Mapping[str, float], library: Library = None
) -> Case:
    """Apply several kinds of disturbance at once, each at the severity given for it.

    Every size refers to the undisturbed breaths. The `compression-` kinds together describe one
    set of compressions.
    """
    keywords = {
        keyword: severities[kind]
        for kind, keyword in _COMPRESSION_KEYWORDS.items()
        if kind in severities
    }
    others = sorted(set(severities) - set(_COMPRESSION_KEYWORDS))

    def acting_on(part: str) -> list[str]:
        return [kind for kind in others if PERTURBATIONS[kind].acts_on == part]

    def apply(kind: str, case: Case) -> Case:
        return PERTURBATIONS[kind].apply(rng, case, severities[kind], library)

    for kind in acting_on("breathing"):
        case = apply(kind, case)
    clean = case
    if keywords:
        case = add_compressions(rng, clean, library, **keywords)
    for kind in acting_on("signal"):
        alone = apply(kind, clean).recording.impedance
        case = _with_impedance(case, case.recording.impedance + alone - clean.recording.impedance)
    for kind in acting_on("recorder"):
        case = apply(kind, case)
    return case
