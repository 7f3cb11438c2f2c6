"""Dividing patients into folds, and the training and test patients of each fit of a run."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vdnet.errors import VdnetError
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.config import Config

_SHUFFLE_SPREAD = 0.25
_MOST_EXTRA_PATIENTS = 2
"""No fold has more than this many patients above another."""


def check_fold_count(patients: int, folds: int) -> None:
    """Refuse more folds than there are patients."""
    if patients < folds:
        cure = f"Use --folds {patients}, or add patients." if patients > 1 else "Add patients."
        raise VdnetError(
            f"There are fewer patients ({patients}) than folds ({folds}), and a patient is never "
            f"split between folds. {cure}"
        )


def make_folds(sizes: Mapping[str, int], folds: int, seed: int, repeat: int = 0) -> list[list[str]]:
    """Divide patients into groups of about equal number and total size, such as of breaths.

    The largest patient goes first, and each joins the group with the smallest total, unless that
    already has too many patients. One of size 0 joins the group with the fewest. Noise on the
    sizes changes the order from repeat to repeat.
    """
    check_fold_count(len(sizes), folds)
    rng = np.random.default_rng([seed, repeat])
    patients = sorted(sizes)
    noisy_sizes = [(sizes[p] + 1) * rng.lognormal(0, _SHUFFLE_SPREAD) for p in patients]
    members: list[list[str]] = [[] for _ in range(folds)]
    loads = np.zeros(folds)
    for index in np.argsort(noisy_sizes)[::-1]:
        size, counts = sizes[patients[index]], np.array([len(fold) for fold in members])
        has_room = counts < counts.min() + (_MOST_EXTRA_PATIENTS if size else 1)
        lightest = int(np.where(has_room, loads, np.inf).argmin())
        members[lightest].append(patients[index])
        loads[lightest] += size + 1e-3
    return [sorted(fold) for fold in members]


def hold_out(patients: Sequence[str], share: float, seed: int) -> set[str]:
    """Draw about `share` of the patients for validation: never all, and none only if it is 0."""
    if not share:
        return set()
    count = min(len(patients) - 1, max(1, round(share * len(patients))))
    return set(np.random.default_rng(seed).permutation(sorted(patients))[:count].tolist())


def fold_seed(seed: int, repeat: int, fold: int) -> int:
    """Return the seed of one fit. It is the same for every model, whatever else runs."""
    return int(np.random.SeedSequence([seed, repeat, fold]).generate_state(1)[0] >> 1)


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
