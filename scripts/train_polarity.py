"""Train the network that tells whether a recording is upside down, and cross-validate it.

    .venv/bin/python scripts/train_polarity.py

Every recording counts as upright, and its flipped copy as inverted, so no breath marks are needed.
It learns from the shipped detectors' training data and from the bedside records of `icu`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from numpy.random import Generator
from shipped_data import DATA, SEED, split_bidmc, training_data
from torch import nn

import vdnet
from vdnet.data.simulate.retiming import bridge_gaps, low_pass
from vdnet.data.simulate.scenes import DOWNWARD_SHARE
from vdnet.dataset import Case
from vdnet.frontend.polarity import STRIDE, WEIGHTS_FILE, judged_inverted, sample_windows
from vdnet.models.networks.inference import one_thread
from vdnet.recording import Floats, Recording
from vdnet.resources import shipped_folder

SHARES = {"bidmc": 0.3, "bidmc, disturbed": 0.2, "icu": 0.25, "simulated": 0.25}
"""Of the windows in a batch."""
COPIES = 8
"""Of each real recording, at other speeds and from other starts."""
LAYERS = ((16, 9), (16, 5), (24, 5), (24, 5), (24, 3))
"""The filters and the kernel length of each convolution."""
STEPS, BATCH, LEARNING_RATE = 2500, 64, 0.01
FOLDS = 5
NOT_TRAINED_ON = ("a654s", "a608s")
"""One is for evaluation only, and the other is empty."""


@dataclass(frozen=True)
class Example:
    """One recording's windows. A `copy` is trained on, but not scored."""

    kind: str
    patient: str
    windows: Floats
    breathing: bool = True
    copy: bool = False


def _with_copies(rng: Generator, kind: str, patient: str, signal: Recording) -> Iterator[Example]:
    yield Example(kind, patient, sample_windows(signal))
    for _ in range(COPIES):
        later = signal.impedance[rng.integers(int(30 * signal.fs)) :]
        copy = replace(signal, impedance=later, fs=signal.fs * rng.lognormal(0, 0.25))
        yield Example(kind, patient, sample_windows(copy), copy=True)


def _compressions_go_up(case: Case) -> bool:
    if case.compressions_s is None or not len(case.compressions_s):
        return False
    fast = bridge_gaps(case.recording) - low_pass(case.recording, 0.7)
    at_full_depth = fast.take((case.compressions_s * case.recording.fs).astype(int), mode="clip")
    return bool(at_full_depth.mean() > 0)


def examples() -> Iterator[Example]:
    rng, (bidmc, _) = np.random.default_rng(SEED), split_bidmc(())
    for case in bidmc.cases():
        yield from _with_copies(rng, "bidmc", case.patient, case.recording)
    for path in sorted((DATA / "icu").glob("*.hea")):
        if path.stem not in NOT_TRAINED_ON:  # Neighbouring records can be one person.
            yield from _with_copies(rng, "icu", f"hundred {path.stem[1]}", vdnet.read(path))
    for number, source in enumerate(training_data().sources):
        real = source.patients[0] in bidmc.patients
        for case in source.load() if real or number % 3 == 0 else ():
            # As many compressions go down as up, so that only the breaths show the direction.
            if _compressions_go_up(case) and rng.random() > DOWNWARD_SHARE / (1 - DOWNWARD_SHARE):
                continue
            kind = "bidmc, disturbed" if real else "simulated"
            yield Example(
                kind, case.patient, sample_windows(case.recording), len(case.reference) > 0
            )


def _network() -> nn.Module:
    layers: list[nn.Module] = []
    channels = 2
    for filters, kernel in LAYERS:
        layers += [nn.Conv1d(channels, filters, kernel, STRIDE), nn.ReLU()]
        channels = filters
    output = nn.Linear(channels, 1, bias=False)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), output)


def fit(train: list[Example]) -> list[Floats]:
    """The weights of a network whose score falls when breaths are flipped, and stays with none."""
    owners = [example for example in train for _ in example.windows]
    windows = torch.from_numpy(np.concatenate([example.windows for example in train]))
    breathing = torch.tensor([example.breathing for example in owners])
    counts = Counter(example.kind for example in owners)
    chances = torch.tensor([SHARES[example.kind] / counts[example.kind] for example in owners])
    with one_thread(SEED):
        network = _network()
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, STEPS)
        for rows in torch.multinomial(chances, STEPS * BATCH, replacement=True).split(BATCH):
            upright, flipped = network(torch.cat([windows[rows], -windows[rows]]))[:, 0].chunk(2)
            log_odds = upright - flipped
            losses = torch.where(breathing[rows], nn.functional.softplus(-log_odds), log_odds**2)
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
            schedule.step()
    return [weights.detach().numpy() for weights in network.parameters()]


def cross_validate(every: list[Example]) -> pd.DataFrame:
    """How many recordings get a warning, from networks that did not see their patients."""
    patients, rows = sorted({example.patient for example in every}), []
    for fold in range(FOLDS):
        unseen = set(patients[fold::FOLDS])
        weights = fit([example for example in every if example.patient not in unseen])
        rows += [
            {
                "kind": example.kind if example.breathing else "no breaths",
                "recordings": 1,
                "warned inverted": judged_inverted(-example.windows, weights),
                "warned upright": judged_inverted(example.windows, weights),
            }
            for example in every
            if example.patient in unseen and not example.copy
        ]
    return pd.DataFrame(rows).groupby("kind").sum()


def main() -> None:
    every = list(examples())
    np.savez(shipped_folder("checkpoints") / WEIGHTS_FILE, *fit(every))
    print(cross_validate(every))


if __name__ == "__main__":
    main()
