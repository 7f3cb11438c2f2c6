"""A finished benchmark, as `export` needs it: from its run folder, or from its result."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

from vdnet.errors import VdnetError
from vdnet.harness.dependencies.model_code import Dependencies
from vdnet.harness.results.summary import Summary
from vdnet.harness.store import run_folder
from vdnet.workflows.result import Result
from vdnet.workflows.study import DataRef, StrPath


@dataclass(frozen=True)
class FinishedRun:
    """What `export` needs of a benchmark.

    Attributes:
        run: What it was asked to do.
        summary: Its results.
        code: Each model's dependencies.
        source: Its data, or None if that was in the memory of another process.
        folder: Its run folder, if it has one.
    """

    run: run_folder.Run
    summary: Summary
    code: dict[str, Dependencies]
    source: DataRef | None
    folder: Path | None


_runs: WeakKeyDictionary[Result, FinishedRun] = WeakKeyDictionary()
_latest: deque[FinishedRun] = deque(maxlen=3)
"""The last runs on cases in memory, kept in case the caller has only the run folder's name."""


def keep_for_export(result: Result, finished: FinishedRun) -> None:
    """Keep what exporting needs, for as long as the result lives."""
    _runs[result] = finished
    if finished.folder and finished.source and finished.source.in_memory:
        _latest.append(finished)


def open_finished(given: Result | StrPath) -> FinishedRun:
    """Open the run that gave a result in this process, or the one in a run folder."""
    if isinstance(given, Result):
        if given not in _runs:
            raise VdnetError("Give export the result of vdnet.benchmark, or its run folder.")
        return _runs[given]
    folder = Path(given)
    run = run_folder.read_run(folder)
    source: DataRef | None = DataRef.from_record(run.data)
    if run.data.get("in_memory"):
        known = (*_latest, *_runs.values())
        source = next((each.source for each in known if each.run.data == run.data), None)
    return FinishedRun(
        run, run_folder.read_summary(folder), run_folder.read_code(folder), source, folder
    )
