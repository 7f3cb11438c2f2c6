"""Repeated patient-wise cross-validation: the same folds and candidates for every model."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cloudpickle

from vdnet.errors import ModelWarnings, VdnetError, warn
from vdnet.harness.building import build, with_objects
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model, without_minutes
from vdnet.harness.config import Config
from vdnet.harness.fitting import FoldTask, RunData, run_fold
from vdnet.harness.fold_cache import FoldCache
from vdnet.harness.folds import Split
from vdnet.harness.model_code import VDNET, Dependencies, ModelPlan, global_weights, model_code
from vdnet.harness.prediction import FoldResult
from vdnet.models.networks import (
    Point,
    reporting_points,
    require_device,
    resolve_device,
    training_on,
)
from vdnet.models.networks.base import TorchModel
from vdnet.models.user_code import reimport_edited
from vdnet.runtime.array_store import release_pages
from vdnet.runtime.digests import vdnet_digest
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, ask_a_worker, run_tasks, worker_number

OnPoint = Callable[[str, Split, Point], None]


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
    networks = [name for name, entry in entries if isinstance(build(name, entry), TorchModel)]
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
    on_point: OnPoint | None = None,
) -> CrossValidation:
    """Run each model on each split, reusing saved folds and saving each new one at once.

    Args:
        plans: The result of `plan_models`, if the caller has it already.
        cache: The folder of saved folds. With None, nothing is saved or reused.
        on_fold: Is called with the model's name, the split and the result of each fold.
        on_point: Is called likewise with each point of a learning curve, where the fold trains.
    """
    plans = plans or plan_models(config, scheduler)
    saved = FoldCache(cache, config, cases, external)
    fits: dict[str, dict[Split, FoldResult]] = {name: {} for name in plans}
    code = {name: plan.code.known for name, plan in plans.items()}
    model_warnings = ModelWarnings()

    def add(name: str, split: Split, fit: FoldResult, used: Dependencies) -> None:
        fits[name][split] = fit
        code[name] |= used
        model_warnings.show(name, fit.warnings)
        on_fold(name, split, fit)

    # Model by model within a repeat. The default config ends on its quick models, which then
    # keep the other workers busy while the last slow fold finishes.
    folds = sorted(product(plans.values(), splits), key=lambda fold: fold[1].repeat)
    to_train = []
    for plan, split in folds:
        if found := saved.load(plan, split):
            add(plan.name, split, *found)
        else:
            to_train.append((plan, split))
    if reused := len(folds) - len(to_train):
        print(f"Reusing {reused} saved folds; {len(to_train)} are left to train.", file=sys.stderr)

    # The first failure of each model at each number of training patients, None being all.
    failed: dict[tuple[str, int | None], Failure] = {}
    done = _train_folds(to_train, RunData(config, cases, external), jobs, scheduler, on_point)
    for index, result in track(done, "Training folds", len(to_train), show=progress):
        plan, split = to_train[index]
        if not isinstance(result, Failure):
            fit, used = result
            if not code[plan.name].incomplete_because:
                used = _with_changes_during_run(plan, used)
                saved.save(plan, split, fit, used)
            add(plan.name, split, fit, used)
        elif (plan.name, split.size) not in failed:
            failed[plan.name, split.size] = result
            what = f"Model '{plan.name}' failed and is left out"
            if split.size is not None:
                what = f"--patients {split.size} is left out, since '{plan.name}' fails on so few"
            warn(f"{what}: {result.message}")

    # Leave out the models that failed, and each smaller size at which another failed.
    failures = {name: why for (name, size), why in failed.items() if size is None}
    failed_sizes = {size for name, size in failed if name not in failures}
    scored = [split for split in splits if split.size not in failed_sizes]
    fits = {name: {s: fits[name][s] for s in scored} for name in plans if name not in failures}
    return CrossValidation(fits, failures, reused, code)


def _with_changes_during_run(plan: ModelPlan, used: Dependencies) -> Dependencies:
    """Warn, and mark a new fold's record as incomplete, if its code is not what is here now."""
    changed = used.edited_files() or used.changed_libraries() or plan.code.known.edited_files()
    if not changed:
        return used
    why = f"{changed[0]} was edited during the run, or a worker has another version"
    warn(f"The folds of '{plan.name}' may differ in their code, and no more are saved: {why}.")
    return replace(used, incomplete_because=why)


class _Fold(NamedTuple):
    """One model on one split, with the live minutes of each test case if the fold scores them."""

    plan: ModelPlan
    split: Split
    minutes: list[Sequence[Any]]


def _train_folds(
    folds: list[tuple[ModelPlan, Split]],
    data: RunData,
    jobs: int | None,
    scheduler: str | None,
    on_point: OnPoint | None,
) -> Iterator[tuple[int, tuple[FoldResult, Dependencies] | Failure]]:
    """Yield each fold's position, with its result and dependencies, as soon as it is done."""
    # Live minutes are most of the data, and a fold needs only those of its test patients.
    shared = RunData(data.config, without_minutes(data.cases), without_minutes(data.external))
    tasks = []
    for plan, split in folds:
        test = split.test_cases(data.cases, data.external) if split.is_scored_live else []
        minutes = [case.minutes for case in cases_for_model(plan.name, test)]
        entry, code = with_objects(plan.entry), replace(plan.code, start=None)
        tasks.append(_Fold(replace(plan, entry=entry, code=code), split, minutes))
    if not scheduler:
        return run_tasks(partial(_train_fold, on_point), shared, tasks, jobs=jobs)

    starts = {plan.name: plan.code.start for plan, _ in folds if plan.code.start}
    files = {name: (start.setting, start.path.read_bytes()) for name, start in starts.items()}
    remote = [
        _RemoteFold(plan.code.known, cloudpickle.dumps(plan), split, minutes, files.get(plan.name))
        for plan, split, minutes in tasks
    ]
    minutes = [each for task in tasks for each in task.minutes if each]
    large = [*shared.cases, *shared.external, *minutes, *files.values()]
    train = partial(_train_fold_remotely, on_point)
    return run_tasks(train, shared, remote, scheduler=scheduler, large=large)


def _train_fold(
    on_point: OnPoint | None, data: RunData, fold: _Fold
) -> tuple[FoldResult, Dependencies]:
    """Run a fold in this process, and return its result with what it depends on."""
    plan, split, minutes = fold
    test = None
    if any(minutes):
        cases = cases_for_model(plan.name, split.test_cases(data.cases, data.external))
        test = [replace(case, minutes=each) for case, each in zip(cases, minutes, strict=True)]
    weights = global_weights(plan)
    reporting = reporting_points(partial(on_point, plan.name, split) if on_point else None)
    with training_on(plan.device, worker_number()), reporting, ModelWarnings.catch() as caught:
        result = run_fold(data, FoldTask(plan.name, plan.entry, split, test))
    trained = [name for name, now in global_weights(plan).items() if weights.get(name, now) != now]
    if trained:
        raise VdnetError(
            f"it trains {trained[0]}, which all its fits share, so a fold would start from weights "
            "that saw its test patients. Create that in the model, or copy.deepcopy it there."
        )
    release_pages()
    return replace(result, warnings=caught), plan.code.as_it_ran()


class _RemoteFold(NamedTuple):
    """A `_Fold` for a cluster's worker, which may lack its files or hold its modules from before.

    Attributes:
        code: The model's code, as the main process has it.
        plan: The pickled `ModelPlan`, to be read once the worker's modules are up to date.
        detector_file: The setting that names the model's detector file, and the file's content.
    """

    code: Dependencies
    plan: bytes
    split: Split
    minutes: list[Sequence[Any]]
    detector_file: tuple[str, bytes] | None


def _train_fold_remotely(
    on_point: OnPoint | None, data: RunData, fold: _RemoteFold
) -> tuple[FoldResult, Dependencies]:
    """Run a fold on a cluster's worker, after checking that the worker has the same code."""
    reimport_edited(fold.code.paths, fold.code.files)
    changed = replace(fold.code, files={}).edited_files()
    if vdnet_digest() != fold.code.sources[VDNET]:
        changed = [VDNET]
    if changed:
        raise VdnetError(f"a worker has another version of {changed[0]}, or none. Copy it there.")
    plan = pickle.loads(fold.plan)
    with TemporaryDirectory() as folder:
        if fold.detector_file:
            (setting, content), path = fold.detector_file, Path(folder, "detector.onnx")
            path.write_bytes(content)
            plan.entry[setting] = str(path)
        return _train_fold(on_point, data, _Fold(plan, fold.split, fold.minutes))
