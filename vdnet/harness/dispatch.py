"""Getting folds to the processes that run them, with their data, their device and a watch."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vdnet.errors import VdnetError
from vdnet.harness.config import Config
from vdnet.harness.data.array_store import ByReference, StoredList, release_pages
from vdnet.harness.data.prepare import PreparedCase, cases_for_model, without_minutes
from vdnet.harness.dependencies.imported import observing
from vdnet.harness.dependencies.model_code import VDNET, Code, ModelCode, digest_of
from vdnet.harness.dependencies.modules import vdnet_digest
from vdnet.harness.dependencies.watch import Uses
from vdnet.harness.entries import Entry
from vdnet.harness.fitting import FoldResult, FoldTask, Split, run_fold
from vdnet.models.devices import Device, training_on
from vdnet.models.registry import portable_entry
from vdnet.workers import Failure, Parcels, run_on_cluster, run_tasks, worker_number

Shared = tuple[Config, list[PreparedCase], list[PreparedCase]]
"""The config, the cases and the external cases, without their live minutes."""
_uses_by_model: dict[str, Uses] = {}
"""A model's folds share one record in a process, since a library may keep what the first read."""


@dataclass(frozen=True)
class Plan:
    """How one model is to be run. `device` is a kind of device, never "auto"."""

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

    plan: Plan
    split: Split
    model_key: str
    minutes: Sequence[Any]
    detector_files: Sequence[tuple[str, bytes]] = ()


def _task(
    plan: Plan, split: Split, cases: list[PreparedCase], external: list[PreparedCase]
) -> _Task:
    test = (
        cases_for_model(plan.name, split.test_cases(cases, external))
        if split.is_scored_live
        else []
    )
    minutes = [case.minutes for case in test]
    key = digest_of(plan.name, plan.entry, plan.code.known.sources, plan.code.known.paths)
    sent = replace(
        plan, entry=portable_entry(plan.name, plan.entry), code=replace(plan.code, start=None)
    )
    return _Task(sent, split, key, minutes if any(minutes) else [])


@contextmanager
def _entry_here(task: _Task) -> Iterator[Entry]:
    """The task's entry, naming copies of the detector files that came with it."""
    entry = dict(task.plan.entry)
    with ExitStack() as stack:
        for setting, content in task.detector_files:
            path = Path(stack.enter_context(TemporaryDirectory()), "detector.onnx")
            path.write_bytes(content)
            entry[setting] = str(path)
        yield entry


def _run(shared: Shared, task: _Task) -> tuple[FoldResult, Code]:
    """A fold, and all that it used."""
    (_, cases, external), plan, test = shared, task.plan, None
    if task.minutes:
        bare = cases_for_model(plan.name, task.split.test_cases(cases, external))
        test = [replace(case, minutes=m) for case, m in zip(bare, task.minutes, strict=True)]
    uses = _uses_by_model.setdefault(task.model_key, Uses())
    uses.files = {path: then for path, then in uses.files.items() if Path(path).exists()}
    with observing(uses), _entry_here(task) as entry, training_on(plan.device, worker_number()):
        fit = run_fold(shared, FoldTask(plan.name, entry, task.split, test))
    release_pages()
    return fit, plan.code.observed(uses)


def _run_locally(shared: ByReference[Shared], task: _Task) -> tuple[FoldResult, Code]:
    return _run(shared.value, task)


def _run_remotely(parcels: Parcels, sent: tuple[Config, _Task]) -> tuple[FoldResult, Code]:
    """`_run` on a machine that may have other code."""
    (config, task), (cases, external, minutes, detector_files) = sent, parcels
    code = replace(task.plan.code.known, files={})
    with observing():
        other = code.edited() if vdnet_digest() == code.sources[VDNET] else [VDNET]
    if other:
        raise VdnetError(f"a worker has another version of {other[0]}, or none. Copy it there.")
    task = replace(task, minutes=minutes, detector_files=detector_files)
    return _run((config, list(cases), list(external)), task)


@dataclass(frozen=True)
class _Content:
    """Pickles a `StoredList` as its items, without reading them into objects here."""

    stored: StoredList[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        release_pages()
        return pickle.loads, (self.stored.read_bytes(),)


def _for_cluster(
    folds: Sequence[tuple[Plan, Split]], tasks: list[_Task], shared: Shared
) -> Iterator[tuple[Parcels, tuple[Config, _Task]]]:
    """Each task with its parcels: every case, the minutes that it tests, and its detector file."""
    config, cases, external = shared
    stored = (each for task in tasks for each in task.minutes if isinstance(each, StoredList))
    contents = {id(each): _Content(each) for each in stored}
    starts = {plan.name: plan.code.start for plan, _ in folds}
    files = {name: [(s.setting, s.path.read_bytes())] for name, s in starts.items() if s}
    for task in tasks:
        minutes = [contents.get(id(each), each) for each in task.minutes]
        parcels = cases, external, minutes, files.get(task.plan.name, [])
        yield parcels, (config, replace(task, minutes=[]))


def run_folds(
    folds: Sequence[tuple[Plan, Split]],
    config: Config,
    cases: list[PreparedCase],
    external: list[PreparedCase],
    *,
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[int, tuple[FoldResult, Code] | Failure]]:
    """Yield each fold's position and its result, with what it used, as soon as it is done."""
    tasks = [_task(plan, split, cases, external) for plan, split in folds]
    # Live minutes are most of the data, and a fold needs only those of its test patients.
    shared = config, without_minutes(cases), without_minutes(external)
    if scheduler:
        return run_on_cluster(_run_remotely, list(_for_cluster(folds, tasks, shared)), scheduler)
    return run_tasks(_run_locally, ByReference(shared), tasks, jobs=jobs)
