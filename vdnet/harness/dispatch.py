"""Sending folds to the processes that run them, and recording what each fold uses there."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vdnet.errors import VdnetError
from vdnet.harness.building import portable_entry
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model, without_minutes
from vdnet.harness.config import Config
from vdnet.harness.dependencies.imported import tracking_usage
from vdnet.harness.dependencies.watch import Usage
from vdnet.harness.entries import Entry
from vdnet.harness.fitting import FoldTask, RunData, run_fold
from vdnet.harness.folds import Split
from vdnet.harness.model_code import VDNET, Dependencies, ModelCode, digest_of
from vdnet.harness.prediction import FoldResult
from vdnet.models.networks import Device, training_on
from vdnet.runtime.array_store import ByReference, StoredList, release_pages
from vdnet.runtime.digests import vdnet_digest
from vdnet.runtime.workers import Failure, Parcels, run_on_cluster, run_tasks, worker_number

_usage_by_model: dict[str, Usage] = {}
"""A model's folds share one record in a process, since a library may cache what the first read."""


@dataclass(frozen=True)
class ModelPlan:
    """How one model is to be run.

    Attributes:
        name: The model's name.
        entry: Its entry in the config.
        code: What is known of its code before any fold has run.
        device: The kind of device that it trains on, never "auto".
    """

    name: str
    entry: Entry
    code: ModelCode
    device: Device


@dataclass(frozen=True)
class _Task:
    """One fold, for another process.

    Attributes:
        model_key: The same for all the folds of one model.
        minutes: The live minutes of each test case, if the fold scores them.
        detector_files: Settings, each with the content of the file that it names.
    """

    plan: ModelPlan
    split: Split
    model_key: str
    minutes: Sequence[Any]
    detector_files: Sequence[tuple[str, bytes]] = ()


def _make_task(
    plan: ModelPlan, split: Split, cases: list[PreparedCase], external: list[PreparedCase]
) -> _Task:
    minutes = []
    if split.is_scored_live:
        test = cases_for_model(plan.name, split.test_cases(cases, external))
        minutes = [case.minutes for case in test]
    key = digest_of(plan.name, plan.entry, plan.code.known.sources, plan.code.known.paths)
    entry, code = portable_entry(plan.name, plan.entry), replace(plan.code, start=None)
    return _Task(replace(plan, entry=entry, code=code), split, key, minutes if any(minutes) else [])


@contextmanager
def _with_local_files(task: _Task) -> Iterator[Entry]:
    """Write the detector files that came with a task, and yield an entry that names the copies."""
    entry = dict(task.plan.entry)
    with ExitStack() as stack:
        for setting, content in task.detector_files:
            path = Path(stack.enter_context(TemporaryDirectory()), "detector.onnx")
            path.write_bytes(content)
            entry[setting] = str(path)
        yield entry


def _run(data: RunData, task: _Task) -> tuple[FoldResult, Dependencies]:
    """Run a fold in this process, and return its result with all that it depends on."""
    plan = task.plan
    test = _test_cases_with_minutes(data, task) if task.minutes else None
    usage = _usage_by_model.setdefault(task.model_key, Usage())
    usage.files = {path: then for path, then in usage.files.items() if Path(path).exists()}
    with (
        tracking_usage(usage),
        _with_local_files(task) as entry,
        training_on(plan.device, worker_number()),
    ):
        result = run_fold(data, FoldTask(plan.name, entry, task.split, test))
    release_pages()
    return result, plan.code.with_usage(usage)


def _test_cases_with_minutes(data: RunData, task: _Task) -> list[PreparedCase]:
    cases = cases_for_model(task.plan.name, task.split.test_cases(data.cases, data.external))
    return [
        replace(case, minutes=minutes) for case, minutes in zip(cases, task.minutes, strict=True)
    ]


def _run_locally(data: ByReference[RunData], task: _Task) -> tuple[FoldResult, Dependencies]:
    return _run(data.value, task)


def _run_remotely(parcels: Parcels, sent: tuple[Config, _Task]) -> tuple[FoldResult, Dependencies]:
    """Run a fold on a cluster's worker, after checking that the worker has the same code."""
    (config, task), (cases, external, minutes, detector_files) = sent, parcels
    code = replace(task.plan.code.known, files={})
    with tracking_usage():
        changed = code.edited_files() if vdnet_digest() == code.sources[VDNET] else [VDNET]
    if changed:
        raise VdnetError(f"a worker has another version of {changed[0]}, or none. Copy it there.")
    task = replace(task, minutes=minutes, detector_files=detector_files)
    return _run(RunData(config, list(cases), list(external)), task)


@dataclass(frozen=True)
class _PickledByValue:
    """Pickles a `StoredList` as its items, without reading them into objects here."""

    stored: StoredList[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        release_pages()
        return pickle.loads, (self.stored.read_bytes(),)


def _pack_for_cluster(
    folds: Sequence[tuple[ModelPlan, Split]], tasks: list[_Task], data: RunData
) -> Iterator[tuple[Parcels, tuple[Config, _Task]]]:
    """Yield each task with its parcels: all cases, its live minutes, and its detector file."""
    config, cases, external = data
    # The cluster sends each object once, so the folds must share these.
    by_value: dict[int, _PickledByValue] = {}
    plans = {plan.name: plan for plan, _ in folds}
    detector_files = {
        name: [(plan.code.start.setting, plan.code.start.path.read_bytes())]
        for name, plan in plans.items()
        if plan.code.start
    }

    def portable(minutes: Any) -> Any:
        if isinstance(minutes, StoredList):
            return by_value.setdefault(id(minutes), _PickledByValue(minutes))
        return minutes

    for task in tasks:
        minutes = list(map(portable, task.minutes))
        parcels = cases, external, minutes, detector_files.get(task.plan.name, [])
        yield parcels, (config, replace(task, minutes=[]))


def run_folds(
    folds: Sequence[tuple[ModelPlan, Split]],
    config: Config,
    cases: list[PreparedCase],
    external: list[PreparedCase],
    *,
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[int, tuple[FoldResult, Dependencies] | Failure]]:
    """Yield each fold's position, with its result and dependencies, as soon as it is done."""
    tasks = [_make_task(plan, split, cases, external) for plan, split in folds]
    # Live minutes are most of the data, and a fold needs only those of its test patients.
    data = RunData(config, without_minutes(cases), without_minutes(external))
    if scheduler:
        return run_on_cluster(_run_remotely, list(_pack_for_cluster(folds, tasks, data)), scheduler)
    return run_tasks(_run_locally, ByReference(data), tasks, jobs=jobs)
