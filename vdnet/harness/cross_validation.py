"""Repeated patient-wise cross-validation: the same folds and candidates for every model."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from vdnet.errors import warn
from vdnet.harness.building import build
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.config import Config
from vdnet.harness.dependencies.values import ValueDigester
from vdnet.harness.dispatch import ModelPlan, run_folds
from vdnet.harness.fold_cache import FoldCache
from vdnet.harness.folds import Split
from vdnet.harness.model_code import (
    DEFINITION,
    Dependencies,
    definition_digest,
    model_code,
)
from vdnet.harness.prediction import FoldResult
from vdnet.models.networks import require_device, resolve_device, uses_device
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, ask_a_worker


@dataclass(frozen=True)
class CrossValidation:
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
    code: dict[str, Dependencies]


def plan_models(config: Config, scheduler: str | None = None) -> dict[str, ModelPlan]:
    """Find each model's code and device. Call it before preparing, which runs some of the code."""
    entries = config.models.items()
    code = {name: model_code(name, entry) for name, entry in entries}
    networks = [name for name, entry in entries if uses_device(build(name, entry))]
    device = config.device
    if networks and scheduler:
        device = ask_a_worker(scheduler, resolve_device, device)
    elif networks:
        require_device(device)
        device = resolve_device(device)
    return {
        name: ModelPlan(name, entry, code[name], device if name in networks else "cpu")
        for name, entry in entries
    }


def cross_validate(
    cases: list[PreparedCase],
    external: list[PreparedCase],
    splits: list[Split],
    config: Config,
    *,
    plans: Mapping[str, ModelPlan] | None = None,
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    on_fold: Callable[[str, Split, FoldResult], None] = lambda *_: None,
) -> CrossValidation:
    """Run each model on each split, reusing saved folds and saving each new one at once.

    Args:
        cases: The cases to cross-validate on.
        external: The cases of the external dataset, if there is one.
        splits: The patients of each fit.
        config: The experiment's settings.
        plans: The result of `plan_models`, if the caller has it already.
        cache: The folder of saved folds. With None, nothing is saved or reused.
        jobs: The number of processes. None uses every core.
        scheduler: The address of a Dask cluster to use instead.
        progress: Whether to show a progress bar.
        on_fold: Is called with the model's name, the split and the result of each fold.
    """
    plans = plans or plan_models(config, scheduler)
    results = _Results(plans, FoldCache(cache, config, cases, external), on_fold)
    # Model by model within a repeat. The default config ends on its quick models, which then
    # keep the other workers busy while the last slow fold finishes.
    folds = sorted(product(plans.values(), splits), key=lambda fold: fold[1].repeat)
    to_train = []
    for plan, split in folds:
        if not results.add_saved(plan, split):
            to_train.append((plan, split))
    reused = len(folds) - len(to_train)
    if reused:
        print(f"Reusing {reused} saved folds; {len(to_train)} are left to train.", file=sys.stderr)

    done = run_folds(to_train, config, cases, external, jobs=jobs, scheduler=scheduler)
    for index, result in track(done, "Training folds", len(to_train), show=progress):
        plan, split = to_train[index]
        if isinstance(result, Failure):
            results.add_failure(plan.name, split, result)
        else:
            results.add_new(plan, split, *result)
    return results.finish(splits, reused)


class _Results:
    """Collects the folds of a cross-validation as they come, and saves the new ones."""

    def __init__(
        self,
        plans: Mapping[str, ModelPlan],
        cache: FoldCache,
        on_fold: Callable[[str, Split, FoldResult], None],
    ) -> None:
        self._cache, self._on_fold = cache, on_fold
        self._fits: dict[str, dict[Split, FoldResult]] = {name: {} for name in plans}
        self._code = {name: plan.code.known for name, plan in plans.items()}
        # The first failure of each model at each number of training patients, None being all.
        self._failures: dict[tuple[str, int | None], Failure] = {}
        for name, code in self._code.items():
            self._warn_if_unsaved(name, code)

    def add_saved(self, plan: ModelPlan, split: Split) -> bool:
        """Add a fold from the cache, and return whether it was there."""
        saved = self._cache.load(plan, split)
        if saved:
            self._add(plan.name, split, *saved)
        return saved is not None

    def add_new(self, plan: ModelPlan, split: Split, fit: FoldResult, used: Dependencies) -> None:
        """Add a fold that has just run, and save it if all that it depends on is known."""
        if not used.incomplete_because:
            used = replace(used, incomplete_because=_change_during_run(used, plan))
        if not self._code[plan.name].incomplete_because:
            self._warn_if_unsaved(plan.name, used)
            if not used.incomplete_because:
                self._cache.save(plan, split, fit, used)
        self._add(plan.name, split, fit, used)

    def add_failure(self, name: str, split: Split, failure: Failure) -> None:
        """Note that a fold failed, and warn of it unless a like one has already."""
        size = split.size
        if (name, size) in self._failures:
            return
        self._failures[name, size] = failure
        if size is None:
            warn(f"Model '{name}' failed and is left out: {failure.message}")
        else:
            warn(
                f"--patients {size} is left out, since '{name}' fails on so few: {failure.message}"
            )

    def finish(self, splits: list[Split], reused: int) -> CrossValidation:
        """Leave out the models that failed, and each smaller size at which another failed."""
        failures = {name: why for (name, size), why in self._failures.items() if size is None}
        failed_sizes = {size for name, size in self._failures if name not in failures}
        scored = [split for split in splits if split.size not in failed_sizes]
        fits = {
            name: {split: by_split[split] for split in scored}
            for name, by_split in self._fits.items()
            if name not in failures
        }
        return CrossValidation(fits, failures, reused, self._code)

    def _add(self, name: str, split: Split, fit: FoldResult, used: Dependencies) -> None:
        self._fits[name][split] = fit
        self._code[name] |= used
        self._on_fold(name, split, fit)

    def _warn_if_unsaved(self, name: str, code: Dependencies) -> None:
        if self._cache.folder and code.incomplete_because:
            warn(
                f"Folds of '{name}' are neither saved nor reused, since not all that they depend "
                f"on is known: {code.incomplete_because}."
            )


def _change_during_run(used: Dependencies, plan: ModelPlan) -> str | None:
    """Say how the code of a new fold differs from what this process has, if it does."""
    changed = used.edited_files() or used.changed_libraries() or plan.code.known.edited_files()
    if changed:
        return f"{changed[0]} was edited during the run, or a worker has another version"
    if definition_digest(plan.name, plan.entry, ValueDigester()) != plan.code.key()[DEFINITION]:
        return "a global value that it uses was changed during the run"
    return None
