"""The training and test patients of each fit of a run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vdnet.errors import VdnetError
from vdnet.harness.config import Config
from vdnet.harness.data.prepare import PreparedCase
from vdnet.harness.folds import fold_seed, make_folds


@dataclass(frozen=True)
class Split:
    """The patients of one fit.

    Attributes:
        repeat: The number of the repeat, from 0.
        fold: The number of the fold in that repeat, from 0.
        seed: The seed of the fit.
        train: The training patients.
        test: The test patients, or None if the fit is tested on the external dataset.
        size: If `train` holds only some of the fold's training patients, how many.
    """

    repeat: int
    fold: int
    seed: int
    train: tuple[str, ...]
    test: tuple[str, ...] | None
    size: int | None = None

    @property
    def is_scored_live(self) -> bool:
        """Whether live minutes are scored too: only in the first repeat, at the full size."""
        return self.repeat == 0 and self.size is None

    def test_cases(
        self, cases: list[PreparedCase], external: list[PreparedCase]
    ) -> list[PreparedCase]:
        """Return the cases that the fit is tested on."""
        return external if self.test is None else cases_of_patients(cases, self.test)


def cases_of_patients(cases: Sequence[PreparedCase], patients: Iterable[str]) -> list[PreparedCase]:
    """Return the cases of some patients."""
    chosen = set(patients)
    return [case for case in cases if case.patient in chosen]


def breaths_by_family(cases: Sequence[PreparedCase]) -> Counter[str]:
    """Count the scored breaths of each family."""
    breaths: Counter[str] = Counter()
    for case in cases:
        breaths[case.family] += len(case.reference)
    return breaths


def make_splits(cases: list[PreparedCase], config: Config) -> list[Split]:
    """Return a split for each fold of each repeat. No family is on both sides of one."""
    breaths = breaths_by_family(cases)
    family_of = dict(sorted((case.patient, case.family) for case in cases))
    splits = []
    for repeat in range(config.repeats):
        folds = make_folds(breaths, config.folds, config.seed, repeat)
        for fold, test_families in enumerate(folds):
            train = tuple(
                patient for patient in family_of if family_of[patient] not in test_families
            )
            test = tuple(patient for patient in family_of if family_of[patient] in test_families)
            splits.append(Split(repeat, fold, fold_seed(config.seed, repeat, fold), train, test))
    return splits


def smaller_splits(
    cases: list[PreparedCase], splits: list[Split], sizes: tuple[int, ...]
) -> list[Split]:
    """Return each split with each smaller number of training patients in `sizes`.

    A larger draw includes every smaller one. A family counts as one patient.
    """
    family_of = {case.patient: case.family for case in cases}
    fewest = min(len({family_of[patient] for patient in split.train}) for split in splits)
    if max(sizes, default=0) > fewest:
        raise VdnetError(
            f"--patients asks for {max(sizes)} training patients, and a fold has only {fewest}. "
            "Ask for fewer, or use more --folds."
        )
    smaller = []
    for split in splits:
        rng = np.random.default_rng([split.seed, 1])
        order = rng.permutation(sorted({family_of[patient] for patient in split.train})).tolist()
        for size in sizes:
            train = tuple(patient for patient in split.train if family_of[patient] in order[:size])
            smaller.append(replace(split, train=train, size=size))
    return smaller


def external_split(cases: list[PreparedCase], config: Config) -> Split:
    """Return the split that trains on every patient, and tests on the external dataset."""
    everyone = tuple(sorted({case.patient for case in cases}))
    return Split(repeat=0, fold=0, seed=config.seed, train=everyone, test=None)
