"""Repeated patient-wise cross-validation: the same folds and candidates for every model."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from vdnet.errors import VdnetError, warn
from vdnet.harness.config import Config
from vdnet.harness.data.prepare import PreparedCase
from vdnet.harness.dependencies.model_code import (
    DEFINITION,
    Code,
    ModelCode,
    definition_of,
    model_code,
)
from vdnet.harness.dependencies.values import Content
from vdnet.harness.dispatch import Plan, run_folds
from vdnet.harness.fitting import FoldResult, Split, breaths_by_family
from vdnet.harness.folds import fold_seed, make_folds
from vdnet.harness.store.fold_cache import FoldCache
from vdnet.models import devices
from vdnet.models.registry import build
from vdnet.progress import track
from vdnet.workers import Failure, ask_a_worker


@dataclass(frozen=True)
class Outcome:
    """The result of a cross-validation.

    Attributes:
        fits: The folds of each model that never failed on a whole training fold.
        failures: The first failure of each other model.
        reused: How many of the folds were saved ones.
        code: All that each model's folds were made with.
    """

    fits: dict[str, dict[Split, FoldResult]]
    failures: dict[str, Failure]
    reused: int
    code: dict[str, Code]


def plan_models(config: Config, scheduler: str | None = None) -> dict[str, Plan]:
    """Each model's code and device. Take these before preparing, which runs part of the code."""
    code: dict[str, ModelCode] = {n: model_code(n, entry) for n, entry in config.models.items()}
    networks = [n for n, entry in config.models.items() if devices.uses_device(build(n, entry))]
    device = config.device
    if networks and scheduler:
        device = ask_a_worker(scheduler, devices.resolve, device)
    elif networks:
        devices.require(device)
        device = devices.resolve(device)
    return {
        name: Plan(name, entry, code[name], device if name in networks else "cpu")
        for name, entry in config.models.items()
    }


def make_splits(cases: list[PreparedCase], config: Config) -> list[Split]:
    breaths = breaths_by_family(cases)
    family = dict(sorted((case.patient, case.family) for case in cases))
    return [
        Split(
            repeat,
            fold,
            fold_seed(config.seed, repeat, fold),
            tuple(patient for patient in family if family[patient] not in test),
            tuple(patient for patient in family if family[patient] in test),
        )
        for repeat in range(config.repeats)
        for fold, test in enumerate(make_folds(breaths, config.folds, config.seed, repeat))
    ]


def smaller_splits(
    cases: list[PreparedCase], splits: list[Split], sizes: tuple[int, ...]
) -> list[Split]:
    """Each split with fewer training patients. A larger draw holds the smaller; twins are one."""
    family, smaller = {case.patient: case.family for case in cases}, []
    fewest = min(len({family[patient] for patient in split.train}) for split in splits)
    if max(sizes, default=0) > fewest:
        raise VdnetError(
            f"--patients asks for {max(sizes)} training patients, and a fold has only {fewest}. "
            "Ask for fewer, or use more --folds."
        )
    for split in splits:
        rng = np.random.default_rng([split.seed, 1])
        order = rng.permutation(sorted({family[patient] for patient in split.train})).tolist()
        for size in sizes:
            train = tuple(patient for patient in split.train if family[patient] in order[:size])
            smaller.append(replace(split, train=train, size=size))
    return smaller


def whole_split(cases: list[PreparedCase], config: Config) -> Split:
    """Training on every patient, as for external validation and for export."""
    return Split(0, 0, config.seed, tuple(sorted({case.patient for case in cases})), None)


def _checked(code: Code, plan: Plan) -> Code:
    """The code of a new fold, marked if it is not what this process has."""
    if code.incomplete_because:
        return code
    if changed := code.edited() or code.other_versions() or plan.code.known.edited():
        why = f"{changed[0]} was edited during the run, or a worker has another version"
    elif definition_of(plan.name, plan.entry, Content()) != plan.code.key()[DEFINITION]:
        why = "a global value that it uses was changed during the run"
    else:
        return code
    return replace(code, incomplete_because=why)


def _warn_unsaved(name: str, code: Code) -> None:
    warn(
        f"Folds of '{name}' are neither saved nor reused, since not all that they depend on is "
        f"known: {code.incomplete_because}."
    )


def _warn_failed(name: str, size: int | None, failure: Failure) -> None:
    if size is None:
        warn(f"Model '{name}' failed and is left out: {failure.message}")
    else:
        warn(f"--patients {size} is left out, since '{name}' fails on so few: {failure.message}")


def cross_validate(
    cases: list[PreparedCase],
    external: list[PreparedCase],
    splits: list[Split],
    config: Config,
    *,
    plans: Mapping[str, Plan] | None = None,
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    finished: Callable[[str, Split, FoldResult], None] = lambda *_: None,
) -> Outcome:
    """Run each model on each split that `cache` does not hold, saving every result at once.

    `finished` is told of each fold, saved or new.
    """
    plans = plans or plan_models(config, scheduler)
    saved = FoldCache(cache, config, cases, external)
    code = {name: plan.code.known for name, plan in plans.items()}
    for name in plans:
        if cache and code[name].incomplete_because:
            _warn_unsaved(name, code[name])
    fits: dict[str, dict[Split, FoldResult]] = {name: {} for name in plans}
    failed: dict[tuple[str, int | None], Failure] = {}

    def keep(name: str, split: Split, fit: FoldResult, used: Code) -> None:
        fits[name][split], code[name] = fit, code[name] | used
        finished(name, split, fit)

    # Model by model within a repeat. The default config ends on its quick models, which then
    # keep the other workers busy while the last slow fold finishes.
    to_train = []
    for plan, split in sorted(product(plans.values(), splits), key=lambda pair: pair[1].repeat):
        if found := saved.load(plan, split):
            keep(plan.name, split, *found)
        else:
            to_train.append((plan, split))
    if reused := sum(map(len, fits.values())):
        print(f"Reusing {reused} saved folds; {len(to_train)} are left to train.", file=sys.stderr)

    done = run_folds(to_train, config, cases, external, jobs=jobs, scheduler=scheduler)
    for index, result in track(done, "Training folds", len(to_train), show=progress):
        plan, split = to_train[index]
        if isinstance(result, Failure):
            if (plan.name, split.size) not in failed:
                failed[plan.name, split.size] = result
                _warn_failed(plan.name, split.size, result)
            continue
        fit, used = result[0], _checked(result[1], plan)
        if cache and used.incomplete_because and not code[plan.name].incomplete_because:
            _warn_unsaved(plan.name, used)
        if not (used.incomplete_because or code[plan.name].incomplete_because):
            saved.save(plan, split, fit, used)
        keep(plan.name, split, fit, used)
    failures = {name: failure for (name, size), failure in failed.items() if size is None}
    too_few = {size for name, size in failed if name not in failures}
    scored = [split for split in splits if split.size not in too_few]
    complete = {n: {split: fits[n][split] for split in scored} for n in plans if n not in failures}
    return Outcome(complete, failures, reused, code)
