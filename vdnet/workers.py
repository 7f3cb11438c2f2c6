"""Running tasks here, in other processes, or on a Dask cluster, each on one thread."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from vdnet.errors import VdnetError, VdnetWarning, warn, with_user_paths

T = TypeVar("T")
R = TypeVar("R")

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
"""Or glibc gives each batch's memory back, and fetching it again takes a sixth of the training."""
_CONNECT_S = 15
_TURN = threading.Lock()
_CLUSTER_TRIES = 3
_shared: Any = None
_number = 0

Parcels = Sequence[Sequence[Any]]
"""Groups of objects that a task on a cluster needs."""


def worker_number() -> int:
    """This worker's number on its machine. Those that run together have consecutive numbers."""
    return _number


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of a result. `expected` marks vdnet's own errors."""

    message: str
    details: str = ""
    expected: bool = False

    def error(self) -> Exception:
        return (
            VdnetError(self.message)
            if self.expected
            else RuntimeError(self.details or self.message)
        )


@contextmanager
def temporary_environment(**values: str | None) -> Iterator[None]:
    """Set variables for a while; None removes one."""

    def put(wanted: dict[str, str | None]) -> None:
        for name, value in wanted.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)


@contextmanager
def one_core() -> Iterator[None]:
    """Hold this process to one thread, also in libraries that are first imported meanwhile.

    Those read the environment as they load, and afterwards get as many threads as the others have.
    """
    pools = ThreadpoolController()
    usual = max((pool["num_threads"] for pool in pools.info()), default=os.cpu_count() or 1)
    torch = sys.modules.get("torch")
    torch_threads = torch.get_num_threads() if torch else usual
    variables = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    try:
        with temporary_environment(**variables), pools.limit(limits=1):
            if torch:  # It keeps a count of its own, by which it overrules OpenMP.
                torch.set_num_threads(1)
            yield
    finally:
        known, now = {pool["filepath"] for pool in pools.info()}, ThreadpoolController()
        late = [pool["filepath"] for pool in now.info() if pool["filepath"] not in known]
        now.select(filepath=late).limit(limits=usual)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(torch_threads)


def _attempt(
    function: Callable[[Any, T], R], shared: Any, task: T
) -> tuple[R | Failure, list[str]]:
    """A task's result or failure, and the warnings that it raised for the user."""
    result: R | Failure
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VdnetWarning)
        try:
            result = function(shared, task)
        except Exception as error:
            expected = isinstance(error, VdnetError)
            message = str(error) if expected else repr(error)
            result = Failure(message, traceback.format_exc(), expected)
    return result, [str(w.message) for w in caught if issubclass(w.category, VdnetWarning)]


def _start_worker(packed: list[bytes], parent: int) -> None:
    from joblib.externals.loky import process_executor

    global _shared, _number
    _number = multiprocessing.current_process()._identity[-1] - 1
    _shared = pickle.loads(packed.pop())
    # Importing torch looks like a leak to loky, which would restart the worker after each fold.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2**62
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:  # Not so behind a launcher, as in a Windows virtual environment.
        threading.Thread(target=follow_parent, daemon=True).start()


def _in_worker(function: Callable[[Any, T], R], task: T) -> tuple[R | Failure, list[str]]:
    return _attempt(function, _shared, task)


Attempts = Iterator[tuple[int, tuple[Any, list[str]]]]


def _here(function: Callable[..., Any], shared: Any, tasks: Sequence[Any]) -> Attempts:
    with one_core():
        for index, task in enumerate(tasks):
            yield index, _attempt(function, shared, task)


def _in_processes(
    function: Callable[..., Any], shared: Any, tasks: dict[int, Any], jobs: int
) -> Attempts:
    """If a worker dies, the tasks that may have killed it are tried alone, and the rest go on."""
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.backend.reduction import dumps

    # A worker starts only once the one before it has read its arguments. Bytes need no imports.
    packed = [bytes(dumps(shared, protocol=5))]
    pool = ProcessPoolExecutor(
        min(jobs, len(tasks)),
        initializer=_start_worker,
        initargs=(packed, os.getpid()),
        env={f"{name}_NUM_THREADS": "1" for name in _THREAD_VARIABLES} | _KEEP_MEMORY,
    )
    waiting = deque(tasks)
    running: dict[Future[Any], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                future = pool.submit(_in_worker, function, tasks[waiting[0]])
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
            yield index, (Failure("its process died, perhaps for lack of memory"), [])
        else:
            yield from _in_processes(function, shared, {index: tasks[index]}, 1)
    if waiting:
        yield from _in_processes(function, shared, {i: tasks[i] for i in waiting}, jobs)


def connect(scheduler: str) -> Any:
    """A client of the Dask scheduler at that address, which must have workers."""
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
    """What a function returns on one of a cluster's workers."""
    with connect(scheduler) as client:
        return client.submit(function, *arguments, pure=False).result()


def _numbers_by_host(addresses: Iterable[str]) -> dict[str, int]:
    """Each worker's position among those on its machine."""
    by_host: dict[str, list[str]] = {}
    for address in sorted(addresses):
        by_host.setdefault(address.rpartition(":")[0], []).append(address)
    return {address: number for host in by_host.values() for number, address in enumerate(host)}


def _on_cluster(
    function: Callable[[Parcels, T], R], task: bytes, numbers: dict[str, int], *packed: list[bytes]
) -> tuple[R | Failure, list[str]]:
    from distributed import get_worker

    global _number
    # Seeds and thread limits belong to the process, so its threads take turns.
    with _TURN, one_core():
        _number = numbers.get(get_worker().address, 0)
        parcels = [[pickle.loads(content) for content in group] for group in packed]
        return _attempt(function, parcels, pickle.loads(task))


def _on_dask(
    function: Callable[..., Any], tasks: dict[int, tuple[Parcels, Any]], client: Any
) -> Attempts:
    """One try at each task. Those whose parcels were lost with a worker give no result."""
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
            futures[client.submit(_on_cluster, *arguments, pure=False)] = index
    for future in as_completed(futures, loop=client.loop):
        try:
            attempt = future.result()
        except CancelledError:
            continue
        except Exception as error:
            attempt = Failure(f"the cluster could not run it: {error!r}"), []
        yield futures[future], attempt


def run_on_cluster(
    function: Callable[[Parcels, T], R], tasks: Sequence[tuple[Parcels, T]], scheduler: str
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(parcels, task)` as soon as it is done.

    Each parcel travels in a message of its own, and only once however many tasks hold it.
    """
    left, fruitless = dict(enumerate(tasks)), 0
    while left and fruitless < _CLUSTER_TRIES:
        fruitless += 1
        with connect(scheduler) as client:
            for index, result in _with_warnings(_on_dask(function, dict(left), client)):
                del left[index]
                fruitless = 0
                yield index, result
    for index in left:
        yield index, Failure("the cluster's workers keep dying, perhaps for lack of memory")


def _with_warnings(attempts: Attempts) -> Iterator[tuple[int, Any]]:
    for index, (result, messages) in attempts:
        for message in messages:
            warn(message)
        if isinstance(result, Failure):  # A worker does not know which archives were unpacked here.
            yield index, replace(result, message=with_user_paths(result.message))
        else:
            yield index, result


def _cores() -> int:
    from joblib import cpu_count  # Slow to import, and a single task needs none of it.

    return int(cpu_count())


def run_tasks(
    function: Callable[[Any, T], R],
    shared: Any,
    tasks: Sequence[T],
    *,
    jobs: int | None = None,
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(shared, task)` as soon as it is done.

    `shared` goes to each worker once. `jobs` defaults to all cores.
    """
    if jobs is None:
        jobs = _cores() if len(tasks) > 1 else 1
    if jobs < 1:
        raise VdnetError(f"jobs must be at least 1, not {jobs}.")
    if jobs == 1 or len(tasks) < 2:
        yield from _with_warnings(_here(function, shared, tasks))
    else:
        yield from _with_warnings(_in_processes(function, shared, dict(enumerate(tasks)), jobs))
