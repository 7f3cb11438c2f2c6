"""Running tasks in this process, in other processes or on a Dask cluster, each on one thread."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from vdnet.errors import VdnetError, VdnetWarning, warn, with_user_paths
from vdnet.runtime.threads import one_core

# Running one task, so that its error and its warnings can travel to another process.

_worker_number = 0


def worker_number() -> int:
    """Return this worker's number on its machine. Those that run together are consecutive."""
    return _worker_number


def set_worker_number(number: int) -> None:
    """Give this process its number as a worker."""
    global _worker_number
    _worker_number = number


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of a result when it fails.

    Attributes:
        message: The cause, in a line.
        details: The traceback, if there is one.
        expected: Whether it was a `VdnetError`, which means bad input and not a bug.
    """

    message: str
    details: str = ""
    expected: bool = False

    def error(self) -> Exception:
        """Return the exception to raise in the parent process."""
        if self.expected:
            return VdnetError(self.message)
        return RuntimeError(self.details or self.message)


class Attempt(NamedTuple):
    """A task's result or `Failure`, with the warnings that it raised for the user."""

    result: Any
    warnings: tuple[str, ...] = ()


Attempts = Iterator[tuple[int, Attempt]]
"""Each task's position with its attempt, in the order in which they finish."""


def attempt_task(function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Attempt:
    """Call `function(shared, task)`, catching its error and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VdnetWarning)
        try:
            result = function(shared, task)
        except Exception as error:
            expected = isinstance(error, VdnetError)
            message = str(error) if expected else repr(error)
            result = Failure(message, traceback.format_exc(), expected)
    messages = (str(each.message) for each in caught if issubclass(each.category, VdnetWarning))
    return Attempt(result, tuple(messages))


def relay_results(attempts: Iterable[tuple[int, Attempt]]) -> Iterator[tuple[int, Any]]:
    """Yield each task's position and result, after raising its warnings in this process.

    A failure's message gets the paths that the user knows, as a warning's does.
    """
    for index, attempt in attempts:
        for message in attempt.warnings:
            warn(message)
        result = attempt.result
        if isinstance(result, Failure):  # Only this process knows which archives it unpacked.
            result = replace(result, message=with_user_paths(result.message))
        yield index, result


# Running tasks on this machine.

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


# Running tasks on a Dask cluster.

_CONNECT_S = 15
_MAX_TRIES_WITHOUT_RESULT = 3
_ONE_TASK_AT_A_TIME = threading.Lock()

Parcels = Sequence[Sequence[Any]]
"""The large objects that a task needs, in groups. Each object, a parcel, is sent separately."""


def connect(scheduler: str) -> Any:
    """Return a client of the Dask scheduler at that address, which must have workers."""
    try:
        from distributed import Client
    except ImportError as error:
        raise VdnetError("--scheduler needs Dask: install vdnet with its [dask] extra.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VdnetError(f"No Dask scheduler answers at {scheduler}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=4 * _CONNECT_S)
    except TimeoutError as error:
        client.close()
        raise VdnetError(f"The Dask scheduler at {scheduler} has no workers.") from error
    return client


def ask_a_worker(scheduler: str, function: Callable[..., R], *arguments: Any) -> R:
    """Call a function on one of a cluster's workers, and return its result."""
    with connect(scheduler) as client:
        return client.submit(function, *arguments, pure=False).result()


def run_on_cluster(
    function: Callable[[Parcels, T], R], tasks: Sequence[tuple[Parcels, T]], scheduler: str
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(parcels, task)` as soon as it is done.

    Args:
        function: The work to do for each task.
        tasks: The arguments of each call. A parcel that several tasks need is sent only once.
        scheduler: The address of the Dask scheduler.
    """
    unfinished, tries_without_result = dict(enumerate(tasks)), 0
    while unfinished and tries_without_result < _MAX_TRIES_WITHOUT_RESULT:
        tries_without_result += 1
        with connect(scheduler) as client:
            for index, result in relay_results(_try_each_once(function, dict(unfinished), client)):
                del unfinished[index]
                tries_without_result = 0
                yield index, result
    for index in unfinished:
        yield index, Failure("the cluster's workers keep dying, perhaps for lack of memory")


def _try_each_once(
    function: Callable[..., Any], tasks: dict[int, tuple[Parcels, Any]], client: Any
) -> Attempts:
    """Submit each task once. Those whose parcels were lost with a worker give no result."""
    import cloudpickle
    from distributed import as_completed

    sent: dict[int, Any] = {}

    def send(parcel: Any) -> Any:
        # Scattered data passes through the scheduler, which would keep the arguments of a task.
        if id(parcel) not in sent:
            sent[id(parcel)] = client.scatter(cloudpickle.dumps(parcel, protocol=5), hash=False)
        return sent[id(parcel)]

    numbers, futures = _numbers_by_host(client.nthreads()), {}
    for index, (parcels, task) in tasks.items():
        packed = [list(map(send, group)) for group in parcels]
        arguments = function, cloudpickle.dumps(task), numbers, *packed
        with suppress(CancelledError):
            futures[client.submit(_run_on_dask_worker, *arguments, pure=False)] = index
    for future in as_completed(futures, loop=client.loop):
        try:
            attempt = future.result()
        except CancelledError:
            continue
        except Exception as error:
            attempt = Attempt(Failure(f"the cluster could not run it: {error!r}"))
        yield futures[future], attempt


def _numbers_by_host(addresses: Iterable[str]) -> dict[str, int]:
    """Number the workers of each machine from 0, and return the numbers by address."""
    by_host: dict[str, list[str]] = {}
    for address in sorted(addresses):
        by_host.setdefault(address.rpartition(":")[0], []).append(address)
    return {address: number for host in by_host.values() for number, address in enumerate(host)}


def _run_on_dask_worker(
    function: Callable[[Parcels, T], R], task: bytes, numbers: dict[str, int], *packed: list[bytes]
) -> Attempt:
    from distributed import get_worker

    # Seeds and thread limits belong to the process, so its threads take turns.
    with _ONE_TASK_AT_A_TIME, one_core():
        set_worker_number(numbers.get(get_worker().address, 0))
        parcels = [[pickle.loads(content) for content in group] for group in packed]
        return attempt_task(function, parcels, pickle.loads(task))
