"""Patient-wise folds."""

from collections.abc import Mapping, Sequence

import numpy as np

from vdnet.errors import VdnetError

_SHUFFLE_SPREAD = 0.25


def check_fold_count(patients: int, folds: int) -> None:
    if patients < folds:
        cure = f"Use --folds {patients}, or add patients." if patients > 1 else "Add patients."
        raise VdnetError(
            f"There are fewer patients ({patients}) than folds ({folds}), and a patient is never "
            f"split between folds. {cure}"
        )


def make_folds(sizes: Mapping[str, int], folds: int, seed: int, repeat: int = 0) -> list[list[str]]:
    """Whole patients in `folds` groups of about equal total size.

    Each patient goes to the lightest fold, largest first. The order is blurred so that repeats
    differ.
    """
    check_fold_count(len(sizes), folds)
    rng = np.random.default_rng([seed, repeat])
    patients = sorted(sizes)
    blurred = [(sizes[p] + 1) * rng.lognormal(0, _SHUFFLE_SPREAD) for p in patients]
    members: list[list[str]] = [[] for _ in range(folds)]
    loads = np.zeros(folds)
    for index in np.argsort(blurred)[::-1]:
        lightest = int(loads.argmin())
        members[lightest].append(patients[index])
        loads[lightest] += sizes[patients[index]] + 1e-3
    return [sorted(fold) for fold in members]


def hold_out(patients: Sequence[str], share: float, seed: int) -> set[str]:
    """Validation patients: about `share` of them, at least one, and never all."""
    count = min(len(patients) - 1, max(1, round(share * len(patients)))) if share else 0
    return set(np.random.default_rng(seed).permutation(sorted(patients))[:count].tolist())


def fold_seed(seed: int, repeat: int, fold: int) -> int:
    """The seed of one fit: the same for every model, whatever runs before or beside it."""
    return int(np.random.SeedSequence([seed, repeat, fold]).generate_state(1)[0] >> 1)
