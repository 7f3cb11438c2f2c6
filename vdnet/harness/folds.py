"""Dividing patients into folds."""

from collections.abc import Mapping, Sequence

import numpy as np

from vdnet.errors import VdnetError

_SHUFFLE_SPREAD = 0.25


def check_fold_count(patients: int, folds: int) -> None:
    """Refuse more folds than there are patients."""
    if patients < folds:
        cure = f"Use --folds {patients}, or add patients." if patients > 1 else "Add patients."
        raise VdnetError(
            f"There are fewer patients ({patients}) than folds ({folds}), and a patient is never "
            f"split between folds. {cure}"
        )


def make_folds(sizes: Mapping[str, int], folds: int, seed: int, repeat: int = 0) -> list[list[str]]:
    """Divide patients into groups of about equal total size.

    The largest patient goes first, and each joins the group that is smallest so far. Noise on the
    sizes changes that order from repeat to repeat.

    Args:
        sizes: The size of each patient, such as their number of breaths.
        folds: The number of groups.
        seed: The run's seed.
        repeat: The number of the repeat.
    """
    check_fold_count(len(sizes), folds)
    rng = np.random.default_rng([seed, repeat])
    patients = sorted(sizes)
    noisy_sizes = [(sizes[p] + 1) * rng.lognormal(0, _SHUFFLE_SPREAD) for p in patients]
    members: list[list[str]] = [[] for _ in range(folds)]
    loads = np.zeros(folds)
    for index in np.argsort(noisy_sizes)[::-1]:
        lightest = int(loads.argmin())
        members[lightest].append(patients[index])
        loads[lightest] += sizes[patients[index]] + 1e-3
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
