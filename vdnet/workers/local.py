"""Running tasks on this machine."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, TypeVar

from vdnet.errors import VdnetError
from vdnet.workers.task import (
    Attempt,
    Attempts,
    Failure,
    attempt_task,
    relay_results,
    set_worker_number,
)
from vdnet.workers.threads import one_core

T = TypeVar("T")
R = TypeVar("R")

_ONE_THREAD = {
    f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
}
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
"""Stops glibc from giving back each batch's memory, which costs a sixth of the training time."""
_shared: Any = None
"""In a worker, the value that all its tasks share."""


def run_tasks(
    function: Callable[[Any, T], R],
    shared: Any,
    tasks: Sequence[T],
    *,
    jobs: int | None = None,
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(shared, task)` as soon as it is done.

    Args:
        function: The work to do for each task.
        shared: What all tasks need. It is sent to each worker once.
        tasks: The second argument of each call.
        jobs: The number of processes. None uses every core, and 1 stays in this process.
    """
    if jobs is None:
        jobs = _count_cores() if len(tasks) > 1 else 1
    if jobs < 1:
        raise VdnetError(f"jobs must be at least 1, not {jobs}.")
    if jobs == 1 or len(tasks) < 2:
        yield from relay_results(_run_in_this_process(function, shared, tasks))
    else:
        yield from relay_results(_run_in_processes(function, shared, dict(enumerate(tasks)), jobs))


def _count_cores() -> int:
    from joblib import cpu_count  # Slow to import, and a single task needs none of it.

    return int(cpu_count())


def _run_in_this_process(
    function: Callable[..., Any], shared: Any, tasks: Sequence[Any]
) -> Attempts:
    with one_core():
        for index, task in enumerate(tasks):
            yield index, attempt_task(function, shared, task)


def _run_in_processes(
    function: Callable[..., Any], shared: Any, tasks: dict[int, Any], jobs: int
) -> Attempts:
    """Run tasks in a pool of workers.

    If a worker dies, each task that may have killed it is tried alone, and then the rest go on.
    """
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.backend.reduction import dumps

    # A worker starts only once the one before it has read its arguments. Sent as bytes, they are
    # read at once, and the slow imports that unpickling needs happen in parallel.
    packed = [bytes(dumps(shared, protocol=5))]
    pool = ProcessPoolExecutor(
        min(jobs, len(tasks)),
        initializer=_start_worker,
        initargs=(packed, os.getpid()),
        env=_ONE_THREAD | _KEEP_MEMORY,
    )
    waiting = deque(tasks)
    running: dict[Future[Any], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                future = pool.submit(_run_in_worker, function, tasks[waiting[0]])
                running[future] = waiting.popleft()
            packed.clear()  # The first task started every worker.
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                attempt = future.result()
                yield running.pop(future), attempt
    except BrokenExecutor:
        pass
    finally:
        # Idle workers take seconds to unload torch, and can do so on their own.
        pool.shutdown(wait=bool(running), kill_workers=bool(running))
    for index in running.values():
        if len(tasks) == 1:
            yield index, Attempt(Failure("its process died, perhaps for lack of memory"))
        else:
            yield from _run_in_processes(function, shared, {index: tasks[index]}, 1)
    if waiting:
        yield from _run_in_processes(function, shared, {i: tasks[i] for i in waiting}, jobs)


def _start_worker(packed: list[bytes], parent: int) -> None:
    from joblib.externals.loky import process_executor

    global _shared
    set_worker_number(multiprocessing.current_process()._identity[-1] - 1)
    _shared = pickle.loads(packed.pop())
    # Importing torch looks like a leak to loky, which would restart the worker after each fold.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2**62
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # A launcher, as in a Windows virtual environment, may stand between this and the parent.
    if os.getppid() == parent:
        threading.Thread(target=exit_with_parent, daemon=True).start()


def _run_in_worker(function: Callable[[Any, T], R], task: T) -> Attempt:
    return attempt_task(function, _shared, task)
